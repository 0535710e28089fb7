//! The operator's process: it serves health and metrics, and runs the loops for as long as it
//! leads.

use std::{
    convert::Infallible,
    env,
    net::{Ipv4Addr, Ipv6Addr},
    sync::Arc,
};

use anyhow::{Context, bail};
use axum::{Router, routing::get};
use datacache_common::telemetry::OPEN_METRICS;
use futures::future::select_all;
use http::header::CONTENT_TYPE;
use kube::Client;
use tokio::{
    net::TcpListener,
    signal::unix::{SignalKind, signal},
};

use crate::{
    controller, leader::Candidate, metrics::Metrics, options::Options, random::random_hex,
    scope::Scope,
};

/// Runs until a signal stops it. Losing the lease is an error, which must end the process.
pub async fn run(options: Options) -> anyhow::Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let client = Client::try_default()
        .await
        .context("cannot reach the cluster")?;
    let every_address = [
        (Ipv6Addr::UNSPECIFIED, options.health_port).into(),
        (Ipv4Addr::UNSPECIFIED, options.health_port).into(),
    ];
    let listener = TcpListener::bind(&every_address[..])
        .await
        .context("cannot listen for health checks")?;
    let metrics = Arc::new(Metrics::default());

    let host = env::var("HOSTNAME").unwrap_or_default();
    let identity = format!("{host}_{}", random_hex(4));
    let mut candidate = Candidate::new(client.clone(), options.watch.lease.clone(), identity);
    let outcome = tokio::select! {
        outcome = axum::serve(listener, routes(metrics.clone())) => Ok(outcome?),
        Err(error) = lead(&mut candidate, &client, &options, &metrics) => return Err(error),
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
    };
    candidate.resign().await;
    outcome
}

fn routes(metrics: Arc<Metrics>) -> Router {
    let metrics_page = async move || ([(CONTENT_TYPE, OPEN_METRICS)], metrics.encode());
    Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/metrics", get(metrics_page))
}

/// Waits for the lease, and then runs the loops for as long as it holds it.
async fn lead(
    candidate: &mut Candidate,
    client: &Client,
    options: &Options,
    metrics: &Arc<Metrics>,
) -> anyhow::Result<Infallible> {
    let lease = &options.watch.lease;
    candidate.win().await;
    tracing::info!(lease, "leading");
    metrics.leader.set(1);
    let loops = Scope::of(client, &options.watch.namespaces)
        .into_iter()
        .map(|scope| Box::pin(controller::run(scope, options.clone(), metrics.clone())));
    // The loops have tasks of their own, and only the end of the process is sure to end them all.
    tokio::select! {
        () = candidate.hold() => {
            bail!("cannot keep the lease {lease:?}; another operator may lead now")
        }
        _ = select_all(loops) => bail!("a watch has ended"),
    }
}
