//! The admin port: health and metrics for anyone, `/api` for the holder of the admin token, and `/peer` for the group.

mod clear;
mod explain;
mod origin_check;
mod report;
mod warm_ups;

use std::sync::{Arc, atomic::Ordering::Relaxed};

use axum::{
    Json, Router,
    extract::{Path, Request, State},
    middleware::{self, Next},
    response::{IntoResponse, Response},
    routing::{get, put},
};
pub use clear::MAX_CLEARINGS;
use datacache_crds::{Location, admin::Profile};
use datacache_store::DiskStats;
use http::{StatusCode, header};
use subtle::ConstantTimeEq;

use crate::{Agent, sharing, target::Target};

/// A status, and a line of plain text that says why.
type Refusal = (StatusCode, String);

pub fn router(agent: Arc<Agent>) -> Router {
    Router::new()
        .route("/api/report", get(report::report))
        .route("/api/explain", get(explain::explain))
        .route("/api/origin_check", get(origin_check::check))
        .route("/api/profile/{*id}", get(profile))
        .route("/api/file_cache", get(clear::clear).post(clear::clear))
        .route(
            "/api/warmups/{id}",
            put(warm_ups::lead).delete(warm_ups::end),
        )
        .route_layer(middleware::from_fn_with_state(agent.clone(), require_token))
        .merge(sharing::serve::router())
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .route("/metrics", get(metrics))
        .with_state(agent)
}

async fn require_token(State(agent): State<Arc<Agent>>, request: Request, next: Next) -> Response {
    let given = request
        .headers()
        .get(header::AUTHORIZATION)
        .and_then(|value| value.as_bytes().strip_prefix(b"Bearer "));
    let refusal = match (&agent.environment.admin_token, given) {
        (Some(token), Some(given)) if token.as_bytes().ct_eq(given).into() => {
            return next.run(request).await;
        }
        (Some(_), _) => "send the admin token as Authorization: Bearer TOKEN\n",
        (None, _) => "the admin API is off, because DATACACHE_ADMIN_TOKEN is not set\n",
    };
    (
        StatusCode::UNAUTHORIZED,
        [(header::WWW_AUTHENTICATE, "Bearer")],
        refusal,
    )
        .into_response()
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
    let group = agent.sharing.group();
    let total = |of: fn(&DiskStats) -> u64| disks.iter().map(of).sum();
    for (gauge, value) in [
        (&gauges.page_used_bytes, agent.cache.pages.used()),
        (&gauges.page_capacity_bytes, agent.cache.pages.capacity()),
        (&gauges.disk_used_bytes, total(|disk| disk.used_bytes)),
        (
            &gauges.disk_capacity_bytes,
            total(|disk| disk.capacity_bytes),
        ),
        (&gauges.blocks, total(|disk| disk.blocks)),
        (
            &gauges.disks_out_of_use,
            total(|disk| disk.error.is_some().into()),
        ),
        (
            &gauges.fill_bytes,
            agent.cache.fill_bytes()
                + agent.write_through.used_bytes()
                + agent.warm_ups.fill_bytes(),
        ),
        (&gauges.members, group.peers.len() as u64),
        (
            &gauges.avoided_peers,
            group.peers.iter().filter(|peer| peer.is_avoided()).count() as u64,
        ),
        (&gauges.connections, agent.connections.load(Relaxed) as u64),
    ] {
        gauge.set(value as i64);
    }
    (
        [(
            header::CONTENT_TYPE,
            datacache_common::telemetry::OPEN_METRICS,
        )],
        agent.metrics.encode(&disks, &agent.cache.adaptor),
    )
}

async fn profile(
    State(agent): State<Arc<Agent>>,
    Path(id): Path<String>,
) -> Result<Json<Profile>, Refusal> {
    let unknown = || {
        (
            StatusCode::NOT_FOUND,
            format!("this node has had no recent request with x-datacache-query: {id:?}\n"),
        )
    };
    Ok(Json(
        agent
            .profiles
            .get(&id)
            .ok_or_else(unknown)?
            .describe(id, agent.environment.node.clone()),
    ))
}

/// The bucket and the key, or the start of keys, that the parameter `name` holds.
fn parse_url(name: &str, url: &str) -> Result<Target, Refusal> {
    let (bucket, key) = Location::split(url).ok_or_else(|| {
        (
            StatusCode::BAD_REQUEST,
            format!("{name}: {url:?} is not valid: must be s3://BUCKET/KEY\n"),
        )
    })?;
    Ok(Target::new(bucket, key))
}

/// The path as the spec has it.
pub fn disk_path(disk: &DiskStats) -> String {
    disk.directory
        .ancestors()
        .nth(2)
        .unwrap_or(&disk.directory)
        .display()
        .to_string()
}
