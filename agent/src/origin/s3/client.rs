//! Gets a request answered by S3: it retries, and corrects the region, the clock and the keys.
//!
//! Invariant: only reads are retried. A write is sent again only after an error that shows that the
//! origin has not acted on it, and that a correction has removed.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use async_trait::async_trait;
use aws_credential_types::Credentials;
use bytes::Bytes;
use http::{HeaderMap, Method, StatusCode};
use parking_lot::Mutex;
use tokio::time::sleep;

use super::{
    S3Config,
    chunked_encoding::ChunkedEncoding,
    credentials::{CredentialSource, Replacement, has_expired},
    endpoints::{Endpoints, Route},
    response::{ErrorResponse, S3Response, SKEWED_CODE},
    sdk::{Carrier, Sdk},
    sessions::Sessions,
    transport::{Outgoing, Transport},
};
use crate::{
    body,
    clock::unix_seconds,
    metrics::OriginMetrics,
    origin::{
        Hedging, OriginError, Pace, Payload, READ_ATTEMPTS, READ_BACKOFF, READ_TIMEOUT, RawRequest,
        Refusal, hedge::ReadKind,
    },
    s3::Target,
};

/// A request may need its region, its clock and its keys corrected.
const MAX_CORRECTIONS: u32 = 3;
/// S3 allows 15 minutes, and some stores allow 5.
const HARMLESS_SKEW: Duration = Duration::from_secs(240);
const MAX_DOCUMENT_BYTES: usize = 8 << 20;
const CREDENTIALS_EXPIRED: &str =
    "it no longer takes the agent's credentials, and their source gives no new ones";
const CLOCK_REFUSED: &str = "the origin refuses the time of the agent's requests; \
    check the node's clock";

/// The connections to one S3 endpoint, and the credentials for it.
pub struct S3Client {
    pub sdk: Sdk,
    pub hedging: Hedging,
    endpoints: Endpoints,
    pub transport: Transport,
    /// Where the origin's settings stand in the spec.
    field: String,
    credentials: CredentialSource,
    sessions: Sessions,
    chunked_encoding: ChunkedEncoding,
    /// What has kept the origin from taking the agent's requests, until one succeeds.
    standing_problem: Mutex<Option<OriginError>>,
}

impl S3Client {
    pub fn new(config: &S3Config, metrics: OriginMetrics) -> anyhow::Result<Arc<Self>> {
        let endpoints = Endpoints::new(&config.spec, &config.access.field)?;
        let transport = Transport::new(config, metrics.clone())?;
        Ok(Arc::new_cyclic(|client: &Weak<Self>| Self {
            sdk: Sdk::new(client.clone()),
            hedging: Hedging::new(config.access.hedges, metrics.all),
            field: config.access.field.clone(),
            endpoints,
            transport,
            credentials: CredentialSource::new(config),
            sessions: Sessions::default(),
            chunked_encoding: ChunkedEncoding::default(),
            standing_problem: Mutex::default(),
        }))
    }

    /// Sends a GET or HEAD until its answer is not transient, but at most `attempts` times.
    pub async fn read(
        &self,
        request: RawRequest<'_>,
        pace: Pace,
        attempts: u32,
    ) -> Result<S3Response, OriginError> {
        let mut attempt = 1;
        loop {
            let outcome = self.send_hedged(request, pace).await;
            let may_pass = match &outcome {
                Ok(S3Response::Accepted(_)) => false,
                // A bare 400 may be a RequestTimeout.
                Ok(S3Response::Error(error)) => {
                    error.is_transient() || attempt == 1 && is_bare(error, StatusCode::BAD_REQUEST)
                }
                Err(error) => error.is_transient(),
            };
            if !may_pass || attempt >= attempts {
                return outcome;
            }
            sleep(READ_BACKOFF.after(attempt)).await;
            attempt += 1;
        }
    }

    /// Does what `read` does, for the agent's own use: a transient answer is an error.
    pub async fn fetch(
        &self,
        request: RawRequest<'_>,
        pace: Pace,
        attempts: u32,
    ) -> Result<S3Response, OriginError> {
        match self.read(request, pace, attempts).await? {
            S3Response::Error(error) if error.is_throttling() => Err(OriginError::Throttled),
            S3Response::Error(error) if error.is_transient() => {
                let cause = format!("it answered {}", error.status());
                Err(OriginError::Unavailable(cause))
            }
            response => Ok(response),
        }
    }

    /// Fetches `target` with no headers.
    pub async fn fetch_plain(
        &self,
        method: Method,
        target: &Target,
        attempts: u32,
    ) -> Result<S3Response, OriginError> {
        let request = RawRequest {
            method: &method,
            target,
            headers: &HeaderMap::new(),
        };
        self.fetch(request, Pace::Origin, attempts).await
    }

    pub async fn write(
        &self,
        request: RawRequest<'_>,
        payload: Payload,
    ) -> Result<S3Response, OriginError> {
        // A stream cannot follow a redirect, so the region has to be known first. Even a refusal
        // names it.
        let bucket = request.target.bucket();
        if matches!(payload, Payload::Streamed { .. }) && !self.endpoints.knows_region_of(bucket) {
            let head_bucket = RawRequest {
                method: &Method::HEAD,
                target: &Target::new(bucket, ""),
                headers: &HeaderMap::new(),
            };
            self.read(head_bucket, Pace::Client, 2).await?;
        }
        let amended = self.chunked_encoding.added_to(request.headers);
        let request = RawRequest {
            headers: amended.as_ref().unwrap_or(request.headers),
            ..request
        };
        self.send_correcting(request, Pace::Client, payload).await
    }

    /// Makes an error fit for a client. One about the agent's own credentials is not passed on.
    pub fn refusal(&self, error: ErrorResponse) -> Refusal {
        let is_the_agents = error.is_about_credentials();
        let mut refusal = error.into_refusal();
        if is_the_agents {
            let cause = match &*refusal.code {
                SKEWED_CODE => OriginError::Misconfigured(CLOCK_REFUSED.into()),
                _ => OriginError::refused_credentials(&self.field),
            };
            refusal.reply = Err(self.note_problem(cause));
        }
        refusal
    }

    fn note_problem(&self, problem: OriginError) -> OriginError {
        *self.standing_problem.lock() = Some(problem.clone());
        problem
    }

    /// Fails if the origin cannot be used now. This opens a connection but sends no request, so it
    /// needs no permission and costs nothing.
    pub async fn probe(&self) -> Result<(), OriginError> {
        self.credentials.get().await?;
        let route = self.endpoints.route(RawRequest {
            method: &Method::GET,
            target: &Target::new("", ""),
            headers: &HeaderMap::new(),
        })?;
        self.transport.http.connect(route.url).await?;
        self.standing_problem.lock().clone().map_or(Ok(()), Err)
    }

    async fn send_hedged(
        &self,
        request: RawRequest<'_>,
        pace: Pace,
    ) -> Result<S3Response, OriginError> {
        let kind = if request.target.key().is_empty() {
            ReadKind::Bucket
        } else {
            ReadKind::Object
        };
        let send = || self.send_correcting(request, pace, Payload::Whole(Bytes::new()));
        let second = async {
            let response = Box::pin(send()).await.ok()?;
            (!response.is_transient()).then_some(response)
        };
        self.hedging.race_request(kind, send(), second).await
    }

    /// Sends a request, and again whenever its error has led to a correction.
    async fn send_correcting(
        &self,
        request: RawRequest<'_>,
        pace: Pace,
        mut payload: Payload,
    ) -> Result<S3Response, OriginError> {
        let repeatable = match &payload {
            Payload::Whole(bytes) => Some(bytes.clone()),
            Payload::Streamed { .. } => None,
        };
        let mut corrections = 0;
        loop {
            let route = self.endpoints.route(request)?;
            let keys = self.keys(&route, request.target.bucket()).await?;
            let outgoing = Outgoing {
                request,
                route: &route,
                keys: keys.as_ref(),
                signed_at: self.transport.now(),
                pace,
            };
            let response = match self.transport.send(&outgoing, payload).await {
                Err(error @ OriginError::Misconfigured(_)) => return Err(self.note_problem(error)),
                outcome => outcome?,
            };
            let correction = match &response {
                S3Response::Error(error) if corrections < MAX_CORRECTIONS => {
                    self.correct(&outgoing, error).await?
                }
                _ => None,
            };
            let Some(correction) = correction else {
                self.note_answer(&outgoing, &response);
                return Ok(response);
            };
            let Some(bytes) = &repeatable else {
                return Err(OriginError::Unavailable(format!("{correction}; try again")));
            };
            payload = Payload::Whole(bytes.clone());
            corrections += 1;
        }
    }

    async fn keys(&self, route: &Route, bucket: &str) -> Result<Option<Credentials>, OriginError> {
        let own = self.credentials.get().await?;
        if own.is_none() || !route.needs_session {
            return Ok(own);
        }
        let origin_time = || self.transport.now();
        Ok(Some(
            self.sessions.keys(&self.sdk, bucket, origin_time).await?,
        ))
    }

    fn note_answer(&self, outgoing: &Outgoing<'_>, response: &S3Response) {
        let bucket = outgoing.request.target.bucket();
        if !response.is_transient() && !self.endpoints.knows_region_of(bucket) {
            self.endpoints
                .remember_region(bucket, &outgoing.route.region);
        }
        self.chunked_encoding.learn_from(response);
        if matches!(response, S3Response::Accepted(_)) {
            *self.standing_problem.lock() = None;
        }
    }

    /// Removes the cause of an error where the agent can, and then says what that cause was.
    async fn correct(
        &self,
        outgoing: &Outgoing<'_>,
        error: &ErrorResponse,
    ) -> Result<Option<&'static str>, OriginError> {
        let bucket = outgoing.request.target.bucket();
        if let Some(region) = error.redirected_region()
            && region != outgoing.route.region
        {
            self.endpoints.remember_region(bucket, region);
            return Ok(Some("the bucket is in another region"));
        }
        if self
            .chunked_encoding
            .was_missed(outgoing.request.headers, error)
        {
            return Ok(Some("it needs a header that the agent now sends"));
        }
        let Some(keys) = outgoing.keys else {
            return Ok(None);
        };
        if (error.code == SKEWED_CODE || is_bare(error, StatusCode::FORBIDDEN))
            && let Some(origin_time) = error.date()
        {
            let skew = unix_seconds(origin_time).abs_diff(unix_seconds(outgoing.signed_at));
            if u64::from(skew) > HARMLESS_SKEW.as_secs() {
                self.transport.follow_clock(origin_time);
                return Ok(Some("the node's clock differs from the origin's"));
            }
        }
        if !may_mean_expired(error, outgoing.request.method, keys) {
            return Ok(None);
        }
        if outgoing.route.needs_session {
            self.sessions.discard(bucket, keys).await;
            return Ok(Some("the agent's session had expired"));
        }
        match self.credentials.replace(keys).await {
            Replacement::Found => Ok(Some("the agent's credentials had expired")),
            Replacement::Unchanged => Ok(None),
            Replacement::SourceFails => {
                Err(self.note_problem(OriginError::Unavailable(CREDENTIALS_EXPIRED.into())))
            }
        }
    }
}

fn is_bare(error: &ErrorResponse, status: StatusCode) -> bool {
    error.status() == status && error.is_bare()
}

/// Whether an error may come of keys that are no longer valid. To a HEAD, AWS says so with a bare
/// 400. Other stores give a 403, which is taken that way only for keys that are past their expiry.
fn may_mean_expired(error: &ErrorResponse, method: &Method, keys: &Credentials) -> bool {
    if method == Method::HEAD {
        return error.status() == StatusCode::BAD_REQUEST
            || error.status() == StatusCode::FORBIDDEN && has_expired(keys);
    }
    matches!(
        &*error.code,
        "ExpiredToken" | "InvalidToken" | "TokenRefreshRequired" | "InvalidAccessKeyId"
    )
}

#[async_trait]
impl Carrier for S3Client {
    async fn get_document(&self, target: &Target) -> Result<Bytes, OriginError> {
        for attempt in 1..=READ_ATTEMPTS {
            let mut body = match self.fetch_plain(Method::GET, target, READ_ATTEMPTS).await? {
                S3Response::Accepted(response) => response.into_body(),
                S3Response::Error(error) => return Err(self.refusal(*error).into_error()),
            };
            let mut xml = Vec::new();
            while let Ok(piece) = body::next_piece(&mut body, READ_TIMEOUT).await {
                let Some(piece) = piece else {
                    return Ok(xml.into());
                };
                if xml.len() + piece.len() > MAX_DOCUMENT_BYTES {
                    let cause = format!("a page has more than {} MiB", MAX_DOCUMENT_BYTES >> 20);
                    return Err(OriginError::Misconfigured(cause));
                }
                xml.extend_from_slice(&piece);
            }
            sleep(READ_BACKOFF.after(attempt)).await;
        }
        Err(OriginError::Unavailable(
            "its answer keeps breaking off".into(),
        ))
    }
}
