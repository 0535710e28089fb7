//! The operator's process: it serves health and metrics, and runs the loops for as long as it leads.

use std::{env, net::Ipv6Addr, sync::Arc};

use anyhow::{Context, bail};
use axum::{Router, routing::get};
use futures::future::select_all;
use http::header::CONTENT_TYPE;
use kube::Client;
use tokio::{
    net::TcpListener,
    signal::unix::{SignalKind, signal},
};

use crate::{
    Options,
    controller::{self, random_hex},
    leader::Candidate,
    metrics::Metrics,
    scope::Scope,
};

pub async fn run(options: Options) -> anyhow::Result<()> {
    let (mut terminate, mut interrupt) = (
        signal(SignalKind::terminate())?,
        signal(SignalKind::interrupt())?,
    );
    let client = Client::try_default()
        .await
        .context("cannot reach the cluster")?;
    let every_address = [
        (Ipv6Addr::UNSPECIFIED, options.health_port).into(),
        ([0; 4], options.health_port).into(),
    ];
    let listener = TcpListener::bind(&every_address[..])
        .await
        .context("cannot listen for health checks")?;
    let metrics = Arc::new(Metrics::default());
    let shown = metrics.clone();
    let routes = Router::new().route("/healthz", get(async || "ok\n")).route(
        "/metrics",
        get(async move || {
            (
                [(CONTENT_TYPE, datacache_common::telemetry::OPEN_METRICS)],
                shown.encode(),
            )
        }),
    );

    let identity = format!(
        "{}_{}",
        env::var("HOSTNAME").unwrap_or_default(),
        random_hex(4)
    );
    let mut candidate = Candidate::new(client.clone(), options.watch.lease.clone(), identity);
    let lead = async {
        candidate.win().await;
        tracing::info!(lease = options.watch.lease, "leading");
        metrics.leader.set(1);
        let scopes = Scope::of(&client, &options.watch.namespaces).into_iter();
        let loops =
            scopes.map(|scope| Box::pin(controller::run(scope, options.clone(), metrics.clone())));
        // The loops have tasks of their own, and only the end of the process is sure to end them all.
        tokio::select! {
            () = candidate.hold() => bail!("cannot keep the lease {:?}; another operator may lead now", options.watch.lease),
            _ = select_all(loops) => bail!("a watch has ended"),
        }
    };
    let outcome = tokio::select! {
        outcome = axum::serve(listener, routes) => Ok(outcome?),
        outcome = lead => return outcome,
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
    };
    candidate.resign().await;
    outcome
}
