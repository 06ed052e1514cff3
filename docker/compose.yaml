# RABBITMQ_PASSWORD=... HAREPOST_TOKEN=... docker compose -f docker/compose.yaml up
name: harepost

services:
  rabbitmq:
    image: rabbitmq:4.3.6
    # The node's data is kept under its host name.
    hostname: rabbitmq
    environment:
      RABBITMQ_DEFAULT_USER: harepost
      RABBITMQ_DEFAULT_PASS: ${RABBITMQ_PASSWORD:?choose a password of letters and digits}
    ports:
      - 127.0.0.1:5672:5672
    volumes:
      - rabbitmq:/var/lib/rabbitmq
    restart: unless-stopped

  # It waits for the broker by itself.
  harepost:
    build:
      context: ..
      dockerfile: docker/Dockerfile
    environment:
      HAREPOST_CONNECTION_RABBITMQURL: amqp://harepost:${RABBITMQ_PASSWORD}@rabbitmq:5672/
      HAREPOST_LOG_FORMAT: compact
      HAREPOST_HISTORY_URL: sqlite:///var/lib/harepost/history.db
      HAREPOST_API_LISTEN: 0.0.0.0:8670
      HAREPOST_API_TOKEN: ${HAREPOST_TOKEN:?choose a token}
    ports:
      - 127.0.0.1:8670:8670
    volumes:
      - harepost:/var/lib/harepost
    read_only: true
    # Longer than [Http] Timeout, so that the requests under way can finish.
    stop_grace_period: 45s
    restart: unless-stopped

volumes:
  rabbitmq:
  harepost:
