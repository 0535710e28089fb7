//! Reads objects with signed requests, checks their bytes, and times the reads.

use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use bytes::Bytes;
use datacache_common::signing::{Credentials, SignableBody, sign};
use datacache_crds::Keys;
use http_body_util::{BodyExt, Empty};
use hyper_util::{
    client::legacy::{self, connect::HttpConnector},
    rt::TokioExecutor,
};

const READ_TIMEOUT: Duration = Duration::from_secs(30);
const REGION: &str = "us-east-1";

/// An S3 client that keeps its connections, so that behind a Service a cold read and its warm
/// one reach the same agent.
pub struct Client {
    http: legacy::Client<HttpConnector, Empty<Bytes>>,
    credentials: Credentials,
}

/// How one read went.
pub struct Timing {
    pub elapsed: Duration,
    /// Where the agent says that the bytes came from. It is empty for a read from the origin.
    pub source: String,
}

impl Client {
    pub fn new(keys: &Keys) -> Self {
        let id = &keys.access_key_id;
        Self {
            http: legacy::Client::builder(TokioExecutor::new()).build_http(),
            credentials: Credentials::new(id, &keys.secret_access_key, None, None, "demo"),
        }
    }

    /// Reads `url`, and fails unless it holds exactly `expected`.
    pub async fn read(&self, url: &str, expected: &[u8]) -> anyhow::Result<Timing> {
        let mut request = http::Request::get(url).body(Empty::<Bytes>::new())?;
        let payload = SignableBody::UnsignedPayload;
        sign(&mut request, self.credentials.clone(), REGION, payload)?;

        let started = Instant::now();
        let exchange = async {
            let (head, body) = self.http.request(request).await?.into_parts();
            anyhow::Ok((head, body.collect().await?))
        };
        let (head, body) = tokio::time::timeout(READ_TIMEOUT, exchange)
            .await
            .with_context(|| format!("{url} did not answer"))??;
        let elapsed = started.elapsed();

        ensure!(
            body.to_bytes() == expected,
            "{url} answered {} with other bytes than the origin has",
            head.status
        );
        let source = match head.headers.get("x-datacache") {
            Some(source) => source.to_str()?.to_owned(),
            None => String::new(),
        };
        Ok(Timing { elapsed, source })
    }
}
