//! OAuth 2.0 client credentials: a cached token, and one request for it at a time.

use std::cell::Cell;
use std::sync::Arc;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use http::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use serde_json::Value as Json;
use tokio::sync::Mutex;
use tokio::time::Instant;
use url::form_urlencoded::{Serializer, byte_serialize};

use super::connection::Received;
use crate::core::attempt::AttemptResult;
use crate::core::job::{Job, JobId, Request};
use crate::core::message::SourceInfo;
use crate::core::url::Url;

/// Those who were waiting for a request that failed share its failure for this long.
const FAILURE_TIME: Duration = Duration::from_secs(1);
/// For so long after a new token got a 403, a bare 403 fetches no other.
const FORBIDDEN_MEMORY: Duration = Duration::from_secs(60);
const DEFAULT_LIFE: Duration = Duration::from_secs(3600);
const LONGEST_LIFE: f64 = 30.0 * 86_400.0;
const REFRESH_MARGIN: Duration = Duration::from_secs(30);

/// The `OAuth` keys of a `[Destination]`.
#[derive(Clone, PartialEq)]
pub struct Settings {
    pub token_url: Url,
    pub client_id: String,
    pub client_secret: String,
    pub scope: Option<String>,
    /// Further fields of the token request. One replaces any field of the same name.
    pub parameters: Vec<(String, String)>,
}

/// One destination's access token, fetched when it is needed.
pub struct TokenCache {
    settings: Settings,
    state: Mutex<TokenState>,
    /// When a token that was new got a 403, which shows that such a 403 has another cause.
    forbidden_at: Cell<Option<Instant>>,
}

#[derive(Default)]
struct TokenState {
    /// The last result, and until when it holds.
    last: Option<(Result<HeaderValue, String>, Instant)>,
    /// The way of logging in that worked last.
    login: Option<ClientLogin>,
}

/// The ways in which a client shows its secret to a token server.
#[derive(Clone, Copy, PartialEq)]
enum ClientLogin {
    /// Basic authorization with id and secret form-encoded, as RFC 6749 says.
    EncodedBasic,
    Form,
    /// Basic authorization as curl sends it, for a server that does not decode.
    PlainBasic,
}

impl TokenCache {
    pub fn new(settings: Settings) -> Self {
        Self { settings, state: Mutex::default(), forbidden_at: Cell::new(None) }
    }

    /// The value for `Authorization`, but not the `refused` one.
    pub async fn get(
        &self,
        refused: Option<&HeaderValue>,
        send: impl AsyncFn(&Job) -> AttemptResult,
    ) -> Result<HeaderValue, String> {
        let mut state = self.state.lock().await;
        if let Some((last, until)) = &state.last
            && Instant::now() < *until
            && (refused.is_none() || last.as_ref().ok() != refused)
        {
            return last.clone();
        }
        let began = Instant::now();
        let (mut result, mut until) = (Err(String::new()), began);
        for login in self.logins(state.login) {
            let answer = send(&self.request(login)).await;
            match read(&answer) {
                Ok((token, life)) => {
                    (result, until, state.login) =
                        (Ok(token), began + life - REFRESH_MARGIN.min(life / 4), Some(login));
                    break;
                }
                Err(cause) => (result, until) = (Err(self.failure(&cause)), Instant::now() + FAILURE_TIME),
            }
            // Some servers refuse a login with a 200 that holds an error.
            if !answer
                .response()
                .is_some_and(|response| matches!(response.status.as_u16(), 200 | 400 | 401 | 403))
            {
                break;
            }
        }
        state.last = Some((result.clone(), until));
        result
    }

    pub fn failure(&self, cause: &str) -> String {
        format!("no OAuth token from {}: {cause}", self.settings.token_url.origin)
    }

    /// Whether a receiver's answer may mean that its token is no longer good.
    pub fn may_have_lapsed(&self, received: &Received) -> bool {
        let challenges = received.headers.get_all(WWW_AUTHENTICATE).into_iter().map(HeaderValue::as_bytes);
        let mut texts =
            challenges.chain([&received.body[..]]).map(|text| String::from_utf8_lossy(text).to_lowercase());
        let says_so = |text: String| {
            text.contains("token") && ["expired", "invalid", "revoked"].iter().any(|word| text.contains(word))
        };
        match received.status.as_u16() {
            // Beside 401, the codes that Laravel, IIS and ArcGIS have for it.
            401 | 419 | 440 | 498 => true,
            403 if self.forbidden_at.get().is_none_or(|since| since.elapsed() > FORBIDDEN_MEMORY) => true,
            300..500 => texts.any(says_so),
            _ => false,
        }
    }

    pub fn note_answer_to_new_token(&self, status: StatusCode) {
        self.forbidden_at.set((status == StatusCode::FORBIDDEN).then(Instant::now));
    }

    /// The ways to try, in order.
    fn logins(&self, known: Option<ClientLogin>) -> Vec<ClientLogin> {
        let mut logins = vec![ClientLogin::EncodedBasic, ClientLogin::Form];
        logins.extend((self.basic(true) != self.basic(false)).then_some(ClientLogin::PlainBasic));
        logins.sort_by_key(|&login| Some(login) != known);
        logins
    }

    fn basic(&self, is_encoded: bool) -> Option<HeaderValue> {
        let write =
            |part: &String| if is_encoded { byte_serialize(part.as_bytes()).collect() } else { part.clone() };
        let pair = [&self.settings.client_id, &self.settings.client_secret].map(write).join(":");
        secret_value(&format!("Basic {}", BASE64_STANDARD.encode(pair)))
    }

    fn request(&self, login: ClientLogin) -> Job {
        let Settings { token_url, client_id, client_secret, scope, parameters } = &self.settings;
        let mut headers = HeaderMap::new();
        let mut fields = vec![("grant_type", "client_credentials")];
        fields.extend(scope.as_deref().map(|scope| ("scope", scope)));
        match login {
            ClientLogin::Form => {
                fields.extend([("client_id", client_id.as_str()), ("client_secret", client_secret)])
            }
            _ => headers
                .extend(self.basic(login == ClientLogin::EncodedBasic).map(|value| (AUTHORIZATION, value))),
        }
        fields.retain(|(name, _)| parameters.iter().all(|(other, _)| other != name));
        let body =
            Serializer::new(String::new()).extend_pairs(fields).extend_pairs(parameters).finish().into();
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/x-www-form-urlencoded"));
        headers.insert(ACCEPT, HeaderValue::from_static("application/json"));
        let request =
            Request { method: Method::POST, url: token_url.clone(), headers, spellings: Vec::new(), body };
        let source_info = Some(Arc::new(SourceInfo { host_from_config: true, ..SourceInfo::default() }));
        Job { source_info, ..Job::new(JobId::Digest(String::new()), request) }
    }
}

/// The error quotes nothing from the response but a standard error code.
fn read(answer: &AttemptResult) -> Result<(HeaderValue, Duration), String> {
    let AttemptResult::Response(response) = answer else { return Err(answer.to_string()) };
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
