//! Requests to an agent's admin port.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use anyhow::{Context, anyhow, bail};
use bytes::Bytes;
use datacache_crds::{
    Pem, Report,
    admin::{WarmUpOrder, WarmUpProgress},
    pinned_tls,
};
use http::{Method, Request, StatusCode, header};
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
const MAX_ANSWER_BYTES: usize = 1 << 20;

#[derive(Debug, thiserror::Error)]
#[error("it answered {status}: {why}")]
pub struct Refusal {
    pub status: StatusCode,
    why: String,
}

/// What it takes to talk to one cache's agents.
pub struct AdminClient {
    token: String,
    tls: Option<TlsConnector>,
}

impl AdminClient {
    pub fn new(token: &str, certificate: Option<Pem>) -> anyhow::Result<Self> {
        let tls = certificate.map(pinned_tls::client_config).transpose().context("spec.tls.secret")?;
        Ok(Self { token: token.to_owned(), tls: tls.map(|config| Arc::new(config).into()) })
    }

    pub async fn report(&self, agent: SocketAddr) -> anyhow::Result<Report> {
        Ok(serde_json::from_slice(&self.send(agent, Method::GET, "/api/report", Vec::new(), REPORT_LIMIT).await?)?)
    }

    pub async fn lead(&self, agent: SocketAddr, run: &str, order: &WarmUpOrder) -> anyhow::Result<WarmUpProgress> {
        let (path, json) = (format!("/api/warmups/{run}"), serde_json::to_vec(order)?);
        Ok(serde_json::from_slice(&self.send(agent, Method::PUT, &path, json, WARM_UP_LIMIT).await?)?)
    }

    pub async fn end(&self, agent: SocketAddr, run: &str) -> anyhow::Result<()> {
        self.send(agent, Method::DELETE, &format!("/api/warmups/{run}"), Vec::new(), WARM_UP_LIMIT).await.map(drop)
    }

    async fn send(
        &self,
        agent: SocketAddr,
        method: Method,
        path: &str,
        body: Vec<u8>,
        limit: Duration,
    ) -> anyhow::Result<Bytes> {
        let send = async { self.send_over(TcpStream::connect(agent).await?, method, path, body).await };
        timeout(limit, send).await.context("no answer in time; does a NetworkPolicy block port 9001?")?
    }

    /// One request, on a new connection to an agent. An answer that is no success is a [`Refusal`].
    pub async fn send_over(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin,
        method: Method,
        path: &str,
        body: Vec<u8>,
    ) -> anyhow::Result<Bytes> {
        let request = Request::builder().method(method).uri(path).header(header::HOST, "agent");
        let request = request.header(header::AUTHORIZATION, format!("Bearer {}", self.token)).body(Full::from(body))?;
        match &self.tls {
            // The certificate is pinned, so the name plays no part.
            Some(tls) => exchange(tls.connect("agent".try_into()?, stream).await?, request).await,
            None => exchange(stream, request).await,
        }
    }
}

async fn exchange(stream: impl AsyncRead + AsyncWrite + Unpin, request: Request<Full<Bytes>>) -> anyhow::Result<Bytes> {
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    let exchange = async move {
        let (head, body) = sender.send_request(request).await?.into_parts();
        let body = Limited::new(body, MAX_ANSWER_BYTES).collect().await.map_err(|error| anyhow!(error))?.to_bytes();
        match head.status {
            status if status.is_success() => Ok(body),
            StatusCode::UNAUTHORIZED => bail!("it refuses the admin token; if that was replaced, restart the pod"),
            status => bail!(Refusal { status, why: String::from_utf8_lossy(&body).trim().into() }),
        }
    };
    tokio::join!(exchange, connection).0
}
