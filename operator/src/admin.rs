//! Requests to an agent's admin port.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use anyhow::{Context, bail};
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

/// This is longer than an agent takes to probe an origin that does not answer.
const REPORT_TIMEOUT: Duration = Duration::from_secs(5);
/// The time for all other requests is short, because a job's cancellation may be waiting behind
/// one.
const SHORT_TIMEOUT: Duration = Duration::from_secs(2);
/// The largest answer of the admin API that is read.
pub const MAX_ANSWER_BYTES: usize = 1 << 20;

/// Where the query port serves the query cache's figures.
pub const QUERY_STAT_PATH: &str = "/api/query_cache/stat";

/// Adds the query cache's figures to an agent's report. An agent knows nothing of the container
/// beside it, so whoever asks both puts their answers together.
pub fn with_query_stat(mut report: Report, stat: Option<QueryCacheStat>) -> Report {
    report.usage.query_cache = stat.map(|stat| QueryCacheUsage {
        capacity_bytes: stat.capacity,
        used_bytes: stat.usage,
        lookups: stat.lookup_count,
        hit_percent: percent(stat.hit_count, stat.lookup_count),
    });
    report
}

/// An answer whose status is not a success.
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

    /// Fetches an agent's report.
    pub async fn report(&self, agent: SocketAddr) -> anyhow::Result<Report> {
        let report = self.send(
            agent,
            Method::GET,
            "/api/report",
            Vec::new(),
            REPORT_TIMEOUT,
        );
        let (report, stat) = tokio::join!(report, self.query_stat(agent));
        Ok(with_query_stat(serde_json::from_slice(&report?)?, stat))
    }

    /// Fetches the figures of the query cache beside an agent, if there is one and it answers.
    async fn query_stat(&self, agent: SocketAddr) -> Option<QueryCacheStat> {
        if !self.has_queries {
            return None;
        }
        let address = SocketAddr::new(agent.ip(), QUERY_PORT);
        let answer = self.send(
            address,
            Method::GET,
            QUERY_STAT_PATH,
            Vec::new(),
            SHORT_TIMEOUT,
        );
        serde_json::from_slice(&answer.await.ok()?).ok()
    }

    /// Has an agent lead a warm-up run, or go on leading it, and returns how the run stands.
    pub async fn order_run(
        &self,
        agent: SocketAddr,
        run: &str,
        order: &WarmUpOrder,
    ) -> anyhow::Result<WarmUpProgress> {
        let path = format!("/api/warmups/{run}");
        let body = serde_json::to_vec(order)?;
        let answer = self
            .send(agent, Method::PUT, &path, body, SHORT_TIMEOUT)
            .await?;
        Ok(serde_json::from_slice(&answer)?)
    }

    /// Has an agent stop a warm-up run, and forget it.
    pub async fn end_run(&self, agent: SocketAddr, run: &str) -> anyhow::Result<()> {
        let path = format!("/api/warmups/{run}");
        self.send(agent, Method::DELETE, &path, Vec::new(), SHORT_TIMEOUT)
            .await?;
        Ok(())
    }

    async fn send(
        &self,
        agent: SocketAddr,
        method: Method,
        path: &str,
        body: Vec<u8>,
        time_allowed: Duration,
    ) -> anyhow::Result<Bytes> {
        let send = async {
            let stream = TcpStream::connect(agent).await?;
            let request = self.request(method, path, body)?;
            self.send_over(stream, request, MAX_ANSWER_BYTES).await
        };
        timeout(time_allowed, send)
            .await
            .context("no answer in time; does a NetworkPolicy block port 9001?")?
    }

    /// Builds a request that carries the admin token.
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

    /// Sends one request on a new connection to a pod. An answer that is no success is a
    /// [`Refusal`].
    pub async fn send_over(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin,
        mut request: Request<Bytes>,
        max_bytes: usize,
    ) -> anyhow::Result<Bytes> {
        request
            .headers_mut()
            .insert(header::HOST, HeaderValue::from_static("agent"));
        let Some(tls) = &self.tls else {
            return exchange(stream, request, max_bytes).await;
        };
        // The certificate is pinned, so the name plays no part.
        let stream = tls.connect("agent".try_into()?, stream).await?;
        exchange(stream, request, max_bytes).await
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
        .is_some_and(|value| value.as_bytes().starts_with(b"Bearer "));
    let exchange = async move {
        let response = sender.send_request(request.map(Full::new)).await?;
        let (head, body) = response.into_parts();
        let body = match Limited::new(body, max_bytes).collect().await {
            Ok(body) => body.to_bytes(),
            Err(error) => bail!(
                "its answer broke off, or has more than {} MiB: {error}",
                max_bytes >> 20
            ),
        };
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
    // The connection has to be polled too, and any failure of it shows in the answer.
    let (answer, _) = tokio::join!(exchange, connection);
    answer
}
