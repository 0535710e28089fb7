//! HTTP to an origin: its connections, its proxy and whom it trusts.

mod connector;
mod dial;
mod proxy;

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use connector::Connector;
use datacache_crds::{Manifest, OriginKind, OriginSecrets};
use http::{HeaderValue, Request, Response, StatusCode, Uri, header, uri::Scheme};
use hyper::body::Incoming;
use hyper_util::{
    client::legacy::Client,
    rt::{TokioExecutor, TokioTimer},
};
use proxy::Proxy;
use tokio::time::timeout;
use tower_service::Service;

use super::{OriginError, Pace, READ_TIMEOUT};
use crate::{body::Body, causes::with_causes};

/// How long the origin may be silent during a write. Copies and completions of large objects take
/// minutes.
pub const WRITE_TIMEOUT: Duration = Duration::from_secs(600);
/// S3 closes an idle connection after 20 seconds.
const POOL_IDLE_TIMEOUT: Duration = Duration::from_secs(15);
const USER_AGENT: &str = concat!("datacache/", env!("CARGO_PKG_VERSION"));

/// How the agent gets to an origin of any kind, and logs in.
#[derive(Clone, Default, PartialEq)]
pub struct Access {
    /// Where the origin's settings stand in the spec, for messages.
    pub field: String,
    pub is_plain: bool,
    pub proxy: Option<String>,
    pub secrets: OriginSecrets,
    pub hedges: bool,
}

impl Access {
    pub fn of(manifest: &Manifest, field: String, kind: OriginKind<'_>) -> Self {
        let web = kind.web_access();
        Self {
            is_plain: web.endpoint.is_some_and(|url| url.starts_with("http://")),
            proxy: web.proxy.map(Into::into),
            secrets: manifest.origin_secrets(&field, kind),
            hedges: manifest.cache.spec.prefetch.enabled,
            field,
        }
    }
}

/// The connections to one origin.
pub struct Http {
    connector: Connector,
    /// Each `Pace` has a pool of its own, and is the index of it.
    pools: [Client<Connector, Body>; 2],
    proxy: Option<Proxy>,
}

impl Http {
    pub fn new(access: &Access) -> anyhow::Result<Self> {
        let proxy = Proxy::of(access)?;
        let connector = Connector::new(access, proxy.clone())?;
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
            connector,
            pools,
            proxy,
        })
    }

    /// Opens a connection, and sends nothing on it.
    pub async fn connect(&self, url: Uri) -> Result<(), OriginError> {
        match self.connector.clone().call(url).await {
            Ok(_) => Ok(()),
            Err(error) => Err(OriginError::Unavailable(with_causes(&*error))),
        }
    }

    /// Returns the proxy, if it reads the requests to `url` itself.
    fn reading_proxy(&self, url: &Uri) -> Option<&Proxy> {
        let is_plain = url.scheme() == Some(&Scheme::HTTP);
        self.proxy.as_ref().filter(|_| is_plain)
    }

    /// Waits for the start of the response, for as long as the request's body keeps moving.
    pub async fn send(
        &self,
        mut request: Request<Body>,
        pace: Pace,
        sent_bytes: &AtomicU64,
    ) -> Result<Response<Incoming>, OriginError> {
        let is_read = request.method().is_safe();
        let proxy = self.reading_proxy(request.uri());
        let headers = request.headers_mut();
        headers.insert(header::USER_AGENT, HeaderValue::from_static(USER_AGENT));
        if let Some(proxy) = proxy {
            // A proxy's own cache would make answers older than `maxStaleness` allows.
            if is_read {
                headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-cache"));
            }
            if let Some(authorization) = &proxy.authorization {
                headers.insert(header::PROXY_AUTHORIZATION, authorization.clone());
            }
        }
        let limit = if is_read { READ_TIMEOUT } else { WRITE_TIMEOUT };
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

    /// Returns the error for an answer that is the proxy's own. Its page may quote the request,
    /// with the login and the signature, so no client gets to see it. `is_foreign` says that the
    /// answer has a body, and that is not the store's.
    pub fn proxy_refusal(
        &self,
        url: &Uri,
        status: StatusCode,
        is_foreign: bool,
    ) -> Option<OriginError> {
        let field = &self.reading_proxy(url)?.field;
        if status == StatusCode::PROXY_AUTHENTICATION_REQUIRED {
            let cause = format!("the proxy asks for a login; check {field}.proxySecret");
            return Some(OriginError::Misconfigured(cause));
        }
        let cause = format!("the proxy answered {status}; check {field}.proxy");
        is_foreign.then_some(OriginError::Unavailable(cause))
    }
}
