//! The agent's client for the origin: addressing, signing, regions and retries.
//!
//! Invariant: only reads are sent twice. A write is sent again only after a redirect, which the origin has not acted on.

mod connector;
mod hedge;
mod sign;

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use bytes::Bytes;
use connector::Connector;
use datacache_crds::{Keys, Manifest, SecretError};
use hedge::{Hedges, Latencies};
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode, Uri};
use hyper::body::Incoming;
use hyper_util::{
    client::legacy::Client,
    rt::{TokioExecutor, TokioTimer},
};
use parking_lot::RwLock;
use sha2::{Digest, Sha256};
use sign::Signer;
use tokio::time::{sleep, timeout};
use tower_service::Service;

use crate::{
    body::{self, Body},
    error::{Code, S3Error, with_causes},
    metrics::Metrics,
    target::Target,
};

/// How long the origin may be silent during a read.
pub const READ_LIMIT: Duration = Duration::from_secs(20);
/// How long it may be silent otherwise. Copies and completions of large objects take minutes.
pub const WRITE_LIMIT: Duration = Duration::from_secs(600);
/// How many times in a row a read may fail.
pub const ATTEMPTS: u32 = 5;
/// A body that is silent for this long is an outlier. TCP resends a lost packet sooner.
const STALL: Duration = Duration::from_millis(300);
const PROBE_LIMIT: Duration = Duration::from_secs(3);
const MAX_REMEMBERED_REGIONS: usize = 10_000;
const KEYS_REFUSED: &str =
    "the origin refuses the agent's credentials; check spec.origin.credentialsSecret";

#[derive(Clone, PartialEq)]
pub struct OriginConfig {
    spec: datacache_crds::Origin,
    keys: Option<Result<Keys, SecretError>>,
    authorities: Option<Result<Vec<u8>, SecretError>>,
    hedges: bool,
}

impl OriginConfig {
    pub fn of(manifest: &Manifest) -> Self {
        let authorities = manifest
            .origin_authorities()
            .map(|pem| pem.map(<[u8]>::to_vec));
        let spec = &manifest.cache.spec;
        Self {
            spec: spec.origin.clone(),
            keys: manifest.origin_keys(),
            authorities,
            hedges: spec.prefetch.enabled,
        }
    }
}

/// The origin gave no usable answer. The text says why, and is fit to show to a client.
#[derive(Clone, Debug, thiserror::Error)]
pub enum OriginError {
    /// Worth another try.
    #[error("the origin is unavailable: {0}")]
    Unavailable(String),
    /// Not worth another try until someone changes something.
    #[error("the agent cannot use the origin: {0}")]
    Misconfigured(String),
}

impl From<OriginError> for S3Error {
    fn from(error: OriginError) -> Self {
        Code::ServiceUnavailable.because(error.to_string())
    }
}

pub enum Payload {
    Whole(Bytes),
    /// Its length is in the headers. `sent_bytes` shows that a long upload is still moving.
    Streamed {
        body: Body,
        content_sha256: String,
        sent_bytes: Arc<AtomicU64>,
    },
}

/// A request, without its body.
#[derive(Clone, Copy)]
pub struct Ask<'a> {
    pub method: &'a Method,
    pub target: &'a Target,
    pub headers: &'a HeaderMap,
    pub pace: Pace,
}

/// Who sets the speed at which an answer is read. Each has a pool of connections.
#[derive(Clone, Copy)]
pub enum Pace {
    /// A fill takes bytes as they come, and large buffers save it system calls.
    Origin,
    /// Any number of slow clients may each leave a connection's buffers full, so those are small.
    Client,
}

pub struct Origin {
    config: OriginConfig,
    connector: Connector,
    /// By `Pace`.
    clients: [Client<Connector, Body>; 2],
    signer: Signer,
    /// The region of each bucket that has answered.
    regions: RwLock<HashMap<String, String>>,
    keys_were_refused: AtomicBool,
    hedges: Hedges,
    object_latencies: Latencies,
    /// Of listings and the like, which take longer.
    bucket_latencies: Latencies,
}

/// The wait before try number `attempt`, counted from 1: about 100 ms, doubling, with jitter.
pub fn backoff(attempt: u32) -> Duration {
    Duration::from_millis(fastrand::u64(50..150) << (attempt - 1))
}

fn is_transient(status: StatusCode) -> bool {
    status.is_server_error() && status != StatusCode::NOT_IMPLEMENTED
        || status == StatusCode::TOO_MANY_REQUESTS
}

impl Origin {
    pub fn new(config: OriginConfig) -> anyhow::Result<Self> {
        let connector = connector::new(&config)?;
        let clients = [128 << 10, 32 << 10].map(|buffer_bytes| {
            Client::builder(TokioExecutor::new())
                .pool_timer(TokioTimer::new())
                // S3 closes an idle connection after 20 s.
                .pool_idle_timeout(Duration::from_secs(15))
                .pool_max_idle_per_host(64)
                .http1_max_buf_size(buffer_bytes)
                .http1_max_headers(512)
                .build(connector.clone())
        });
        let signer = Signer::new(&config);
        Ok(Self {
            config,
            connector,
            clients,
            signer,
            regions: RwLock::default(),
            keys_were_refused: false.into(),
            hedges: Hedges::default(),
            object_latencies: Latencies::default(),
            bucket_latencies: Latencies::default(),
        })
    }

    pub fn config(&self) -> &OriginConfig {
        &self.config
    }

    /// Tells this origin from any other in the names of blocks.
    pub fn identity(&self) -> &str {
        self.config
            .spec
            .endpoint
            .as_deref()
            .map_or("aws", |endpoint| endpoint.trim_end_matches('/'))
    }

    /// Sends a GET or HEAD until its answer is not transient, but at most `attempts` times.
    pub async fn read(
        &self,
        metrics: &Metrics,
        ask: Ask<'_>,
        attempts: u32,
    ) -> Result<Response<Incoming>, OriginError> {
        let mut attempt = 1;
        loop {
            match self.send_hedged(metrics, ask).await {
                Ok(answer) if attempt < attempts && is_transient(answer.status()) => {}
                Err(OriginError::Unavailable(_)) if attempt < attempts => {}
                outcome => return outcome,
            }
            sleep(backoff(attempt)).await;
            attempt += 1;
        }
    }

    /// Like `read`, for the agent's own use: a transient answer is an error.
    pub async fn fetch(
        &self,
        metrics: &Metrics,
        ask: Ask<'_>,
        attempts: u32,
    ) -> Result<Response<Incoming>, OriginError> {
        match self.read(metrics, ask, attempts).await? {
            answer if is_transient(answer.status()) => Err(OriginError::Unavailable(format!(
                "it answered {}",
                answer.status()
            ))),
            answer => Ok(answer),
        }
    }

    /// How long the origin takes to begin its answer for an object.
    pub fn usual_latency(&self) -> Option<Duration> {
        self.object_latencies.median()
    }

    /// Waits for `piece` of a body. If that stalls, `again` may get there first with another request.
    pub async fn hedge_body<T>(
        &self,
        metrics: &Metrics,
        piece: impl Future<Output = T>,
        again: impl Future<Output = Option<T>>,
    ) -> T {
        self.hedges
            .race(metrics, self.config.hedges.then_some(STALL), piece, again)
            .await
    }

    async fn send_hedged(
        &self,
        metrics: &Metrics,
        ask: Ask<'_>,
    ) -> Result<Response<Incoming>, OriginError> {
        let latencies = if ask.target.key().is_empty() {
            &self.bucket_latencies
        } else {
            &self.object_latencies
        };
        let (send, since) = (
            || self.send_following(metrics, ask, Payload::Whole(Bytes::new())),
            Instant::now(),
        );
        let again = async {
            Box::pin(send())
                .await
                .ok()
                .filter(|answer| !is_transient(answer.status()))
                .map(Ok)
        };
        self.hedges.note_read();
        let patience = self.config.hedges.then(|| latencies.patience()).flatten();
        self.hedges
            .race(metrics, patience, send(), again)
            .await
            .inspect(|_| latencies.note(since.elapsed()))
    }

    /// Sends a write.
    pub async fn send(
        &self,
        metrics: &Metrics,
        ask: Ask<'_>,
        payload: Payload,
    ) -> Result<Response<Incoming>, OriginError> {
        // A stream cannot follow a redirect, so the region has to be known first. Even a refusal names it.
        if matches!(payload, Payload::Streamed { .. })
            && !self.regions.read().contains_key(ask.target.bucket())
        {
            let (target, headers) = (&Target::new(ask.target.bucket(), ""), &HeaderMap::new());
            self.read(
                metrics,
                Ask {
                    method: &Method::HEAD,
                    target,
                    headers,
                    ..ask
                },
                2,
            )
            .await?;
        }
        self.send_following(metrics, ask, payload).await
    }

    /// Sends a request once, or twice if the bucket turns out to be in another region.
    async fn send_following(
        &self,
        metrics: &Metrics,
        ask: Ask<'_>,
        payload: Payload,
    ) -> Result<Response<Incoming>, OriginError> {
        let known = self.regions.read().get(ask.target.bucket()).cloned();
        let region = known.as_deref().unwrap_or(&self.config.spec.region);
        let again = if let Payload::Whole(bytes) = &payload {
            Some(Payload::Whole(bytes.clone()))
        } else {
            None
        };
        let answer = self.send_to(metrics, region, ask, payload).await?;
        let named = answer
            .headers()
            .get("x-amz-bucket-region")
            .and_then(|region| region.to_str().ok());
        let is_redirect = matches!(answer.status().as_u16(), 301 | 307 | 400);
        let moved = named.filter(|&named| {
            is_redirect && named != region && datacache_crds::Origin::is_region(named)
        });
        if moved.is_some() || known.is_none() && !is_transient(answer.status()) {
            let mut regions = self.regions.write();
            if regions.len() >= MAX_REMEMBERED_REGIONS {
                regions.clear();
            }
            regions.insert(
                ask.target.bucket().to_owned(),
                moved.unwrap_or(region).to_owned(),
            );
        }
        let Some(region) = moved else {
            return Ok(answer);
        };
        let lost =
            || OriginError::Unavailable(format!("the bucket has moved to {region}; try again"));
        self.send_to(metrics, region, ask, again.ok_or_else(lost)?)
            .await
    }

    async fn send_to(
        &self,
        metrics: &Metrics,
        region: &str,
        Ask {
            method,
            target,
            headers,
            pace,
        }: Ask<'_>,
        payload: Payload,
    ) -> Result<Response<Incoming>, OriginError> {
        let (body, content_sha256, sent_bytes) = match payload {
            Payload::Whole(bytes) => (
                body::full(bytes.clone()),
                hex::encode(Sha256::digest(bytes)),
                Arc::default(),
            ),
            Payload::Streamed {
                body,
                content_sha256,
                sent_bytes,
            } => (body, content_sha256, sent_bytes),
        };
        let mut request = Request::new(body);
        (*request.method_mut(), *request.uri_mut()) = (method.clone(), self.url(region, target)?);
        *request.headers_mut() = headers.clone();
        if self.config.spec.requester_pays {
            request
                .headers_mut()
                .insert("x-amz-request-payer", HeaderValue::from_static("requester"));
        }
        self.signer
            .sign(&mut request, region, content_sha256)
            .await?;
        let agent = concat!("datacache/", env!("CARGO_PKG_VERSION"));
        request
            .headers_mut()
            .insert(http::header::USER_AGENT, HeaderValue::from_static(agent));

        metrics.origin_requests.inc();
        let limit = if method.is_safe() {
            READ_LIMIT
        } else {
            WRITE_LIMIT
        };
        let mut answer = self.clients[pace as usize].request(request);
        let outcome = loop {
            let before = sent_bytes.load(Relaxed);
            match timeout(limit, &mut answer).await {
                Ok(outcome) => break outcome.map_err(|error| with_causes(&error)),
                Err(_) if sent_bytes.load(Relaxed) > before => {}
                Err(_) => break Err(format!("it did not answer within {} s", limit.as_secs())),
            }
        };
        match outcome.as_ref().map(Response::status) {
            Ok(status) if status.is_success() => self.keys_were_refused.store(false, Relaxed),
            Ok(status) if !is_transient(status) => {}
            _ => _ = metrics.origin_failures.inc(),
        }
        outcome.map_err(OriginError::Unavailable)
    }

    fn url(&self, region: &str, target: &Target) -> Result<Uri, OriginError> {
        let domain = if region.starts_with("cn-") {
            "amazonaws.com.cn"
        } else {
            "amazonaws.com"
        };
        let bucket = target.bucket();
        // A name with a dot does not match AWS's certificate, and old names are not host names at all.
        let is_label = (3..=63).contains(&bucket.len())
            && bucket
                .bytes()
                .all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-');
        let url = match &self.config.spec.endpoint {
            Some(_) => format!("{}{}", self.identity(), target.encode(true)),
            None if is_label => format!(
                "https://{bucket}.s3.{region}.{domain}{}",
                target.encode(false)
            ),
            None => format!("https://s3.{region}.{domain}{}", target.encode(true)),
        };
        url.parse()
            .map_err(|error| OriginError::Misconfigured(format!("the URL is not valid: {error}")))
    }

    /// Notes that the origin does not accept the agent's own keys, until a request succeeds.
    pub fn keys_refused(&self) -> OriginError {
        self.keys_were_refused.store(true, Relaxed);
        OriginError::Misconfigured(KEYS_REFUSED.into())
    }

    /// Why the origin cannot be used now, if it cannot. This opens a connection but sends no request, so it needs no
    /// permission and costs nothing.
    pub async fn problem(&self) -> Option<String> {
        let probe = async {
            self.signer.credentials().await?;
            let url = self.url(&self.config.spec.region, &Target::new("", ""))?;
            let connection = self.connector.clone().call(url).await;
            connection
                .map(drop)
                .map_err(|error| OriginError::Unavailable(with_causes(&*error)))
        };
        match timeout(PROBE_LIMIT, probe).await {
            Ok(Ok(())) => self
                .keys_were_refused
                .load(Relaxed)
                .then(|| KEYS_REFUSED.into()),
            Ok(Err(error)) => Some(error.to_string()),
            Err(_) => Some(format!(
                "no credentials or no connection within {} s",
                PROBE_LIMIT.as_secs()
            )),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn aws_is_addressed_by_host_unless_the_name_forbids_it() {
        let origin = Origin::new(OriginConfig {
            spec: Default::default(),
            keys: None,
            authorities: None,
            hedges: false,
        })
        .unwrap();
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
