//! `PUT` and `DELETE /api/warmups/ID`.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use axum::{
    Json,
    extract::{Path, State},
};
use bytes::Bytes;
use datacache_crds::admin::{WarmUpOrder, WarmUpProgress};
use http::StatusCode;

use super::Refusal;
use crate::{Agent, warm_up::MAX_RUNS};

pub async fn lead(
    State(agent): State<Arc<Agent>>,
    Path(id): Path<String>,
    body: Bytes,
) -> Result<Json<WarmUpProgress>, Refusal> {
    let invalid = |why: &dyn std::fmt::Display| (StatusCode::BAD_REQUEST, format!("{why}\n"));
    let order: WarmUpOrder = serde_json::from_slice(&body).map_err(|error| invalid(&error))?;
    order.spec.validate().map_err(|error| invalid(&error))?;
    let is_behind = agent
        .settings
        .load()
        .revision
        .is_some_and(|revision| revision < order.revision)
        || order
            .peers_digest
            .as_ref()
            .is_some_and(|digest| *digest != agent.sharing.group().digest);
    if agent.draining.load(Relaxed) {
        return Err((
            StatusCode::SERVICE_UNAVAILABLE,
            "the agent is stopping\n".into(),
        ));
    } else if is_behind && !agent.warm_ups.knows(&id) {
        return Err((
            StatusCode::CONFLICT,
            "the agent has yet to load the newest configuration\n".into(),
        ));
    }
    let busy = || {
        (
            StatusCode::TOO_MANY_REQUESTS,
            format!("the agent leads {MAX_RUNS} runs already\n"),
        )
    };
    agent
        .warm_ups
        .lead(&agent, id, order)
        .map(Json)
        .ok_or_else(busy)
}

pub async fn end(State(agent): State<Arc<Agent>>, Path(id): Path<String>) -> StatusCode {
    agent.warm_ups.end(&id);
    StatusCode::NO_CONTENT
}
