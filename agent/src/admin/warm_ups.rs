//! `PUT /api/warmups/ID` starts a run or asks after it, and `DELETE` ends it.

use std::sync::Arc;

use axum::{
    Json,
    extract::{Path, State},
};
use bytes::Bytes;
use datacache_crds::admin::{WarmUpOrder, WarmUpProgress};
use http::StatusCode;

use super::ApiError;
use crate::{agent::Agent, warm_up::MAX_RUNS};

pub async fn lead(
    State(agent): State<Arc<Agent>>,
    Path(id): Path<String>,
    body: Bytes,
) -> Result<Json<WarmUpProgress>, ApiError> {
    let order: WarmUpOrder = serde_json::from_slice(&body)
        .map_err(|error| ApiError::new(StatusCode::BAD_REQUEST, error))?;
    order
        .spec
        .validate()
        .map_err(|error| ApiError::new(StatusCode::BAD_REQUEST, error))?;
    if agent.is_draining() {
        return Err(ApiError::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "the agent is stopping",
        ));
    }
    if is_behind(&agent, &order) && !agent.warm_ups.knows(&id) {
        let why = "the agent has yet to load the newest configuration";
        return Err(ApiError::new(StatusCode::CONFLICT, why));
    }
    let Some(progress) = agent.warm_ups.lead(id, order) else {
        let why = format!("the agent leads {MAX_RUNS} runs already");
        return Err(ApiError::new(StatusCode::TOO_MANY_REQUESTS, why));
    };
    Ok(Json(progress))
}

/// Whether the order was made for a manifest or a group that this agent does not have yet.
fn is_behind(agent: &Agent, order: &WarmUpOrder) -> bool {
    let revision = agent.settings.load().revision;
    let digest = &agent.peers.group().digest;
    revision.is_some_and(|revision| revision < order.revision)
        || order
            .peers_digest
            .as_ref()
            .is_some_and(|ordered| ordered != digest)
}

pub async fn end(State(agent): State<Arc<Agent>>, Path(id): Path<String>) -> StatusCode {
    agent.warm_ups.end(&id);
    StatusCode::NO_CONTENT
}
