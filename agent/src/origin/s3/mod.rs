//! An origin that speaks S3.

mod chunked_encoding;
mod client;
mod credentials;
mod endpoints;
mod response;
mod sdk;
mod sessions;
mod transport;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use async_trait::async_trait;
use client::S3Client;
use datacache_tables::{Page, Resume};
use futures::{StreamExt, future::OptionFuture};
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use response::S3Response;

use super::{
    Answer, Checksums, Hedging, ObjectInfo, OpenedRange, Origin, OriginError, Pace, Payload,
    READ_ATTEMPTS, READ_TIMEOUT, RawRequest, ReadRequest, StatRequest,
    net::{Access, WRITE_TIMEOUT},
};
use crate::{
    body::{self, Reply},
    metrics::OriginMetrics,
    s3::{CHECKSUM_MODE, Target, storage::Storage},
};

/// A forwarded read is tried this often, which is enough to get past a connection that broke. Its
/// client has retries of its own.
const FORWARD_ATTEMPTS: u32 = 2;
/// AWS has more kinds than these, which other stores may refuse.
const COMMON_CHECKSUMS: [&str; 5] = [
    "x-amz-checksum-crc32",
    "x-amz-checksum-crc32c",
    "x-amz-checksum-crc64nvme",
    "x-amz-checksum-sha1",
    "x-amz-checksum-sha256",
];

/// All that an [`S3Origin`] is made from.
#[derive(Clone, Default)]
pub struct S3Config {
    pub spec: datacache_crds::Origin,
    pub access: Access,
}

/// AWS's S3, or another store with its API.
pub struct S3Origin {
    identity: String,
    client: Arc<S3Client>,
    /// Whether the last object that was described had to be tried for its bytes. The next one is
    /// then tried beside its HEAD, and not after it.
    expects_trial: AtomicBool,
}

impl S3Origin {
    pub fn new(config: &S3Config, metrics: OriginMetrics) -> anyhow::Result<Self> {
        let endpoint = config.spec.endpoint.as_deref().unwrap_or("aws");
        Ok(Self {
            identity: endpoint.trim_end_matches('/').to_owned(),
            client: S3Client::new(config, metrics)?,
            expects_trial: false.into(),
        })
    }

    /// Sorts the answer to a GET or HEAD of an object by what the caller does next.
    fn classify(&self, response: S3Response, has_checksums: bool) -> Answer<OpenedRange> {
        let error = match response {
            S3Response::Accepted(response) => {
                let Some((info, start)) = response::describe(&response, has_checksums) else {
                    return Answer::Unversioned;
                };
                let bytes = body::pieces(response.into_body(), READ_TIMEOUT).boxed();
                return Answer::Found(OpenedRange { info, start, bytes });
            }
            S3Response::Error(error) => error,
        };
        match error.status() {
            StatusCode::PRECONDITION_FAILED => Answer::Changed,
            StatusCode::RANGE_NOT_SATISFIABLE => Answer::OutOfRange,
            StatusCode::NOT_FOUND => Answer::Missing(self.client.refusal(*error).into()),
            _ => Answer::Refused(self.client.refusal(*error).into()),
        }
    }

    /// Turns the origin's answer into the client's reply.
    fn relay(&self, response: S3Response, idle_timeout: Duration) -> Result<Reply, OriginError> {
        match response {
            S3Response::Accepted(response) => Ok(response::pass_on(response, idle_timeout)),
            S3Response::Error(error) => self.client.refusal(*error).into_reply(),
        }
    }

    async fn head(&self, request: StatRequest<'_>) -> Result<Answer<ObjectInfo>, OriginError> {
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
            if matches!(&response, S3Response::Error(error) if error.status() == StatusCode::FORBIDDEN)
                && has_checksums
                && request.checksums == Checksums::Wanted
            {
                headers.remove(CHECKSUM_MODE);
                continue;
            }
            let answer = self.classify(response, has_checksums);
            return Ok(answer.and_then(|opened| Some(opened.info)));
        }
    }

    /// Asks for an object's first byte. Nothing else shows that it is archived and not restored, or
    /// that its KMS key may not be used.
    async fn withholds(&self, request: StatRequest<'_>) -> Result<bool, OriginError> {
        let first_byte = HeaderValue::from_static("bytes=0-0");
        let get = RawRequest {
            method: &Method::GET,
            target: request.target,
            headers: &HeaderMap::from_iter([(header::RANGE, first_byte)]),
        };
        match self
            .client
            .fetch(get, Pace::Origin, request.attempts)
            .await?
        {
            S3Response::Accepted(response) => {
                // A connection is used again only if its answer has been read.
                let _ = body::next_piece(&mut response.into_body(), READ_TIMEOUT).await;
                Ok(false)
            }
            S3Response::Error(error) => Ok(error.status() != StatusCode::RANGE_NOT_SATISFIABLE),
        }
    }
}

#[async_trait]
impl Origin for S3Origin {
    fn identity(&self) -> &str {
        &self.identity
    }

    fn hedging(&self) -> &Hedging {
        &self.client.hedging
    }

    fn metrics(&self) -> &OriginMetrics {
        &self.client.transport.metrics
    }

    fn takes_checksum(&self, header: &str) -> bool {
        let is_aws = self.identity == "aws" || self.identity.contains(".amazonaws.");
        is_aws || COMMON_CHECKSUMS.contains(&header)
    }

    async fn stat(&self, request: StatRequest<'_>) -> Result<Answer<ObjectInfo>, OriginError> {
        let trial = || Box::pin(self.withholds(request));
        let is_trial_due = request.was_withheld || self.expects_trial.load(Relaxed);
        let early_trial = OptionFuture::from(is_trial_due.then(trial));
        let (answer, early_outcome) = tokio::join!(self.head(request), early_trial);
        let mut info = match answer? {
            Answer::Found(info) => info,
            other => return Ok(other),
        };
        let is_guarded = Storage::of(&info.headers) != Storage::Plain;
        self.expects_trial.store(is_guarded, Relaxed);
        if is_guarded || request.was_withheld {
            info.is_withheld = match early_outcome {
                Some(outcome) => outcome?,
                None => trial().await?,
            };
        }
        Ok(Answer::Found(info))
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
        Ok(self.classify(response, false))
    }

    async fn list(
        &self,
        bucket: &str,
        prefix: &str,
        from: Resume<'_>,
    ) -> Result<Page, OriginError> {
        self.client.sdk.list(bucket, prefix, from).await
    }

    async fn has_bucket(&self, bucket: &str) -> Result<bool, OriginError> {
        let target = Target::new(bucket, "");
        let response = self
            .client
            .fetch_plain(Method::HEAD, &target, FORWARD_ATTEMPTS)
            .await?;
        Ok(matches!(response, S3Response::Accepted(_)))
    }

    async fn write(&self, request: RawRequest<'_>, payload: Payload) -> Result<Reply, OriginError> {
        let response = self.client.write(request, payload).await?;
        self.relay(response, WRITE_TIMEOUT)
    }

    async fn forward(&self, request: RawRequest<'_>) -> Result<Reply, OriginError> {
        let response = self
            .client
            .read(request, Pace::Client, FORWARD_ATTEMPTS)
            .await?;
        self.relay(response, READ_TIMEOUT)
    }

    async fn probe(&self) -> Result<(), OriginError> {
        self.client.probe().await
    }

    async fn check_access(&self, bucket: &str, prefix: &str) -> Result<(), OriginError> {
        let mut target = Target::new(bucket, "");
        if !bucket.is_empty() {
            target = target
                .with_parameter("list-type", "2")
                .with_parameter("max-keys", "1")
                .with_parameter("prefix", prefix);
        }
        match self.client.fetch_plain(Method::GET, &target, 1).await? {
            S3Response::Accepted(_) => Ok(()),
            S3Response::Error(error) => Err(self.client.refusal(*error).into_error()),
        }
    }
}
