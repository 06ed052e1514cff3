//! OAuth 2.0 client credentials: a cached token, and one request for it at a time.

use std::sync::Arc;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use http::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue, Method};
use serde_json::Value as Json;
use tokio::sync::Mutex;
use tokio::time::Instant;
use url::form_urlencoded::{Serializer, byte_serialize};

use crate::core::answer::Answer;
use crate::core::job::{Job, JobId, Request};
use crate::core::message::Provenance;
use crate::core::url::Url;

/// Those who were waiting for a request that failed share its failure for this long.
const FAILURE_TIME: Duration = Duration::from_secs(1);
const DEFAULT_LIFE: Duration = Duration::from_secs(3600);
const LONGEST_LIFE: f64 = 30.0 * 86_400.0;
const MARGIN: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub struct Settings {
    pub token_url: Url,
    pub client_id: String,
    pub client_secret: String,
    pub scope: Option<String>,
}

pub struct Tokens {
    settings: Settings,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The last result, and until when it holds.
    last: Option<(Result<HeaderValue, String>, Instant)>,
    /// Whether the server wants the credentials in the form instead of a header, once that is known.
    in_form: Option<bool>,
}

impl Tokens {
    pub fn new(settings: Settings) -> Self {
        Self { settings, state: Mutex::default() }
    }

    /// The value for `Authorization`, but not the `refused` one.
    pub async fn get(
        &self,
        refused: Option<&HeaderValue>,
        send: impl AsyncFn(&Job) -> Answer,
    ) -> Result<HeaderValue, String> {
        let mut state = self.state.lock().await;
        if let Some((last, until)) = &state.last
            && Instant::now() < *until
            && (refused.is_none() || last.as_ref().ok() != refused)
        {
            return last.clone();
        }
        let (began, mut in_form) = (Instant::now(), state.in_form.unwrap_or(false));
        let mut answer = send(&self.request(in_form)).await;
        if state.in_form.is_none()
            && matches!(&answer, Answer::Response(response) if matches!(response.status.as_u16(), 400 | 401))
        {
            in_form = true;
            answer = send(&self.request(in_form)).await;
        }
        let (result, until) = match read(&answer) {
            Ok((token, life)) => {
                state.in_form = Some(in_form);
                (Ok(token), began + life - MARGIN.min(life / 4))
            }
            Err(cause) => (
                Err(format!("no OAuth token from {}: {cause}", self.settings.token_url.origin)),
                Instant::now() + FAILURE_TIME,
            ),
        };
        state.last = Some((result.clone(), until));
        result
    }

    fn request(&self, in_form: bool) -> Job {
        let Settings { token_url, client_id, client_secret, scope } = &self.settings;
        let (mut form, mut headers) = (Serializer::new(String::new()), HeaderMap::new());
        form.append_pair("grant_type", "client_credentials")
            .extend_pairs(scope.iter().map(|scope| ("scope", scope)));
        if in_form {
            form.append_pair("client_id", client_id).append_pair("client_secret", client_secret);
        } else {
            let pair = [client_id, client_secret]
                .map(|part| byte_serialize(part.as_bytes()).collect::<String>())
                .join(":");
            headers.extend(
                secret_value(&format!("Basic {}", BASE64_STANDARD.encode(pair)))
                    .map(|value| (AUTHORIZATION, value)),
            );
        }
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/x-www-form-urlencoded"));
        headers.insert(ACCEPT, HeaderValue::from_static("application/json"));
        let request =
            Request { method: Method::POST, url: token_url.clone(), headers, body: form.finish().into() };
        let provenance = Some(Arc::new(Provenance { vouched: true, ..Provenance::default() }));
        Job { provenance, ..Job::new(JobId::Digest(String::new()), request) }
    }
}

/// The error quotes nothing from the response but a standard error code.
fn read(answer: &Answer) -> Result<(HeaderValue, Duration), String> {
    let Answer::Response(response) = answer else { return Err(answer.to_string()) };
    let body: Json = serde_json::from_slice(&response.body).unwrap_or_default();
    if !response.status.is_success() {
        let code =
            body["error"].as_str().filter(|code| code.starts_with("invalid_") || code.starts_with("un"));
        let code =
            code.filter(|code| code.len() < 40 && code.bytes().all(|b| b.is_ascii_lowercase() || b == b'_'));
        return Err(format!(
            "{}{}",
            response.status,
            code.map(|code| format!(" ({code})")).unwrap_or_default()
        ));
    }
    let token = body["access_token"].as_str().filter(|token| !token.is_empty());
    let token = token
        .and_then(|token| secret_value(&format!("Bearer {token}")))
        .ok_or("its answer has no usable access_token")?;
    let seconds = body["expires_in"].as_f64().or_else(|| body["expires_in"].as_str()?.parse().ok());
    let life = seconds
        .filter(|seconds| *seconds > 0.0)
        .map(|seconds| Duration::from_secs_f64(seconds.min(LONGEST_LIFE)));
    Ok((token, life.unwrap_or(DEFAULT_LIFE)))
}

fn secret_value(text: &str) -> Option<HeaderValue> {
    let mut value = HeaderValue::from_str(text).ok()?;
    value.set_sensitive(true);
    Some(value)
}
