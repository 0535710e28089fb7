//! The admin port: health and metrics for anyone, and `/api` for the holder of the admin token.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use axum::{
    Json, Router,
    extract::{Request, State},
    middleware::{self, Next},
    response::{IntoResponse, Response},
    routing::get,
};
use datacache_crds::{DiskReport, Report, Usage, percent};
use datacache_store::DiskStats;
use http::{StatusCode, header};
use subtle::ConstantTimeEq;

use crate::{Agent, metrics::Source};

pub fn router(agent: Arc<Agent>) -> Router {
    Router::new()
        .route("/api/report", get(report))
        .route_layer(middleware::from_fn_with_state(agent.clone(), require_token))
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .route("/metrics", get(metrics))
        .with_state(agent)
}

async fn require_token(State(agent): State<Arc<Agent>>, request: Request, next: Next) -> Response {
    let given =
        request.headers().get(header::AUTHORIZATION).and_then(|value| value.as_bytes().strip_prefix(b"Bearer "));
    let refusal = match (&agent.environment.admin_token, given) {
        (Some(token), Some(given)) if token.as_bytes().ct_eq(given).into() => return next.run(request).await,
        (Some(_), _) => "send the admin token as Authorization: Bearer TOKEN\n",
        (None, _) => "the admin API is off, because DATACACHE_ADMIN_TOKEN is not set\n",
    };
    (StatusCode::UNAUTHORIZED, [(header::WWW_AUTHENTICATE, "Bearer")], refusal).into_response()
}

/// The origin has no say here: with it down, an agent still serves hits and proper errors.
async fn ready(State(agent): State<Arc<Agent>>) -> (StatusCode, &'static str) {
    if agent.draining.load(Relaxed) {
        (StatusCode::SERVICE_UNAVAILABLE, "stopping\n")
    } else {
        (StatusCode::OK, "ok\n")
    }
}

async fn metrics(State(agent): State<Arc<Agent>>) -> impl IntoResponse {
    let (gauges, disks) = (&agent.metrics.gauges, agent.cache.blocks.stats());
    let total = |of: fn(&DiskStats) -> u64| disks.iter().map(of).sum();
    for (gauge, value) in [
        (&gauges.page_used_bytes, agent.cache.pages.used()),
        (&gauges.page_capacity_bytes, agent.cache.pages.capacity()),
        (&gauges.disk_used_bytes, total(|disk| disk.used_bytes)),
        (&gauges.disk_capacity_bytes, total(|disk| disk.capacity_bytes)),
        (&gauges.blocks, total(|disk| disk.blocks)),
        (&gauges.disks_out_of_use, total(|disk| disk.error.is_some().into())),
        (&gauges.fill_bytes, agent.cache.fill_bytes()),
        (&gauges.connections, agent.connections.load(Relaxed) as u64),
    ] {
        gauge.set(value as i64);
    }
    ([(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], agent.metrics.encode())
}

async fn report(State(agent): State<Arc<Agent>>) -> Json<Report> {
    let settings = agent.settings.load_full();
    let origin_error = settings.origin.problem().await;
    let disk = |disk: DiskStats| DiskReport {
        path: disk.directory.ancestors().nth(2).unwrap_or(&disk.directory).display().to_string(),
        capacity_bytes: disk.capacity_bytes,
        used_bytes: disk.used_bytes,
        blocks: disk.blocks,
        error: disk.error,
    };
    let disks: Vec<_> = agent.cache.blocks.stats().into_iter().map(disk).collect();
    let served = |source| agent.metrics.served(source).get();
    let hit_bytes = served(Source::Memory) + served(Source::Disk);
    let served_bytes = hit_bytes + served(Source::Origin);
    Json(Report {
        node: agent.environment.node.clone(),
        revision: settings.revision.unwrap_or(0),
        usage: Usage {
            capacity_bytes: disks.iter().map(|disk| disk.capacity_bytes).sum(),
            used_bytes: disks.iter().map(|disk| disk.used_bytes).sum(),
            page_cache_bytes: agent.cache.pages.used(),
            hit_percent: percent(hit_bytes, served_bytes),
            origin_bytes: agent.metrics.origin_bytes.get(),
        },
        served_bytes,
        hit_bytes,
        disks,
        origin_error,
        config_error: agent.config_error.lock().clone(),
    })
}
