//! Several jobs in one request: which may share it, and what it looks like.

use http::HeaderValue;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};
use serde::de::IgnoredAny;

use super::duplicate;
use super::job::{Job, JobId, Request};
use super::message::JobKind;
use super::named::named;
use super::text::hex;

/// The most bytes in a batch's body, unless it has only one job.
pub const MAX_BATCH_BYTES: usize = 1 << 20;
/// The answers that one job can bring on a whole batch.
pub const SPLIT_STATUSES: [u16; 3] = [400, 413, 422];

named! {
    /// How the bodies of a batch are joined.
    BatchFormat {
        Json = "json",
        Lines = "lines",
    }
}

/// A destination's `Batch` and `BatchFormat`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Batch {
    pub size: usize,
    pub format: BatchFormat,
}

impl Batch {
    /// Callbacks have a form of their own.
    pub fn takes(self, job: &Job) -> bool {
        job.kind() != JobKind::Callback
    }

    /// Why a job's body cannot stand in a batch, if it cannot.
    pub fn objection(self, job: &Job) -> Option<String> {
        let Request { body, headers, .. } = &job.request;
        let problem = match self.format {
            _ if !self.takes(job) => return None,
            _ if body.trim_ascii().is_empty() => "is empty",
            _ if headers.contains_key(CONTENT_ENCODING) => "has a Content-Encoding",
            BatchFormat::Json if !is_json(body) => "is not JSON",
            BatchFormat::Lines if line(body).iter().any(is_line_break) && !is_json(body) => {
                "has a line break"
            }
            _ => return None,
        };
        Some(format!(
            "The body {problem}, so it cannot go in a batch with BatchFormat = {}",
            self.format.name()
        ))
    }

    /// One job that stands for these, which have passed `objection` and `can_share`.
    pub fn join<'a>(self, first: &'a Job, others: impl Iterator<Item = &'a Job> + Clone) -> Job {
        let jobs = [first].into_iter().chain(others);
        let mut request = first.request.clone();
        request.body = self.body(jobs.clone().map(|job| &job.request.body[..])).into();
        let content_type = self.content_type(request.headers.get(CONTENT_TYPE));
        request.headers.insert(CONTENT_TYPE, content_type);
        let ids: Option<Vec<_>> = jobs.map(|job| job.webhook_id().map(str::as_bytes)).collect();
        let id = ids.map_or_else(|| JobId::Digest(String::new()), |ids| JobId::Own(batch_id(&ids)));
        Job { named: first.named.clone(), source_info: first.source_info.clone(), ..Job::new(id, request) }
    }

    fn body<'a>(self, bodies: impl Iterator<Item = &'a [u8]> + Clone) -> Vec<u8> {
        let mut joined = Vec::with_capacity(bodies.clone().map(|body| body.len() + 1).sum::<usize>() + 1);
        for body in bodies {
            if self.format == BatchFormat::Json {
                joined.push(if joined.is_empty() { b'[' } else { b',' });
                joined.extend_from_slice(body);
            } else {
                // Only JSON has any here, and between its values they mean nothing.
                line(body).split(is_line_break).for_each(|part| joined.extend_from_slice(part));
                joined.push(b'\n');
            }
        }
        joined.extend((self.format == BatchFormat::Json).then_some(b']'));
        joined
    }

    fn content_type(self, own: Option<&HeaderValue>) -> HeaderValue {
        let starts_with = |start: &str| own.is_some_and(|own| own.as_bytes().starts_with(start.as_bytes()));
        HeaderValue::from_static(match (self.format, own) {
            (BatchFormat::Json, _) if starts_with("application/cloudevents+json") => {
                "application/cloudevents-batch+json"
            }
            (BatchFormat::Json, _) => "application/json",
            (BatchFormat::Lines, Some(own)) if !starts_with("application/json") => return own.clone(),
            (BatchFormat::Lines, _) => "application/x-ndjson",
        })
    }
}

/// Whether one request can carry both. Their address rules must agree too, since it is judged as the first's.
pub fn can_share(a: &Job, b: &Job) -> bool {
    let same_rules = match (&a.source_info, &b.source_info) {
        (Some(a), Some(b)) => {
            (&a.source, &a.allow, a.host_from_config, a.kind)
                == (&b.source, &b.allow, b.host_from_config, b.kind)
        }
        (a, b) => a.is_none() && b.is_none(),
    };
    a.batch_part == b.batch_part
        && a.request.url == b.request.url
        && a.request.method == b.request.method
        && a.request.headers == b.request.headers
        && same_rules
}

fn batch_id(ids: &[&[u8]]) -> String {
    format!("batch_{}", hex(&duplicate::hash(ids)))
}

fn is_json(body: &[u8]) -> bool {
    str::from_utf8(body).is_ok_and(|text| serde_json::from_str::<IgnoredAny>(text).is_ok())
}

fn is_line_break(byte: &u8) -> bool {
    matches!(byte, b'\n' | b'\r')
}

/// A body without the line break that it may end in.
fn line(body: &[u8]) -> &[u8] {
    let body = body.strip_suffix(b"\n").unwrap_or(body);
    body.strip_suffix(b"\r").unwrap_or(body)
}
