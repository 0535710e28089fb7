//! Sends requests to S3: addressing, signing, regions and retries.
//!
//! Invariant: only reads are sent twice. A write is sent again only after a redirect, which the
//! origin has not acted on.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use datacache_common::signing::{SignableBody, sign};
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode, Uri, header};
use hyper::body::Incoming;
use hyper_util::{
    client::legacy::Client,
    rt::{TokioExecutor, TokioTimer},
};
use parking_lot::RwLock;
use sha2::{Digest, Sha256};
use tokio::time::{sleep, timeout};
use tower_service::Service;

use super::{
    S3Config,
    connector::{self, Connector},
    credentials::CredentialSource,
};
use crate::{
    body::{self, Body},
    causes::with_causes,
    headers,
    metrics::Metrics,
    origin::{
        Hedging, OriginError, Pace, Payload, READ_BACKOFF, READ_TIMEOUT, RawRequest,
        hedge::ReadKind,
    },
    s3::Target,
};

/// How long the origin may be silent during a write. Copies and completions of large objects take
/// minutes.
pub const WRITE_TIMEOUT: Duration = Duration::from_secs(600);
/// S3 closes an idle connection after 20 seconds.
const POOL_IDLE_TIMEOUT: Duration = Duration::from_secs(15);
const MAX_REMEMBERED_REGIONS: usize = 10_000;
const USER_AGENT: &str = concat!("datacache/", env!("CARGO_PKG_VERSION"));
const CREDENTIALS_REFUSED: &str =
    "the origin refuses the agent's credentials; check spec.origin.credentialsSecret";

/// The connections to one S3 endpoint, and the credentials for it.
pub struct S3Client {
    spec: datacache_crds::Origin,
    metrics: Arc<Metrics>,
    connector: Connector,
    /// Each `Pace` has a pool of its own, and is the index of it.
    pools: [Client<Connector, Body>; 2],
    credentials: CredentialSource,
    /// The region of each bucket that has answered.
    regions: RwLock<HashMap<String, String>>,
    were_credentials_refused: AtomicBool,
    pub hedging: Hedging,
}

fn is_transient(status: StatusCode) -> bool {
    status.is_server_error() && status != StatusCode::NOT_IMPLEMENTED
        || status == StatusCode::TOO_MANY_REQUESTS
}

impl S3Client {
    pub fn new(config: &S3Config, metrics: Arc<Metrics>) -> anyhow::Result<Self> {
        let connector = connector::new(config)?;
        let pools = [128 << 10, 32 << 10].map(|buffer_bytes| {
            Client::builder(TokioExecutor::new())
                .pool_timer(TokioTimer::new())
                .pool_idle_timeout(POOL_IDLE_TIMEOUT)
                .pool_max_idle_per_host(64)
                .http1_max_buf_size(buffer_bytes)
                .http1_max_headers(512)
                .build(connector.clone())
        });
        Ok(Self {
            spec: config.spec.clone(),
            hedging: Hedging::new(config.hedges, metrics.clone()),
            metrics,
            connector,
            pools,
            credentials: CredentialSource::new(config),
            regions: RwLock::default(),
            were_credentials_refused: false.into(),
        })
    }

    pub fn identity(&self) -> &str {
        match &self.spec.endpoint {
            Some(endpoint) => endpoint.trim_end_matches('/'),
            None => "aws",
        }
    }

    /// Sends a GET or HEAD until its answer is not transient, but at most `attempts` times.
    pub async fn read(
        &self,
        request: RawRequest<'_>,
        pace: Pace,
        attempts: u32,
    ) -> Result<Response<Incoming>, OriginError> {
        let mut attempt = 1;
        loop {
            match self.send_hedged(request, pace).await {
                Ok(response) if attempt < attempts && is_transient(response.status()) => {}
                Err(OriginError::Unavailable(_)) if attempt < attempts => {}
                outcome => return outcome,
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
    ) -> Result<Response<Incoming>, OriginError> {
        let response = self.read(request, pace, attempts).await?;
        let status = response.status();
        if is_transient(status) {
            return Err(OriginError::Unavailable(format!("it answered {status}")));
        }
        Ok(response)
    }

    pub async fn write(
        &self,
        request: RawRequest<'_>,
        payload: Payload,
    ) -> Result<Response<Incoming>, OriginError> {
        // A stream cannot follow a redirect, so the region has to be known first. Even a refusal
        // names it.
        let bucket = request.target.bucket();
        if matches!(payload, Payload::Streamed { .. }) && !self.regions.read().contains_key(bucket)
        {
            let head_bucket = RawRequest {
                method: &Method::HEAD,
                target: &Target::new(bucket, ""),
                headers: &HeaderMap::new(),
            };
            self.read(head_bucket, Pace::Client, 2).await?;
        }
        self.send_following(request, Pace::Client, payload).await
    }

    /// Notes that the origin does not accept the agent's credentials, until a request succeeds.
    pub fn note_credentials_refused(&self) -> OriginError {
        self.were_credentials_refused.store(true, Relaxed);
        OriginError::Misconfigured(CREDENTIALS_REFUSED.into())
    }

    /// Says why the origin cannot be used now, if it cannot. This opens a connection but sends no
    /// request, so it needs no permission and costs nothing.
    pub async fn problem(&self) -> Option<String> {
        if let Err(error) = self.connect().await {
            return Some(error.to_string());
        }
        self.were_credentials_refused
            .load(Relaxed)
            .then(|| CREDENTIALS_REFUSED.into())
    }

    async fn connect(&self) -> Result<(), OriginError> {
        self.credentials.get().await?;
        let url = self.url(&self.spec.region, &Target::new("", ""))?;
        match self.connector.clone().call(url).await {
            Ok(_) => Ok(()),
            Err(error) => Err(OriginError::Unavailable(with_causes(&*error))),
        }
    }

    async fn send_hedged(
        &self,
        request: RawRequest<'_>,
        pace: Pace,
    ) -> Result<Response<Incoming>, OriginError> {
        let kind = if request.target.key().is_empty() {
            ReadKind::Bucket
        } else {
            ReadKind::Object
        };
        let send = || self.send_following(request, pace, Payload::Whole(Bytes::new()));
        let second = async {
            let response = Box::pin(send()).await.ok()?;
            (!is_transient(response.status())).then_some(response)
        };
        self.hedging.race_request(kind, send(), second).await
    }

    /// Sends a request once, or twice if the bucket turns out to be in another region.
    async fn send_following(
        &self,
        request: RawRequest<'_>,
        pace: Pace,
        payload: Payload,
    ) -> Result<Response<Incoming>, OriginError> {
        let bucket = request.target.bucket();
        let known = self.regions.read().get(bucket).cloned();
        let region = known.as_deref().unwrap_or(&self.spec.region);
        let repeatable = match &payload {
            Payload::Whole(bytes) => Some(bytes.clone()),
            Payload::Streamed { .. } => None,
        };
        let response = self.send(region, request, pace, payload).await?;

        let Some(moved_to) = redirected_region(&response).filter(|&named| named != region) else {
            if known.is_none() && !is_transient(response.status()) {
                self.remember_region(bucket, region);
            }
            return Ok(response);
        };
        self.remember_region(bucket, moved_to);
        let Some(bytes) = repeatable else {
            let cause = format!("the bucket has moved to {moved_to}; try again");
            return Err(OriginError::Unavailable(cause));
        };
        self.send(moved_to, request, pace, Payload::Whole(bytes))
            .await
    }

    fn remember_region(&self, bucket: &str, region: &str) {
        let mut regions = self.regions.write();
        if regions.len() >= MAX_REMEMBERED_REGIONS {
            regions.clear();
        }
        regions.insert(bucket.to_owned(), region.to_owned());
    }

    async fn send(
        &self,
        region: &str,
        request: RawRequest<'_>,
        pace: Pace,
        payload: Payload,
    ) -> Result<Response<Incoming>, OriginError> {
        let (body, content_sha256, sent_bytes) = match payload {
            Payload::Whole(bytes) => {
                let content_sha256 = hex::encode(Sha256::digest(&bytes));
                (body::full(bytes), content_sha256, Arc::default())
            }
            Payload::Streamed {
                body,
                content_sha256,
                sent_bytes,
            } => (body, content_sha256, sent_bytes),
        };
        let signed = self.signed(region, request, body, content_sha256).await?;

        self.metrics.origin_requests.inc();
        let outcome = self.exchange(signed, pace, &sent_bytes).await;
        match outcome.as_ref().map(Response::status) {
            Ok(status) if status.is_success() => {
                self.were_credentials_refused.store(false, Relaxed)
            }
            Ok(status) if !is_transient(status) => {}
            _ => {
                self.metrics.origin_failures.inc();
            }
        }
        outcome
    }

    async fn signed(
        &self,
        region: &str,
        request: RawRequest<'_>,
        body: Body,
        content_sha256: String,
    ) -> Result<Request<Body>, OriginError> {
        let mut signed = Request::new(body);
        *signed.method_mut() = request.method.clone();
        *signed.uri_mut() = self.url(region, request.target)?;
        *signed.headers_mut() = request.headers.clone();
        if self.spec.requester_pays {
            signed
                .headers_mut()
                .insert("x-amz-request-payer", HeaderValue::from_static("requester"));
        }
        let credentials = self.credentials.get().await?;
        sign(
            &mut signed,
            credentials,
            region,
            SignableBody::Precomputed(content_sha256),
        )
        .map_err(|error| OriginError::Misconfigured(format!("cannot sign the request: {error}")))?;
        signed
            .headers_mut()
            .insert(header::USER_AGENT, HeaderValue::from_static(USER_AGENT));
        Ok(signed)
    }

    /// Waits for the start of the response, for as long as the request's body keeps moving.
    async fn exchange(
        &self,
        request: Request<Body>,
        pace: Pace,
        sent_bytes: &AtomicU64,
    ) -> Result<Response<Incoming>, OriginError> {
        let limit = if request.method().is_safe() {
            READ_TIMEOUT
        } else {
            WRITE_TIMEOUT
        };
        let mut response = self.pools[pace as usize].request(request);
        loop {
            let sent_before = sent_bytes.load(Relaxed);
            if let Ok(outcome) = timeout(limit, &mut response).await {
                return outcome.map_err(|error| OriginError::Unavailable(with_causes(&error)));
            }
            if sent_bytes.load(Relaxed) == sent_before {
                let cause = format!("it did not answer within {} s", limit.as_secs());
                return Err(OriginError::Unavailable(cause));
            }
        }
    }

    fn url(&self, region: &str, target: &Target) -> Result<Uri, OriginError> {
        let domain = if region.starts_with("cn-") {
            "amazonaws.com.cn"
        } else {
            "amazonaws.com"
        };
        let bucket = target.bucket();
        // A name with a dot does not match AWS's certificate, and old names are not host names.
        let is_label = (3..=63).contains(&bucket.len())
            && bucket
                .bytes()
                .all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-');
        let url = match &self.spec.endpoint {
            Some(_) => format!("{}{}", self.identity(), target.encode()),
            None if is_label => format!(
                "https://{bucket}.s3.{region}.{domain}{}",
                target.encode_without_bucket()
            ),
            None => format!("https://s3.{region}.{domain}{}", target.encode()),
        };
        url.parse()
            .map_err(|error| OriginError::Misconfigured(format!("the URL is not valid: {error}")))
    }
}

/// Returns the region that a redirect names.
fn redirected_region<B>(response: &Response<B>) -> Option<&str> {
    if !matches!(response.status().as_u16(), 301 | 307 | 400) {
        return None;
    }
    headers::text(response.headers(), "x-amz-bucket-region")
        .filter(|region| datacache_crds::Origin::is_region(region))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn aws_is_addressed_by_host_unless_the_name_forbids_it() {
        let origin = S3Client::new(&S3Config::default(), Arc::default()).unwrap();
        for (region, bucket, expected) in [
            (
                "eu-west-1",
                "lake",
                "https://lake.s3.eu-west-1.amazonaws.com/a%20b",
            ),
            (
                "eu-west-1",
                "my.lake",
                "https://s3.eu-west-1.amazonaws.com/my.lake/a%20b",
            ),
            (
                "cn-north-1",
                "lake",
                "https://lake.s3.cn-north-1.amazonaws.com.cn/a%20b",
            ),
        ] {
            assert_eq!(
                origin.url(region, &Target::new(bucket, "a b")).unwrap(),
                expected
            );
        }
    }
}
