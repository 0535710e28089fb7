//! The agent's S3 port, as one query sees it. Every request is signed with the caller's keys, and
//! carries the query's id.

use std::{ops::Range, sync::Arc, time::Duration};

use anyhow::{Context, Result, anyhow, ensure};
use async_trait::async_trait;
use bytes::Bytes;
use datacache_common::{
    backoff::Backoff,
    pinned_tls,
    signing::{Credentials, SignableBody, sign},
    xml::ErrorDocument,
};
use datacache_crds::{BucketOrigin, Keys, Pem, admin::Profile};
use datacache_tables::{CatalogTable, File, KNOWN_LISTING_HEADER, Lake, Resume};
use http::{Method, Request, Response, StatusCode, Uri, header};
use http_body_util::{BodyExt, Empty, Limited};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::{
    client::legacy::{Client, connect::HttpConnector},
    rt::{TokioExecutor, TokioTimer},
};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use crate::failure::Failure;

const IN_QUERY: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');
const IN_PATH: &AsciiSet = &IN_QUERY.remove(b'/');
/// The limit on an answer that is not a range of an object.
const MAX_ANSWER_BYTES: usize = 8 << 20;
/// The limit on a table's description, which may have 100,000 partitions.
const MAX_TABLE_BYTES: usize = 32 << 20;
/// This is below the agent's own timeout, so that the agent never closes a connection that is about
/// to be used.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_ATTEMPTS: u32 = 3;
const BACKOFF: Backoff = Backoff {
    first: Duration::from_millis(100),
    longest: Duration::from_secs(1),
};

/// Checks the value of `--agent`, and returns it without a final slash.
pub fn parse_endpoint(text: &str) -> Result<String, &'static str> {
    let is_valid = |uri: Uri| {
        matches!(uri.scheme_str(), Some("http" | "https"))
            && uri.path_and_query().is_none_or(|path| path == "/")
    };
    if !text.parse().is_ok_and(is_valid) {
        return Err("must be http://HOST:PORT or https://HOST:PORT");
    }
    Ok(text.trim_end_matches('/').into())
}

/// The client that has sent a query, with the keys that its reads are signed with.
pub struct Caller {
    pub spec: datacache_crds::Client,
    pub keys: Keys,
    /// This is present if the keys are temporary ones of a pod.
    pub service_account: Option<String>,
}

impl Caller {
    pub fn may_read(&self, bucket: &str, key: &str) -> bool {
        self.spec.read.iter().any(|grant| grant.covers(bucket, key))
    }
}

/// A pool of connections to the agent's S3 port.
#[derive(Clone)]
pub struct Agent {
    url: Arc<str>,
    client: Client<HttpsConnector<HttpConnector>, Empty<Bytes>>,
}

impl Agent {
    pub fn new(url: &str, certificate: Option<Pem>) -> Result<Self> {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
        let tls =
            certificate.map_or_else(pinned_tls::trusting_nobody, pinned_tls::client_config)?;
        let connector = HttpsConnectorBuilder::new()
            .with_tls_config(tls)
            .https_or_http()
            .enable_http1()
            .wrap_connector(tcp);
        let client = Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(IDLE_TIMEOUT)
            .pool_max_idle_per_host(64)
            .build(connector);
        Ok(Self {
            url: url.into(),
            client,
        })
    }
}

/// The S3 client of one query.
#[derive(Clone)]
pub struct S3 {
    pub agent: Agent,
    pub caller: Arc<Caller>,
    pub origins: Arc<[BucketOrigin]>,
    pub query_id: Arc<str>,
    /// The value of `x-datacache-populate`.
    pub populate: &'static str,
}

impl S3 {
    pub fn with_populate(&self, populate: &'static str) -> Self {
        Self {
            populate,
            ..self.clone()
        }
    }

    /// Fetches what the agent has counted for this query.
    pub async fn profile(&self) -> Result<Profile> {
        let answer = self
            .send(Method::GET, "/?datacache-profile=", &[], MAX_ANSWER_BYTES)
            .await?;
        Ok(serde_json::from_slice(body_of(&answer, "the profile")?)?)
    }

    /// Has the agent ask the catalog of one of the spec's tables what that is now.
    pub async fn catalog_table(&self, name: &str) -> Result<CatalogTable> {
        let path = format!("/?datacache-table={}", utf8_percent_encode(name, IN_QUERY));
        let answer = self.send(Method::GET, &path, &[], MAX_TABLE_BYTES).await?;
        Ok(serde_json::from_slice(body_of(
            &answer,
            &format!("the table {name:?}"),
        )?)?)
    }

    /// Asks whether listing a prefix would give the pages that have this digest.
    pub async fn lists_the_same(&self, bucket: &str, prefix: &str, digest: &str) -> Result<bool> {
        let path = listing_path(bucket, &Resume::After("").query(prefix));
        let headers = [(KNOWN_LISTING_HEADER, digest)];
        let answer = self
            .send(Method::GET, &path, &headers, MAX_ANSWER_BYTES)
            .await?;
        Ok(answer.status() == StatusCode::NOT_MODIFIED)
    }

    fn signed(
        &self,
        method: &Method,
        path: &str,
        headers: &[(&str, &str)],
    ) -> Result<Request<Empty<Bytes>>> {
        let mut request = Request::builder()
            .method(method)
            .uri(format!("{}{path}", self.agent.url))
            .header("x-datacache-query", &*self.query_id)
            .header("x-datacache-populate", self.populate);
        for (name, value) in headers {
            request = request.header(*name, *value);
        }
        let mut request = request.body(Empty::new())?;
        let keys = &self.caller.keys;
        let credentials = Credentials::new(
            &keys.access_key_id,
            &keys.secret_access_key,
            self.caller
                .service_account
                .as_ref()
                .and(keys.session_token.clone()),
            None,
            "caller",
        );
        sign(
            &mut request,
            credentials,
            "us-east-1",
            SignableBody::UnsignedPayload,
        )?;
        Ok(request)
    }

    /// Sends a request, and tries again if the agent breaks off its answer. The agent retries the
    /// origin itself, and the query's timeout bounds the wait.
    async fn send(
        &self,
        method: Method,
        path: &str,
        headers: &[(&str, &str)],
        max_bytes: usize,
    ) -> Result<Response<Bytes>> {
        let mut attempt = 1;
        loop {
            match self.send_once(&method, path, headers, max_bytes).await {
                Ok(answer) => return Ok(answer),
                Err(_) if attempt < MAX_ATTEMPTS => {
                    tokio::time::sleep(BACKOFF.after(attempt)).await
                }
                Err(error) => {
                    let message = format!("cannot read from the agent: {error:#}");
                    return Err(Failure::new(StatusCode::BAD_GATEWAY, message).into());
                }
            }
            attempt += 1;
        }
    }

    async fn send_once(
        &self,
        method: &Method,
        path: &str,
        headers: &[(&str, &str)],
        max_bytes: usize,
    ) -> Result<Response<Bytes>> {
        let request = self.signed(method, path, headers)?;
        let (head, body) = self.agent.client.request(request).await?.into_parts();
        let body = Limited::new(body, max_bytes)
            .collect()
            .await
            .map_err(|error| anyhow!(error))?;
        Ok(Response::from_parts(head, body.to_bytes()))
    }

    /// Reads a range, and fails if the file is no longer the one that was listed.
    pub async fn range(&self, file: &File, range: Range<u64>) -> Result<Bytes, Failure> {
        let changed = || {
            Failure::new(
                Failure::CHANGED,
                format_args!("{file} was replaced or removed while the query ran"),
            )
        };
        self.read(file, range).await?.ok_or_else(changed)
    }
}

fn listing_path(bucket: &str, query: &[(&str, &str)]) -> String {
    let query: Vec<_> = query
        .iter()
        .map(|(name, value)| format!("{name}={}", utf8_percent_encode(value, IN_QUERY)))
        .collect();
    format!(
        "/{}?{}",
        utf8_percent_encode(bucket, IN_QUERY),
        query.join("&")
    )
}

fn path_of(bucket: &str, key: &str) -> String {
    format!(
        "/{}/{}",
        utf8_percent_encode(bucket, IN_QUERY),
        utf8_percent_encode(key, IN_PATH)
    )
}

/// Returns the body of a successful answer. Any other becomes a failure that names `what` was read.
fn body_of<'a>(answer: &'a Response<Bytes>, what: &str) -> Result<&'a Bytes, Failure> {
    let status = match answer.status() {
        status if status.is_success() => return Ok(answer.body()),
        StatusCode::FORBIDDEN => StatusCode::FORBIDDEN,
        StatusCode::NOT_FOUND => StatusCode::UNPROCESSABLE_ENTITY,
        _ => StatusCode::BAD_GATEWAY,
    };
    let ErrorDocument { code, message } = ErrorDocument::parse(answer.body()).unwrap_or_default();
    Err(Failure::new(
        status,
        format_args!(
            "cannot read {what}: the agent answered {} {code} {message}",
            answer.status().as_u16()
        ),
    ))
}

#[async_trait]
impl Lake for S3 {
    fn key_of<'a>(&self, bucket: &str, url: &'a str) -> Option<&'a str> {
        let own = self.origins.iter().find(|own| own.bucket == bucket)?;
        own.key_of(url)
    }

    async fn list_page(&self, bucket: &str, prefix: &str, query: &[(&str, &str)]) -> Result<Bytes> {
        let path = listing_path(bucket, query);
        let answer = self.send(Method::GET, &path, &[], MAX_ANSWER_BYTES).await?;
        Ok(body_of(&answer, &format!("s3://{bucket}/{prefix}"))?.clone())
    }

    async fn stat(&self, bucket: &str, key: &str) -> Result<Option<File>> {
        let answer = self
            .send(Method::HEAD, &path_of(bucket, key), &[], 0)
            .await?;
        if answer.status() == StatusCode::NOT_FOUND {
            return Ok(None);
        }
        body_of(&answer, &format!("s3://{bucket}/{key}"))?;
        let value = |name| answer.headers().get(name)?.to_str().ok();
        let size = value(header::CONTENT_LENGTH)
            .and_then(|length| length.parse().ok())
            .context("an object has no size")?;
        Ok(Some(File {
            bucket: bucket.into(),
            key: key.into(),
            size,
            etag: value(header::ETAG).map(Into::into),
        }))
    }

    async fn read(&self, file: &File, range: Range<u64>) -> Result<Option<Bytes>> {
        ensure!(
            range.start <= range.end && range.end <= file.size,
            "{file} points outside itself"
        );
        if range.is_empty() {
            return Ok(Some(Bytes::new()));
        }
        let span = format!("{}-{}", range.start, range.end - 1);
        let length = (range.end - range.start) as usize;
        let wanted = format!("bytes={span}");
        let mut headers = vec![("range", &*wanted)];
        if let Some(etag) = &file.etag {
            headers.push(("if-match", etag));
        }
        let answer = self
            .send(
                Method::GET,
                &path_of(&file.bucket, &file.key),
                &headers,
                length.max(MAX_ANSWER_BYTES),
            )
            .await?;
        if matches!(
            answer.status(),
            StatusCode::NOT_FOUND
                | StatusCode::PRECONDITION_FAILED
                | StatusCode::RANGE_NOT_SATISFIABLE
        ) {
            return Ok(None);
        }
        let bytes = body_of(&answer, &file.to_string())?;
        let is_exact = answer
            .headers()
            .get(header::CONTENT_RANGE)
            .is_some_and(|given| *given == format!("bytes {span}/{}", file.size));
        Ok((is_exact && bytes.len() == length).then(|| bytes.clone()))
    }
}
