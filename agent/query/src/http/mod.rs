//! The query port: its connections, and the order in which it stops.

mod answer;
mod encode;
mod routes;

use std::{net::SocketAddr, pin::pin, sync::Arc, time::Duration};

use anyhow::Context;
use axum::Router;
use datacache_common::listen;
use hyper::server::conn::http1;
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    signal::unix::{SignalKind, signal},
    sync::Semaphore,
    time::{sleep, timeout},
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::service::Service;

/// Connections beyond this number wait to be accepted.
const MAX_CONNECTIONS: usize = 1024;
/// The time allowed for each of a handshake, a request's head with the idle time before it, and a
/// request's body.
const READ_TIMEOUT: Duration = Duration::from_secs(30);
/// The time that running queries get after the stop delay. In a pod, the agent serves for as long.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(10);
/// An older connection closes when its answer has ended, or else once a query would have timed out.
const MAX_CONNECTION_AGE: Duration = Duration::from_secs(600);

/// Serves queries until SIGTERM or SIGINT, and then lets the running ones finish.
pub async fn serve(
    service: &Arc<Service>,
    address: SocketAddr,
    stop_delay: Duration,
) -> anyhow::Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let listener = listen::bind(address).with_context(|| format!("cannot listen on {address}"))?;
    tracing::info!(address = %listener.local_addr()?, "listening");
    let tasks = TaskTracker::new();
    // While draining, answers tell clients to reconnect. Once closing, nothing new is taken.
    let draining = CancellationToken::new();
    let closing = CancellationToken::new();
    let router = routes::router(service.clone(), draining.clone());
    let permits = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    let accept = async {
        while let Ok(permit) = permits.clone().acquire_owned().await {
            let Ok((socket, sender)) = listener.accept().await else {
                sleep(Duration::from_millis(100)).await;
                continue;
            };
            let _ = socket.set_nodelay(true);
            let schemes = service.settings.load().schemes.clone();
            let router = router
                .clone()
                .layer(axum::Extension(sender.ip().to_canonical()));
            let closing = closing.clone();
            let query_timeout = service.query_timeout;
            tasks.spawn(async move {
                let _permit = permit;
                let Ok(tls) = timeout(READ_TIMEOUT, schemes.acceptor_for(&socket)).await else {
                    return;
                };
                let Some(tls) = tls else {
                    return serve_connection(socket, router, closing, query_timeout).await;
                };
                if let Ok(Ok(stream)) = timeout(READ_TIMEOUT, tls.accept(socket)).await {
                    serve_connection(stream, router, closing, query_timeout).await;
                }
            });
        }
    };
    let stop = async {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        draining.cancel();
        sleep(stop_delay).await;
    };
    tokio::select! {
        () = accept => {}
        () = stop => {}
    }
    drop(listener);
    closing.cancel();
    tasks.close();
    if timeout(DRAIN_TIMEOUT, tasks.wait()).await.is_err() {
        tracing::warn!(
            connections = tasks.len(),
            "cut off the queries that had not finished"
        );
    }
    datacache_common::audit::finish();
    Ok(())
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
