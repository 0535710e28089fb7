//! The query port: its connections, and the order in which it stops.

mod answer;
mod encode;
mod routes;

use std::{
    net::{Ipv4Addr, SocketAddr},
    pin::pin,
    sync::Arc,
    time::Duration,
};

use anyhow::Context;
use axum::Router;
use hyper::server::conn::http1;
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpListener,
    signal::unix::{SignalKind, signal},
    sync::Semaphore,
    time::{sleep, timeout},
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::service::Service;

/// More wait to be accepted.
const MAX_CONNECTIONS: usize = 1024;
/// For a handshake, for a request's head with the idle time before it, and for its body.
const QUIET_LIMIT: Duration = Duration::from_secs(30);
/// In a pod, the agent serves for as long as this after the stop delay.
const FINISH_LIMIT: Duration = Duration::from_secs(10);
/// After this a connection closes when its answer has ended, and after the time limit more, anyway.
const CONNECTION_LIFE: Duration = Duration::from_secs(600);

pub async fn serve(
    service: &Arc<Service>,
    address: SocketAddr,
    stop_delay: Duration,
) -> anyhow::Result<()> {
    let (mut terminate, mut interrupt) = (
        signal(SignalKind::terminate())?,
        signal(SignalKind::interrupt())?,
    );
    // `[::]` means every address, also on a kernel without IPv6.
    let fallback = address
        .ip()
        .is_unspecified()
        .then(|| (Ipv4Addr::UNSPECIFIED, address.port()).into());
    let addresses: Vec<_> = [address].into_iter().chain(fallback).collect();
    let listener = TcpListener::bind(&addresses[..])
        .await
        .with_context(|| format!("cannot listen on {address}"))?;
    tracing::info!(address = %listener.local_addr()?, "listening");
    let (tasks, draining, closing) = (
        TaskTracker::new(),
        CancellationToken::new(),
        CancellationToken::new(),
    );
    let (router, places) = (
        routes::router(service.clone(), draining.clone()),
        Arc::new(Semaphore::new(MAX_CONNECTIONS)),
    );
    let accept = async {
        while let Ok(place) = places.clone().acquire_owned().await {
            let Ok((socket, _)) = listener.accept().await else {
                sleep(Duration::from_millis(100)).await;
                continue;
            };
            let _ = socket.set_nodelay(true);
            let (tls, router, closing, limit) = (
                service.settings.load().tls.clone(),
                router.clone(),
                closing.clone(),
                service.time_limit,
            );
            tasks.spawn(async move {
                let _place = place;
                let Some(tls) = tls else {
                    return speak(socket, router, closing, limit).await;
                };
                if let Ok(Ok(stream)) = timeout(QUIET_LIMIT, tls.accept(socket)).await {
                    speak(stream, router, closing, limit).await;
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
    if timeout(FINISH_LIMIT, tasks.wait()).await.is_err() {
        tracing::warn!(
            connections = tasks.len(),
            "cut off the queries that had not finished"
        );
    }
    Ok(())
}

async fn speak(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    router: Router,
    closing: CancellationToken,
    time_limit: Duration,
) {
    let mut builder = http1::Builder::new();
    builder
        .timer(TokioTimer::new())
        .header_read_timeout(QUIET_LIMIT)
        .max_buf_size(64 << 10);
    let mut connection =
        pin!(builder.serve_connection(TokioIo::new(stream), TowerToHyperService::new(router)));
    if !matches!(
        closing
            .run_until_cancelled(timeout(CONNECTION_LIFE, &mut connection))
            .await,
        Some(Ok(_))
    ) {
        connection.as_mut().graceful_shutdown();
        drop(timeout(time_limit + QUIET_LIMIT, connection).await);
    }
}
