//! One client connection, from its handshake to its close.

use std::{
    convert::Infallible,
    error::Error,
    io,
    net::{IpAddr, SocketAddr},
    pin::pin,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    time::Duration,
};

use axum::Router;
use datacache_common::listen::Schemes;
use futures::{FutureExt, future};
use http::{
    HeaderValue, Request,
    header::{CONNECTION, EXPECT},
};
use http_body::Body;
use http_body_util::{BodyExt, Either};
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::{
    io::AsyncWriteExt,
    net::TcpStream,
    time::{sleep, timeout},
};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tower_service::Service;

use super::{
    batch,
    direct::{self, Ending},
    watchdog::{Activity, HEAD_TIMEOUT, Stream, Watched},
};
use crate::{agent::Agent, body::Reply, causes::with_causes, s3::Code};

/// This bounds a request's head, and what is queued for a client that reads slowly.
const BUFFER_BYTES: usize = 48 << 10;
/// The kernel may hold this much unsent for a client. Bytes that wait there leave the processor's
/// cache before they are read.
#[cfg(target_os = "linux")]
const UNSENT_BYTES: u32 = 128 << 10;
/// Input is read for this long before a close. Closing with unread input resets the connection, and
/// the client would lose the error that it was just sent.
const LINGER: Duration = Duration::from_secs(2);

/// What a connection is served with.
#[derive(Clone)]
pub enum Port {
    /// It has the address that the connection comes from.
    S3(Option<IpAddr>),
    /// The routes, and where the connection comes from.
    Admin(Router, Option<SocketAddr>),
    /// The port already has its limit of connections.
    Full { limit: usize },
}

impl Port {
    pub fn for_sender(&self, sender: SocketAddr) -> Self {
        match self {
            Self::S3(_) => Self::S3(Some(sender.ip().to_canonical())),
            Self::Admin(router, _) => Self::Admin(router.clone(), Some(sender)),
            other => other.clone(),
        }
    }
}

/// How a connection is closed.
#[derive(PartialEq, Eq)]
enum Farewell {
    /// The client may have a reply yet to read.
    Orderly,
    Abrupt,
}

/// Counts a connection for as long as it lives.
struct Counted<'a>(&'a AtomicUsize);

impl<'a> Counted<'a> {
    fn new(connections: &'a AtomicUsize) -> Self {
        connections.fetch_add(1, Relaxed);
        Self(connections)
    }
}

impl Drop for Counted<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

pub async fn serve(agent: &Agent, socket: TcpStream, port: &Port, closing: CancellationToken) {
    let _counted = match port {
        Port::S3(_) => Some(Counted::new(&agent.read_path.connections)),
        _ => None,
    };
    let _ = socket.set_nodelay(true);
    #[cfg(target_os = "linux")]
    let _ = socket2::SockRef::from(&socket).set_tcp_notsent_lowat(UNSENT_BYTES);
    let schemes = agent.settings.load().schemes.clone();
    let tls = match schemes {
        Schemes::Plain => None,
        schemes => {
            let choice = timeout(HEAD_TIMEOUT, schemes.acceptor_for(&socket));
            let Some(Ok(tls)) = closing.run_until_cancelled(choice).await else {
                return;
            };
            tls
        }
    };
    match tls {
        None => speak_http(agent, socket, port, closing).await,
        // This is boxed, so that a plain connection does not carry the state of TLS.
        Some(tls) => Box::pin(speak_https(agent, tls, socket, port, closing)).await,
    }
}

async fn speak_https(
    agent: &Agent,
    tls: TlsAcceptor,
    socket: TcpStream,
    port: &Port,
    closing: CancellationToken,
) {
    let handshake = timeout(HEAD_TIMEOUT, tls.accept(socket));
    match closing.run_until_cancelled(handshake).await {
        Some(Ok(Ok(stream))) => speak_http(agent, stream, port, closing).await,
        Some(Ok(Err(error))) => tracing::debug!(%error, "a TLS handshake failed"),
        Some(Err(_)) | None => {}
    }
}

async fn speak_http(
    agent: &Agent,
    mut stream: impl Stream,
    port: &Port,
    closing: CancellationToken,
) {
    let activity = Activity::default();
    let speaking = async {
        let mut io = Watched::new(&mut stream, &activity);
        if let Port::S3(from) = port {
            match direct::serve(agent, &mut io, *from, &closing).await {
                Ok(Ending::OtherRequest) => {}
                Ok(Ending::Closed) => return Farewell::Orderly,
                Err(error) => return broke(&error),
            }
        }
        // This is boxed, so that a connection for hits does not carry hyper's state.
        Box::pin(speak_through_hyper(agent, io, port, &closing)).await
    };
    let overdue = match port {
        Port::Full { .. } => future::Either::Left(sleep(LINGER)),
        _ => future::Either::Right(activity.stalled()),
    };
    let farewell = tokio::select! {
        biased;
        farewell = speaking => farewell,
        () = overdue => Farewell::Abrupt,
    };
    if farewell == Farewell::Abrupt {
        return;
    }
    let drain = async {
        let _ = stream.shutdown().await;
        let _ = tokio::io::copy(&mut stream, &mut tokio::io::sink()).await;
    };
    closing.run_until_cancelled(timeout(LINGER, drain)).await;
}

async fn speak_through_hyper(
    agent: &Agent,
    io: Watched<'_, impl Stream>,
    port: &Port,
    closing: &CancellationToken,
) -> Farewell {
    let activity = io.activity();
    let service = service_fn(|request| {
        let serving = activity.begin_request();
        answer(agent, port, request)
            .map(|reply| Ok::<_, Infallible>(reply.map(|body| serving.until_end_of(body))))
    });
    let mut connection = pin!(
        http1::Builder::new()
            .max_buf_size(BUFFER_BYTES)
            .serve_connection(TokioIo::new(io), service)
    );
    let mut closed = pin!(closing.cancelled().fuse());
    let outcome = loop {
        tokio::select! {
            biased;
            outcome = &mut connection => break outcome,
            () = &mut closed => connection.as_mut().graceful_shutdown(),
        }
    };
    match outcome {
        // Only after a request that could not be parsed is there a reply for the client to get.
        Err(error) if !error.is_parse() => broke(&error),
        _ => Farewell::Orderly,
    }
}

fn broke(error: &(dyn Error + 'static)) -> Farewell {
    tracing::debug!(error = with_causes(error), "a connection broke");
    Farewell::Abrupt
}

async fn answer(agent: &Agent, port: &Port, mut request: Request<Incoming>) -> Reply {
    let expects_continue = request.headers().contains_key(EXPECT);
    let is_empty = request.body().is_end_stream();
    let mut reply = match port {
        Port::S3(from) => {
            let (mut head, body) = request.into_parts();
            let reply = agent.gateway.handle(&mut head, Some(body), *from).await;
            batch::gather(&reply).await;
            reply
        }
        Port::Admin(router, sender) => {
            if let Some(sender) = sender {
                request.extensions_mut().insert(*sender);
            }
            let Ok(reply) = Box::pin(router.clone().call(request)).await;
            return reply.map(|body| Either::Right(body.map_err(io::Error::other).boxed_unsync()));
        }
        Port::Full { limit } => {
            let message = format!("The agent has its limit of {limit} connections.");
            Code::SlowDown.because(message).to_reply()
        }
    };
    // No 100 Continue goes before an early refusal, and hyper sends none for an empty body. The AWS
    // CLI then takes this reply's status line for the next one's too, and hangs, unless the
    // connection is closed.
    let skips_continue = expects_continue && (is_empty || !reply.status().is_success());
    // While the agent drains, clients move to another before this one closes a connection under
    // them.
    if skips_continue || matches!(port, Port::Full { .. }) || agent.is_draining() {
        reply
            .headers_mut()
            .insert(CONNECTION, HeaderValue::from_static("close"));
    }
    reply
}
