//! An origin that speaks S3.

mod client;
mod connector;
mod credentials;
mod response;

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;
use client::{S3Client, WRITE_TIMEOUT};
use datacache_crds::{Keys, Location, Manifest, SecretError};
use datacache_tables::{Page, Resume};
use futures::StreamExt;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, header};
use hyper::body::Incoming;
use tokio::time::{sleep, timeout};

use super::{
    Answer, Checksums, Hedging, ObjectInfo, OpenedRange, Origin, OriginError, Pace, Payload,
    READ_ATTEMPTS, READ_BACKOFF, READ_TIMEOUT, RawRequest, ReadRequest, Refusal, StatRequest,
};
use crate::{
    body::{self, Reply},
    metrics::Metrics,
    s3::{CHECKSUM_MODE, Target},
};

/// A forwarded read is tried this often, which is enough to get past a connection that broke. Its
/// client has retries of its own.
const FORWARD_ATTEMPTS: u32 = 2;
const PROBE_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_PAGE_BYTES: usize = 8 << 20;

/// All that an [`S3Origin`] is made from. While it stays the same, the origin and its connections
/// are kept.
#[derive(Clone, Default, PartialEq)]
pub struct S3Config {
    spec: datacache_crds::Origin,
    keys: Option<Result<Keys, SecretError>>,
    authorities: Option<Result<Vec<u8>, SecretError>>,
    hedges: bool,
}

impl S3Config {
    pub fn of(manifest: &Manifest) -> Self {
        let spec = &manifest.cache.spec;
        Self {
            spec: spec.origin.clone(),
            keys: manifest.origin_keys(),
            authorities: manifest
                .origin_authorities()
                .map(|pem| pem.map(<[u8]>::to_vec)),
            hedges: spec.prefetch.enabled,
        }
    }
}

/// AWS's S3, or another store with its API.
pub struct S3Origin {
    client: S3Client,
}

impl S3Origin {
    pub fn new(config: &S3Config, metrics: Arc<Metrics>) -> anyhow::Result<Self> {
        Ok(Self {
            client: S3Client::new(config, metrics)?,
        })
    }

    /// Sorts the answer to a GET or HEAD of an object by what the caller does next.
    async fn classify(
        &self,
        response: Response<Incoming>,
        has_checksums: bool,
    ) -> Answer<OpenedRange> {
        match response.status() {
            status if status.is_success() => match response::describe(&response, has_checksums) {
                Some((info, start)) => {
                    let bytes = body::pieces(response.into_body(), READ_TIMEOUT).boxed();
                    Answer::Found(OpenedRange { info, start, bytes })
                }
                None => Answer::Unversioned,
            },
            StatusCode::PRECONDITION_FAILED => Answer::Changed,
            StatusCode::RANGE_NOT_SATISFIABLE => Answer::OutOfRange,
            StatusCode::NOT_FOUND => Answer::Missing(self.refusal(response).await.into()),
            _ => Answer::Refused(self.refusal(response).await.into()),
        }
    }

    /// Reads an error. Its status holds even if its body breaks off.
    async fn refusal(&self, response: Response<Incoming>) -> Refusal {
        let status = response.status();
        let mut reply = response::collect_error(response).await;
        let mut code = String::new();
        if let Ok(response) = &reply {
            code = response::error_code(response.body());
            if response::is_about_credentials(status, &code, response.body()) {
                reply = Err(self.client.note_credentials_refused());
            }
        }
        Refusal {
            status,
            code,
            reply,
        }
    }

    /// Turns the origin's answer into the client's reply.
    async fn relay(
        &self,
        response: Response<Incoming>,
        idle_timeout: Duration,
    ) -> Result<Reply, OriginError> {
        if response::may_be_about_credentials(response.status()) {
            return self.refusal(response).await.into_reply();
        }
        Ok(response::pass_on(response, idle_timeout))
    }

    /// Sends a GET that must succeed.
    async fn get(&self, target: &Target, attempts: u32) -> Result<Incoming, OriginError> {
        let request = RawRequest {
            method: &Method::GET,
            target,
            headers: &HeaderMap::new(),
        };
        let response = self.client.fetch(request, Pace::Origin, attempts).await?;
        if !response.status().is_success() {
            return Err(self.refusal(response).await.into_error());
        }
        Ok(response.into_body())
    }

    /// Returns the XML of one page of a listing, or `None` if it broke off.
    async fn get_page(&self, target: &Target) -> Result<Option<Vec<u8>>, OriginError> {
        let mut body = self.get(target, READ_ATTEMPTS).await?;
        let mut xml = Vec::new();
        while let Ok(piece) = body::next_piece(&mut body, READ_TIMEOUT).await {
            let Some(piece) = piece else {
                return Ok(Some(xml));
            };
            if xml.len() + piece.len() > MAX_PAGE_BYTES {
                let cause = format!("a page has more than {} MiB", MAX_PAGE_BYTES >> 20);
                return Err(OriginError::Misconfigured(cause));
            }
            xml.extend_from_slice(&piece);
        }
        Ok(None)
    }
}

#[async_trait]
impl Origin for S3Origin {
    fn identity(&self) -> &str {
        self.client.identity()
    }

    fn hedging(&self) -> &Hedging {
        &self.client.hedging
    }

    async fn stat(&self, request: StatRequest<'_>) -> Result<Answer<ObjectInfo>, OriginError> {
        let mut headers = HeaderMap::new();
        if request.checksums != Checksums::Unwanted {
            headers.insert(CHECKSUM_MODE, HeaderValue::from_static("ENABLED"));
        }
        // This is If-Match, because a 304 would not show a change to the metadata alone.
        if let Some(etag) = request.expected_etag {
            headers.insert(header::IF_MATCH, etag.clone());
        }
        loop {
            let head = RawRequest {
                method: &Method::HEAD,
                target: request.target,
                headers: &headers,
            };
            let response = self
                .client
                .fetch(head, Pace::Origin, request.attempts)
                .await?;
            let has_checksums = headers.contains_key(CHECKSUM_MODE);
            // The checksums of an object under KMS need a permission that HEAD itself does not.
            if response.status() == StatusCode::FORBIDDEN
                && has_checksums
                && request.checksums == Checksums::Wanted
            {
                headers.remove(CHECKSUM_MODE);
                continue;
            }
            let answer = self.classify(response, has_checksums).await;
            return Ok(answer.and_then(|opened| Some(opened.info)));
        }
    }

    async fn read(&self, request: ReadRequest<'_>) -> Result<Answer<OpenedRange>, OriginError> {
        let mut headers = HeaderMap::from_iter([(header::RANGE, request.range.to_header())]);
        if let Some(etag) = request.expected_etag {
            headers.insert(header::IF_MATCH, etag.clone());
        }
        let get = RawRequest {
            method: &Method::GET,
            target: request.target,
            headers: &headers,
        };
        let response = self.client.fetch(get, request.pace, READ_ATTEMPTS).await?;
        Ok(self.classify(response, false).await)
    }

    async fn list(
        &self,
        bucket: &str,
        prefix: &str,
        from: Resume<'_>,
    ) -> Result<Page, OriginError> {
        let mut target = Target::new(bucket, "");
        for (name, value) in from.query(prefix) {
            target = target.with_parameter(name, value);
        }
        for attempt in 1..=READ_ATTEMPTS {
            match self.get_page(&target).await? {
                Some(xml) => {
                    return Page::parse(&xml, bucket)
                        .map_err(|error| OriginError::Misconfigured(format!("{error:#}")));
                }
                None => sleep(READ_BACKOFF.after(attempt)).await,
            }
        }
        Err(OriginError::Unavailable(
            "its answer keeps breaking off".into(),
        ))
    }

    async fn write(&self, request: RawRequest<'_>, payload: Payload) -> Result<Reply, OriginError> {
        let response = self.client.write(request, payload).await?;
        self.relay(response, WRITE_TIMEOUT).await
    }

    async fn forward(&self, request: RawRequest<'_>) -> Result<Reply, OriginError> {
        let response = self
            .client
            .read(request, Pace::Client, FORWARD_ATTEMPTS)
            .await?;
        self.relay(response, READ_TIMEOUT).await
    }

    async fn problem(&self) -> Option<String> {
        match timeout(PROBE_TIMEOUT, self.client.problem()).await {
            Ok(problem) => problem,
            Err(_) => Some(format!(
                "no credentials or no connection within {} s",
                PROBE_TIMEOUT.as_secs()
            )),
        }
    }

    async fn check_access(&self, location: &Location) -> Result<(), OriginError> {
        let mut target = Target::new(location.bucket(), "");
        // A grant of everything names no bucket, so the request is a ListBuckets.
        if !location.is_everything() {
            target = target
                .with_parameter("list-type", "2")
                .with_parameter("max-keys", "1")
                .with_parameter("prefix", location.prefix());
        }
        self.get(&target, 1).await.map(drop)
    }
}
