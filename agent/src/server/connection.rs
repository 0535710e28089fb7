//! One client connection, from its handshake to its close.

use std::{
    convert::Infallible,
    pin::pin,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use axum::Router;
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
    io::{AsyncRead, AsyncWrite, AsyncWriteExt},
    net::TcpStream,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;
use tower_service::Service;

use super::{
    batch,
    watchdog::{Activity, HEAD_LIMIT, Watched},
};
use crate::{Agent, body::Reply, error::Code, gateway};

/// Bounds a request's head, and what is queued for a client that reads slowly.
const BUFFER_BYTES: usize = 48 << 10;
/// What the kernel may hold unsent for a client. Bytes that wait there leave the processor's cache before they are read.
#[cfg(target_os = "linux")]
const UNSENT_BYTES: u32 = 128 << 10;
/// Closing with unread input resets the connection, and the client would lose the error that it was just sent.
const LINGER: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub enum Port {
    S3,
    Admin(Router),
    /// The port already has its limit of connections.
    Full {
        limit: usize,
    },
}

struct Counted<'a>(&'a Agent);

impl Drop for Counted<'_> {
    fn drop(&mut self) {
        self.0.connections.fetch_sub(1, Relaxed);
    }
}

pub async fn serve(agent: Arc<Agent>, socket: TcpStream, port: Port, closing: CancellationToken) {
    let _counted = matches!(port, Port::S3).then(|| {
        agent.connections.fetch_add(1, Relaxed);
        Counted(&agent)
    });
    let _ = socket.set_nodelay(true);
    #[cfg(target_os = "linux")]
    let _ = socket2::SockRef::from(&socket).set_tcp_notsent_lowat(UNSENT_BYTES);
    let tls = agent.settings.load().tls.clone();
    match tls {
        None => speak_http(&agent, socket, &port, closing).await,
        Some(tls) => {
            let secure = async {
                match closing
                    .run_until_cancelled(timeout(HEAD_LIMIT, tls.accept(socket)))
                    .await
                {
                    Some(Ok(Ok(stream))) => speak_http(&agent, stream, &port, closing).await,
                    Some(Ok(Err(error))) => tracing::debug!(%error, "a TLS handshake failed"),
                    _ => {}
                }
            };
            Box::pin(secure).await;
        }
    }
}

async fn speak_http(
    agent: &Arc<Agent>,
    mut stream: impl AsyncRead + AsyncWrite + Unpin + Send,
    port: &Port,
    closing: CancellationToken,
) {
    let activity = Activity::default();
    let service = service_fn(|request| {
        let serving = activity.begin_request();
        answer(agent, port, request)
            .map(|reply| Ok::<_, Infallible>(reply.map(|body| serving.until_end_of(body))))
    });
    let may_have_input = {
        let io = TokioIo::new(Watched::new(&mut stream, &activity));
        let mut connection = pin!(
            http1::Builder::new()
                .max_buf_size(BUFFER_BYTES)
                .serve_connection(io, service)
        );
        let mut overdue = pin!(match port {
            Port::Full { .. } => future::Either::Left(sleep(LINGER)),
            _ => future::Either::Right(activity.stalled()),
        });
        let mut closed = pin!(closing.cancelled().fuse());
        loop {
            tokio::select! {
                biased;
                outcome = &mut connection => {
                    if let Err(error) = &outcome {
                        tracing::debug!(error = crate::error::with_causes(error), "a connection broke");
                    }
                    break outcome.err().is_none_or(|error| error.is_parse());
                }
                () = &mut closed => connection.as_mut().graceful_shutdown(),
                () = &mut overdue => return,
            }
        }
    };
    if may_have_input {
        let drain = async {
            (
                stream.shutdown().await,
                tokio::io::copy(&mut stream, &mut tokio::io::sink()).await,
            )
        };
        closing.run_until_cancelled(timeout(LINGER, drain)).await;
    }
}

async fn answer(agent: &Arc<Agent>, port: &Port, request: Request<Incoming>) -> Reply {
    let (expects_continue, is_empty) = (
        request.headers().contains_key(EXPECT),
        request.body().is_end_stream(),
    );
    let mut reply = match port {
        Port::S3 => batch::gather(gateway::handle(agent, request).await).await,
        Port::Admin(router) => {
            let Ok(reply) = Box::pin(router.clone().call(request)).await;
            return reply
                .map(|body| Either::Right(body.map_err(std::io::Error::other).boxed_unsync()));
        }
        Port::Full { limit } => Code::SlowDown
            .because(format!("The agent has its limit of {limit} connections."))
            .to_reply(),
    };
    // No 100 Continue goes before an early refusal, and hyper sends none for an empty body. The AWS CLI then takes this
    // reply's status line for the next one's too, and hangs, unless the connection is closed.
    let skips_continue = expects_continue && (is_empty || !reply.status().is_success());
    // While the agent drains, clients move to another before this one closes a connection under them.
    if skips_continue || matches!(port, Port::Full { .. }) || agent.draining.load(Relaxed) {
        reply
            .headers_mut()
            .insert(CONNECTION, HeaderValue::from_static("close"));
    }
    reply
}
