//! The client's side of a request to another agent.

use std::time::{Duration, SystemTime};

use bytes::{Bytes, BytesMut};
use http::{Request, StatusCode};
use http_body_util::Full;
use hyper::body::Incoming;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::{
    client::legacy::{Client, connect::HttpConnector},
    rt::{TokioExecutor, TokioTimer},
};
use serde::de::DeserializeOwned;
use tokio::time::timeout;

use super::wire::{self, HEADER_BYTES, Kind, SIGNATURE, Seal};
use crate::{body, error::with_causes};

#[derive(Debug, thiserror::Error)]
pub enum PeerError {
    /// Avoid it.
    #[error("{0}")]
    Broken(String),
    /// It is well, and cannot do this.
    #[error("{0}")]
    Declined(String),
}

enum Transport {
    Plain(Client<HttpConnector, Full<Bytes>>),
    Tls(Client<HttpsConnector<HttpConnector>, Full<Bytes>>),
}

/// What it takes to talk to the agents of one group.
pub struct Link {
    pub key: String,
    pub certificate: Option<Vec<u8>>,
    transport: Transport,
}

impl Link {
    pub fn new(key: String, certificate: Option<Vec<u8>>) -> Result<Self, rustls::Error> {
        let (mut tcp, mut builder) = (HttpConnector::new(), Client::builder(TokioExecutor::new()));
        tcp.set_nodelay(true);
        tcp.enforce_http(false);
        builder
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(Duration::from_secs(15))
            .pool_max_idle_per_host(16);
        builder.http1_max_buf_size(128 << 10);
        let transport = match &certificate {
            None => Transport::Plain(builder.build(tcp)),
            Some(pem) => {
                let tls = HttpsConnectorBuilder::new()
                    .with_tls_config(datacache_common::pinned_tls::client_config(pem)?);
                Transport::Tls(builder.build(tls.https_only().enable_http1().wrap_connector(tcp)))
            }
        };
        Ok(Self {
            key,
            certificate,
            transport,
        })
    }

    /// `patience` is for the start of the answer, and then for each frame.
    pub async fn post(
        &self,
        address: &str,
        path: &str,
        json: Bytes,
        patience: Duration,
    ) -> Result<Answer, PeerError> {
        let scheme = if self.certificate.is_some() {
            "https"
        } else {
            "http"
        };
        let (signature, seal) = Seal::sign(&self.key, path, &json, SystemTime::now());
        let request = Request::post(format!("{scheme}://{address}{path}"))
            .header(SIGNATURE, signature)
            .body(Full::new(json));
        let request = request.map_err(|error| PeerError::Broken(error.to_string()))?;
        let sent = match &self.transport {
            Transport::Plain(client) => client.request(request),
            Transport::Tls(client) => client.request(request),
        };
        let answer = timeout(patience, sent)
            .await
            .map_err(|_| silent(patience))?;
        match answer.map_err(|error| PeerError::Broken(with_causes(&error)))? {
            answer if answer.status() == StatusCode::OK => Ok(Answer {
                body: answer.into_body(),
                input: Bytes::new(),
                seal,
                patience,
            }),
            answer if answer.status() == StatusCode::TOO_MANY_REQUESTS => {
                Err(PeerError::Declined("it is busy".into()))
            }
            answer => Err(PeerError::Broken(format!(
                "it answered {}",
                answer.status()
            ))),
        }
    }
}

fn silent(patience: Duration) -> PeerError {
    PeerError::Broken(format!("it was silent for {patience:?}"))
}

pub struct Answer {
    body: Incoming,
    input: Bytes,
    seal: Seal,
    patience: Duration,
}

impl Answer {
    /// The next verified frame that says anything, or `None` at the end. A peer can put that off with heartbeats, so the
    /// caller sets a limit of its own.
    pub async fn next(&mut self) -> Result<Option<(Kind, Bytes)>, PeerError> {
        loop {
            match timeout(self.patience, self.frame())
                .await
                .map_err(|_| silent(self.patience))??
            {
                Some((Kind::Heartbeat, _)) => {}
                Some((Kind::Error, why)) => {
                    return Err(PeerError::Declined(String::from_utf8_lossy(&why).into()));
                }
                frame => return Ok(frame),
            }
        }
    }

    pub async fn next_json<T: DeserializeOwned>(&mut self) -> Result<Option<T>, PeerError> {
        let parsed = self
            .next()
            .await?
            .map(|(_, json)| serde_json::from_slice(&json))
            .transpose();
        parsed.map_err(|error| PeerError::Broken(format!("its answer is not understood: {error}")))
    }

    async fn frame(&mut self) -> Result<Option<(Kind, Bytes)>, PeerError> {
        let damaged = || PeerError::Broken("its answer fails its checksum".into());
        let Some(header) = self.take(HEADER_BYTES).await? else {
            return Ok(None);
        };
        let payload = self
            .take(wire::payload_bytes(&header).ok_or_else(damaged)?)
            .await?
            .ok_or_else(damaged)?;
        Ok(Some((
            self.seal.open(&header, &payload).ok_or_else(damaged)?,
            payload,
        )))
    }

    async fn take(&mut self, bytes: usize) -> Result<Option<Bytes>, PeerError> {
        let mut gathered = BytesMut::new();
        while gathered.len() + self.input.len() < bytes {
            gathered.reserve(bytes - gathered.len());
            gathered.extend_from_slice(&self.input);
            let piece = body::next_piece(&mut self.body, self.patience).await;
            let Some(piece) = piece.map_err(|error| PeerError::Broken(with_causes(&error)))? else {
                return Ok(None);
            };
            self.input = piece;
        }
        let last = self.input.split_to(bytes - gathered.len());
        if gathered.is_empty() {
            return Ok(Some(last));
        }
        gathered.extend_from_slice(&last);
        Ok(Some(gathered.freeze()))
    }
}
