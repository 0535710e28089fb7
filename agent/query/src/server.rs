//! The two ports: how they accept connections, and the order in which they stop.

use std::{future, net::SocketAddr, sync::Arc, time::Duration};

use anyhow::Context;
use datacache_common::listen;
use tokio::{
    net::{TcpListener, TcpStream},
    signal::unix::{SignalKind, signal},
    sync::Semaphore,
    time::{sleep, timeout},
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::{http, options::Options, postgres, service::Service};

/// Connections to one port beyond this number wait to be accepted.
const MAX_CONNECTIONS: usize = 1024;
/// The time that running queries get after the stop delay. In a pod, the agent serves for as long.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(10);

/// Serves queries until SIGTERM or SIGINT, and then lets the running ones finish.
pub async fn serve(service: &Arc<Service>, options: &Options) -> anyhow::Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let postgres_listener = options.postgres_listen.map(bind).transpose()?;
    let http_listener = bind(options.listen)?;
    let tasks = TaskTracker::new();
    // While draining, answers tell clients to reconnect. Once closing, nothing new is taken.
    let draining = CancellationToken::new();
    let closing = CancellationToken::new();
    let http = http::Port::new(service.clone(), draining.clone(), closing.clone());
    let postgres = postgres::Port::new(service.clone(), closing.clone());
    let accept_http = accept(http_listener, &tasks, |socket, sender| {
        http.clone().serve(socket, sender)
    });
    let accept_postgres = async {
        let Some(listener) = postgres_listener else {
            return future::pending().await;
        };
        accept(listener, &tasks, |socket, _| postgres.clone().serve(socket)).await;
    };
    let stop = async {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        draining.cancel();
        sleep(options.stop_delay.duration()).await;
    };
    tokio::select! {
        () = accept_http => {}
        () = accept_postgres => {}
        () = stop => {}
    }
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

fn bind(address: SocketAddr) -> anyhow::Result<TcpListener> {
    let listener = listen::bind(address).with_context(|| format!("cannot listen on {address}"))?;
    tracing::info!(address = %listener.local_addr()?, "listening");
    Ok(listener)
}

async fn accept<F: Future<Output = ()> + Send + 'static>(
    listener: TcpListener,
    tasks: &TaskTracker,
    serve: impl Fn(TcpStream, SocketAddr) -> F,
) {
    let permits = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(permit) = permits.clone().acquire_owned().await {
        let Ok((socket, sender)) = listener.accept().await else {
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        let _ = socket.set_nodelay(true);
        let connection = serve(socket, sender);
        tasks.spawn(async move {
            let _permit = permit;
            connection.await;
        });
    }
}
