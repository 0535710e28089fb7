//! The HTTP port's connections.

mod answer;
mod encode;
mod routes;

use std::{net::SocketAddr, pin::pin, sync::Arc, time::Duration};

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
    time::timeout,
};
use tokio_util::sync::CancellationToken;

use crate::service::Service;

/// The time allowed for each of a handshake, a request's head with the idle time before it, and a
/// request's body.
const READ_TIMEOUT: Duration = Duration::from_secs(30);
/// An older connection closes when its answer has ended, or else once a query would have timed out.
const MAX_CONNECTION_AGE: Duration = Duration::from_secs(600);

/// What the port's connections share.
pub struct Port {
    service: Arc<Service>,
    router: Router,
    closing: CancellationToken,
}

impl Port {
    pub fn new(
        service: Arc<Service>,
        draining: CancellationToken,
        closing: CancellationToken,
    ) -> Arc<Self> {
        Arc::new(Self {
            router: routes::router(service.clone(), draining),
            service,
            closing,
        })
    }

    pub async fn serve(self: Arc<Self>, socket: TcpStream, sender: SocketAddr) {
        let schemes = self.service.settings.load().schemes.clone();
        let sender = axum::Extension(sender.ip().to_canonical());
        let router = self.router.clone().layer(sender);
        let closing = self.closing.clone();
        let query_timeout = self.service.query_timeout;
        let Ok(tls) = timeout(READ_TIMEOUT, schemes.acceptor_for(&socket)).await else {
            return;
        };
        let Some(tls) = tls else {
            return serve_connection(socket, router, closing, query_timeout).await;
        };
        if let Ok(Ok(stream)) = timeout(READ_TIMEOUT, tls.accept(socket)).await {
            serve_connection(stream, router, closing, query_timeout).await;
        }
    }
}

async fn serve_connection(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    router: Router,
    closing: CancellationToken,
    query_timeout: Duration,
) {
    let mut builder = http1::Builder::new();
    builder
        .timer(TokioTimer::new())
        .header_read_timeout(READ_TIMEOUT)
        .max_buf_size(64 << 10);
    let mut connection =
        pin!(builder.serve_connection(TokioIo::new(stream), TowerToHyperService::new(router)));
    let outcome = closing
        .run_until_cancelled(timeout(MAX_CONNECTION_AGE, &mut connection))
        .await;
    let has_ended = matches!(outcome, Some(Ok(_)));
    if !has_ended {
        connection.as_mut().graceful_shutdown();
        drop(timeout(query_timeout + READ_TIMEOUT, connection).await);
    }
}
