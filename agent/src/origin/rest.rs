//! What the clients of Azure and of Google Cloud Storage share: sending a request, and reading its
//! answer or its error.
//!
//! Invariant: a store's own message is never passed on, because it may quote a signature.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::Context;
use datacache_common::xml::{self, ErrorDocument};
use futures::{StreamExt, TryStreamExt};
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode, Uri, header};
use hyper::body::Incoming;
use object_store::{Certificate, ClientOptions, CredentialProvider, RetryConfig};
use parking_lot::Mutex;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use roxmltree::Document;
use tokio::time::timeout;

use super::{
    OriginError, Pace, READ_TIMEOUT,
    net::{Access, Http},
    store::{Content, Opened, STORED_HEADERS, StoreError, StoreResult, Stored},
};
use crate::{
    body, headers,
    s3::{
        Code,
        range::parse_content_range,
        target::{encode_path, encode_query},
    },
};

const MAX_ERROR_BYTES: usize = 64 << 10;
const MAX_DOCUMENT_BYTES: usize = 16 << 20;
/// This leaves room for a SAS, which the library adds without a check.
const MAX_URL_BYTES: usize = 32 << 10;
const MAX_XML_NODES: u32 = 200_000;
const TOKEN_TIMEOUT: Duration = Duration::from_secs(10);
/// With status 403, these codes are about who the agent is, and not about what it may do.
const CREDENTIAL_CODES: [&str; 4] = [
    "AuthenticationFailed",
    "AuthorizationFailure",
    "InvalidSecurity",
    "SignatureDoesNotMatch",
];

/// A request before it is signed.
pub struct Call {
    pub head: Request<()>,
    pub content: Option<Content>,
    pub pace: Pace,
}

impl Call {
    pub fn header(mut self, name: &'static str, value: impl ToString) -> Self {
        let value = value
            .to_string()
            .try_into()
            .expect("the value is encoded, or checked");
        self.head.headers_mut().insert(name, value);
        self
    }

    pub fn headers(mut self, headers: HeaderMap) -> Self {
        self.head.headers_mut().extend(headers);
        self
    }

    pub fn content(self, content: Content) -> Self {
        let mut call = self.header("content-length", content.length);
        call.content = Some(content).filter(|content| content.length > 0);
        call
    }
}

/// The connections to one container or bucket.
pub struct Rest {
    /// This is the URL of the container or the bucket, without a slash at its end.
    pub url: String,
    http: Http,
    field: String,
    /// What has kept the store from taking the agent's requests, until one succeeds.
    standing_problem: Mutex<Option<StoreError>>,
}

impl Rest {
    pub fn new(url: String, access: &Access) -> anyhow::Result<Self> {
        url.parse::<Uri>()
            .context(format!("{}.endpoint", access.field))?;
        Ok(Self {
            url,
            http: Http::new(access)?,
            field: access.field.clone(),
            standing_problem: Mutex::default(),
        })
    }

    pub fn url_of(&self, key: &str) -> String {
        match key {
            "" => self.url.clone(),
            key => format!("{}/{}", self.url, encode_path(key)),
        }
    }

    /// Begins a request for `key`, or for the bucket. Parameters without a value are left out.
    pub fn call(&self, method: Method, key: &str, query: &[(&str, &str)]) -> StoreResult<Call> {
        let mut url = self.url_of(key);
        for (index, (name, value)) in query.iter().filter(|(_, it)| !it.is_empty()).enumerate() {
            url.extend([
                if index == 0 { "?" } else { "&" },
                name,
                "=",
                &encode_query(value),
            ]);
        }
        self.call_url(method, &url)
    }

    pub fn call_url(&self, method: Method, url: &str) -> StoreResult<Call> {
        let head = Request::builder().method(method).uri(url).body(());
        let head = head.ok().filter(|_| url.len() <= MAX_URL_BYTES);
        Ok(Call {
            head: head.ok_or_else(|| Code::InvalidURI.because("The URL is too long."))?,
            content: None,
            pace: Pace::Client,
        })
    }

    /// Returns a successful answer, whose body is still to come.
    pub async fn send(&self, call: Call) -> StoreResult<Response<Incoming>> {
        let sent_bytes = Arc::new(AtomicU64::new(0));
        let counter = sent_bytes.clone();
        let body = call.content.map_or_else(body::empty, |content| {
            body::streamed(content.pieces.inspect_ok(move |piece| {
                counter.fetch_add(piece.len() as u64, Relaxed);
            }))
        });
        let url = call.head.uri().clone();
        let response = self
            .http
            .send(call.head.map(|()| body), call.pace, &sent_bytes)
            .await?;
        if response.status().is_success() {
            *self.standing_problem.lock() = None;
            return Ok(response);
        }
        let (head, body) = response.into_parts();
        let xml = collect(body, MAX_ERROR_BYTES).await.unwrap_or_default();
        let code = match headers::text(&head.headers, "x-ms-error-code") {
            Some(code) => code.to_owned(),
            None => ErrorDocument::parse(&xml).unwrap_or_default().code,
        };
        let is_foreign = code.is_empty() && !xml.is_empty();
        let error = match self.http.proxy_refusal(&url, head.status, is_foreign) {
            Some(refusal) => refusal.into(),
            None => self.translate(head.status, &code),
        };
        let is_lasting = matches!(error, StoreError::Failed(OriginError::Misconfigured(_)));
        if is_lasting || error.is(Code::NoSuchBucket) {
            *self.standing_problem.lock() = Some(error.clone());
        }
        Err(error)
    }

    /// Turns a store's error into the one of S3's that clients act on in the same way.
    fn translate(&self, status: StatusCode, code: &str) -> StoreError {
        let answer = format!("answered {} {code:.64}", status.as_u16());
        let s3_code = match (status.as_u16(), code) {
            (401, _) => return OriginError::refused_credentials(&self.field).into(),
            (403, _) if CREDENTIAL_CODES.contains(&code) => {
                return OriginError::refused_credentials(&self.field).into();
            }
            (429 | 503, _) => return OriginError::Throttled.into(),
            (501, _) => Code::NotImplemented,
            // The last comes of another writer's commit to the same blob.
            (408 | 500.., _) | (_, "InvalidBlockList") => {
                return OriginError::Unavailable(format!("it {answer}")).into();
            }
            (_, "BlobAlreadyExists") | (304, _) => Code::PreconditionFailed,
            (_, "BlobArchived" | "BlobBeingRehydrated") => Code::InvalidObjectState,
            (_, "ContainerNotFound" | "NoSuchBucket") => Code::NoSuchBucket,
            (403, _) => Code::AccessDenied,
            (404, _) => Code::NoSuchKey,
            (409, _) => Code::OperationAborted,
            (412, _) => Code::PreconditionFailed,
            (413, _) => Code::EntityTooLarge,
            (416, _) => Code::InvalidRange,
            _ => Code::InvalidRequest,
        };
        s3_code
            .because(format!("The origin {}.", answer.trim_end()))
            .into()
    }

    pub async fn probe(&self) -> StoreResult<()> {
        self.http
            .connect(self.url.parse().unwrap_or_default())
            .await?;
        self.standing_problem.lock().clone().map_or(Ok(()), Err)
    }

    /// Returns a key or a token. The library keeps it, and renews it in time.
    pub async fn credential<T>(
        &self,
        provider: &dyn CredentialProvider<Credential = T>,
    ) -> StoreResult<Arc<T>> {
        let cause = match timeout(TOKEN_TIMEOUT, provider.get_credential()).await {
            Ok(Ok(credential)) => return Ok(credential),
            Ok(Err(error)) => error.to_string(),
            Err(_) => format!("no answer within {} s", TOKEN_TIMEOUT.as_secs()),
        };
        let field = &self.field;
        Err(OriginError::Unavailable(format!(
            "the agent gets no credentials; set {field}.credentialsSecret, \
             or check the pods' workload identity: {cause:.300}"
        ))
        .into())
    }
}

/// Returns how `object_store` gets its tokens: with the origin's proxy and authorities, except from
/// the node's own metadata server.
pub fn token_options(access: &Access) -> anyhow::Result<(ClientOptions, RetryConfig)> {
    let mut options = ClientOptions::new();
    if let Some(Ok(pem)) = &access.secrets.authorities {
        for certificate in Certificate::from_pem_bundle(pem)? {
            options = options.with_root_certificate(certificate);
        }
    }
    if let Some(proxy) = &access.proxy {
        let mut url = proxy.clone();
        if let Some(Ok(login)) = &access.secrets.proxy_login {
            let encode = |text| utf8_percent_encode(text, NON_ALPHANUMERIC);
            let login = format!("//{}:{}@", encode(&login.username), encode(&login.password));
            url = url.replacen("//", &login, 1);
        }
        options = options
            .with_proxy_url(url)
            .with_proxy_excludes("169.254.169.254,metadata.google.internal");
    }
    let retries = RetryConfig {
        max_retries: 2,
        ..RetryConfig::default()
    };
    Ok((options, retries))
}

async fn collect(mut body: Incoming, most_bytes: usize) -> Result<Vec<u8>, OriginError> {
    let mut bytes = Vec::new();
    while let Some(piece) = body::next_piece(&mut body, READ_TIMEOUT)
        .await
        .map_err(OriginError::broke_off)?
    {
        bytes.extend_from_slice(&piece);
        if bytes.len() > most_bytes {
            return Err(OriginError::broke_off("it is too long"));
        }
    }
    Ok(bytes)
}

pub fn malformed() -> StoreError {
    let cause = "its answer is not one of this kind of store's; check the endpoint";
    OriginError::Misconfigured(cause.into()).into()
}

/// Reads an answer that is XML with this root.
pub async fn parse<T>(
    response: Response<Incoming>,
    root: &str,
    read: impl FnOnce(&Document<'_>) -> Option<T>,
) -> StoreResult<T> {
    let xml = collect(response.into_body(), MAX_DOCUMENT_BYTES).await?;
    let document = xml::parse(&xml, MAX_XML_NODES).ok_or_else(malformed)?;
    let is_right = document.root_element().tag_name().name() == root;
    read(&document).filter(|_| is_right).ok_or_else(malformed)
}

/// Describes the object in the answer to a GET or HEAD. `metadata` gives S3's name for a header
/// that holds a user's own entry.
pub fn open(
    response: Response<Incoming>,
    etag: Option<String>,
    metadata: fn(&str) -> Option<String>,
) -> StoreResult<Opened> {
    let (head, body) = response.into_parts();
    let text = |name| headers::text(&head.headers, name);
    let place = match head.headers.get(header::CONTENT_RANGE) {
        Some(range) => parse_content_range(range).map(|(range, size)| (range.start, size)),
        None => text("content-length").and_then(|length| Some((0, length.parse().ok()?))),
    };
    let (start, size) = place.ok_or_else(malformed)?;
    let modified = text("last-modified").and_then(|date| httpdate::parse_http_date(date).ok());
    let mut attributes = HeaderMap::<HeaderValue>::new();
    for (name, value) in &head.headers {
        if STORED_HEADERS.contains(&name.as_str()) {
            attributes.insert(name, value.clone());
        } else if let Some(Ok(name)) = metadata(name.as_str()).map(http::HeaderName::try_from) {
            attributes.insert(name, value.clone());
        }
    }
    let stored = Stored {
        etag: etag.ok_or_else(malformed)?,
        size,
        modified: modified.ok_or_else(malformed)?,
        attributes,
    };
    let bytes = body::pieces(body, READ_TIMEOUT).boxed();
    Ok(Opened {
        stored,
        start,
        bytes,
    })
}
