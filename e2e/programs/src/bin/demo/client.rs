//! Signed, timed reads.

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

const LIMIT: Duration = Duration::from_secs(30);

pub type Client = legacy::Client<HttpConnector, Empty<Bytes>>;

/// It keeps its connections, so behind a Service a cold read and its warm one reach the same agent.
pub fn new() -> Client {
    legacy::Client::builder(TokioExecutor::new()).build_http()
}

/// How long it takes to read `url`, and where the agent says that it came from. It fails on any byte but `expected`.
pub async fn read(
    client: &Client,
    url: &str,
    keys: &Keys,
    expected: &[u8],
) -> anyhow::Result<(Duration, String)> {
    let credentials = Credentials::new(
        &keys.access_key_id,
        &keys.secret_access_key,
        None,
        None,
        "demo",
    );
    let mut request = http::Request::get(url).body(Empty::<Bytes>::new())?;
    sign(
        &mut request,
        credentials,
        "us-east-1",
        SignableBody::UnsignedPayload,
    )?;

    let start = Instant::now();
    let exchange = async {
        let (head, body) = client.request(request).await?.into_parts();
        anyhow::Ok((head, body.collect().await?))
    };
    let (head, body) = tokio::time::timeout(LIMIT, exchange)
        .await
        .with_context(|| format!("{url} did not answer"))??;
    let elapsed = start.elapsed();
    ensure!(
        body.to_bytes() == expected,
        "{url} answered {} with other bytes than the origin has",
        head.status
    );
    Ok((
        elapsed,
        head.headers
            .get("x-datacache")
            .map_or(Ok(""), |source| source.to_str())?
            .to_owned(),
    ))
}
