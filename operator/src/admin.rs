//! Requests to an agent's admin port.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use anyhow::{Context, anyhow, bail};
use bytes::Bytes;
use datacache_common::pinned_tls;
use datacache_crds::{
    Pem, QUERY_PORT, QueryCacheUsage, Report,
    admin::{QueryCacheStat, WarmUpOrder, WarmUpProgress},
    percent,
};
use http::{HeaderValue, Method, Request, StatusCode, header};
use http_body_util::{BodyExt, Full, Limited};
use hyper_util::rt::TokioIo;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
    time::timeout,
};
use tokio_rustls::TlsConnector;

/// Above the time that an agent takes to probe an origin that does not answer.
const REPORT_LIMIT: Duration = Duration::from_secs(5);
/// Short, as a cancellation may be waiting behind it.
const WARM_UP_LIMIT: Duration = Duration::from_secs(2);
pub const MAX_ANSWER_BYTES: usize = 1 << 20;

pub const STAT_PATH: &str = "/api/query_cache/stat";

/// An agent knows nothing of the container beside it, so whoever asks both puts their answers together.
pub fn with_stat(mut report: Report, stat: Option<QueryCacheStat>) -> Report {
    report.usage.query_cache = stat.map(|it| QueryCacheUsage {
        capacity_bytes: it.capacity,
        used_bytes: it.usage,
        lookups: it.lookup_count,
        hit_percent: percent(it.hit_count, it.lookup_count),
    });
    report
}

#[derive(Debug, thiserror::Error)]
#[error("it answered {status}: {why}")]
pub struct Refusal {
    pub status: StatusCode,
    pub why: String,
}

/// What it takes to talk to one cache's agents.
pub struct AdminClient {
    token: String,
    tls: Option<TlsConnector>,
    /// Whether a report should have the query cache's usage too.
    pub has_queries: bool,
}

impl AdminClient {
    pub fn new(token: &str, certificate: Option<Pem>) -> anyhow::Result<Self> {
        let tls = certificate
            .map(pinned_tls::client_config)
            .transpose()
            .context("spec.tls.secret")?;
        Ok(Self {
            token: token.to_owned(),
            tls: tls.map(|config| Arc::new(config).into()),
            has_queries: false,
        })
    }

    pub async fn report(&self, agent: SocketAddr) -> anyhow::Result<Report> {
        let stat = async {
            let port = self
                .has_queries
                .then_some((agent.ip(), QUERY_PORT).into())?;
            serde_json::from_slice(
                &self
                    .send(port, Method::GET, STAT_PATH, Vec::new(), WARM_UP_LIMIT)
                    .await
                    .ok()?,
            )
            .ok()
        };
        let (report, stat) = tokio::join!(
            self.send(agent, Method::GET, "/api/report", Vec::new(), REPORT_LIMIT),
            stat
        );
        Ok(with_stat(serde_json::from_slice(&report?)?, stat))
    }

    pub async fn lead(
        &self,
        agent: SocketAddr,
        run: &str,
        order: &WarmUpOrder,
    ) -> anyhow::Result<WarmUpProgress> {
        let (path, json) = (format!("/api/warmups/{run}"), serde_json::to_vec(order)?);
        Ok(serde_json::from_slice(
            &self
                .send(agent, Method::PUT, &path, json, WARM_UP_LIMIT)
                .await?,
        )?)
    }

    pub async fn end(&self, agent: SocketAddr, run: &str) -> anyhow::Result<()> {
        self.send(
            agent,
            Method::DELETE,
            &format!("/api/warmups/{run}"),
            Vec::new(),
            WARM_UP_LIMIT,
        )
        .await
        .map(drop)
    }

    async fn send(
        &self,
        agent: SocketAddr,
        method: Method,
        path: &str,
        body: Vec<u8>,
        limit: Duration,
    ) -> anyhow::Result<Bytes> {
        let send = async {
            self.send_over(
                TcpStream::connect(agent).await?,
                self.request(method, path, body)?,
                MAX_ANSWER_BYTES,
            )
            .await
        };
        timeout(limit, send)
            .await
            .context("no answer in time; does a NetworkPolicy block port 9001?")?
    }

    /// A request that carries the admin token.
    pub fn request(
        &self,
        method: Method,
        path: &str,
        body: Vec<u8>,
    ) -> http::Result<Request<Bytes>> {
        Request::builder()
            .method(method)
            .uri(path)
            .header(header::AUTHORIZATION, format!("Bearer {}", self.token))
            .body(body.into())
    }

    /// One request, on a new connection to a pod. An answer that is no success is a [`Refusal`].
    pub async fn send_over(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin,
        mut request: Request<Bytes>,
        max_bytes: usize,
    ) -> anyhow::Result<Bytes> {
        request
            .headers_mut()
            .insert(header::HOST, HeaderValue::from_static("agent"));
        match &self.tls {
            // The certificate is pinned, so the name plays no part.
            Some(tls) => {
                exchange(
                    tls.connect("agent".try_into()?, stream).await?,
                    request,
                    max_bytes,
                )
                .await
            }
            None => exchange(stream, request, max_bytes).await,
        }
    }
}

async fn exchange(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    request: Request<Bytes>,
    max_bytes: usize,
) -> anyhow::Result<Bytes> {
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    let has_token = request
        .headers()
        .get(header::AUTHORIZATION)
        .is_some_and(|it| it.as_bytes().starts_with(b"Bearer "));
    let exchange = async move {
        let (head, body) = sender
            .send_request(request.map(Full::new))
            .await?
            .into_parts();
        let body = Limited::new(body, max_bytes)
            .collect()
            .await
            .map_err(|error| {
                anyhow!(
                    "its answer broke off, or has more than {} MiB: {error}",
                    max_bytes >> 20
                )
            })?
            .to_bytes();
        match head.status {
            status if status.is_success() => Ok(body),
            StatusCode::UNAUTHORIZED if has_token => {
                bail!("it refuses the admin token; if that was replaced, restart the pod")
            }
            status => bail!(Refusal {
                status,
                why: String::from_utf8_lossy(&body).trim().into()
            }),
        }
    };
    tokio::join!(exchange, connection).0
}
