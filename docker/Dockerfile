# From the repository's root: docker build -f docker/Dockerfile -t harepost .

ARG BUILD_IMAGE=rust:1-slim-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
WORKDIR /src
COPY . .
RUN cargo build --profile dist --locked && install -s target/dist/harepost /harepost

FROM ${RUNTIME_IMAGE}
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/ca-certificates.crt
COPY --from=build /harepost /usr/local/bin/harepost
COPY docker/entrypoint /usr/local/bin/entrypoint
RUN install -d -o 10001 -g 10001 -m 0700 /var/lib/harepost

USER 10001:10001
# The health check asks the API, so there is one under any config.
ENV XDG_DATA_HOME=/var/lib HAREPOST_API_LISTEN=127.0.0.1:8670
VOLUME /var/lib/harepost
EXPOSE 8670 8672 8683
HEALTHCHECK --interval=10s --timeout=6s --start-period=5s CMD ["entrypoint", "health"]
ENTRYPOINT ["entrypoint"]
