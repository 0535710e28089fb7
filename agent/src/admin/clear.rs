//! `/api/file_cache?op=clear`: empties both tiers, or the part of them under a prefix.

use std::{sync::Arc, time::Duration};

use axum::{
    Json,
    extract::{Query, State},
};
use datacache_crds::admin::Clearing;
use http::StatusCode;
use serde::Deserialize;
use tokio::{sync::mpsc, task::spawn_blocking, time::timeout};

use super::{Refusal, parse_url};
use crate::Agent;

pub const MAX_CLEARINGS: usize = 8;
/// How long a caller waits. The clearing goes on after that.
const WAIT_LIMIT: Duration = Duration::from_secs(600);

/// A misspelt `prefix` must not clear everything.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Parameters {
    op: Operation,
    sync: Option<bool>,
    prefix: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Operation {
    Clear,
}

pub async fn clear(
    State(agent): State<Arc<Agent>>,
    Query(Parameters {
        op: Operation::Clear,
        sync,
        prefix,
    }): Query<Parameters>,
) -> Result<Json<Clearing>, Refusal> {
    let prefix = match prefix.as_deref() {
        None | Some("s3://") => String::new(),
        Some(url) => parse_url("prefix", url)?.current_name().to_owned(),
    };
    let busy = |_| {
        (
            StatusCode::TOO_MANY_REQUESTS,
            format!("{MAX_CLEARINGS} clearings are under way already\n"),
        )
    };
    let place = agent.clearings.clone().try_acquire_owned().map_err(busy)?;
    let task = tokio::spawn(async move {
        let outcome = run(agent, prefix.clone()).await;
        match &outcome {
            Ok(cleared) => tracing::info!(prefix, blocks = cleared.blocks, "cleared the cache"),
            Err(error) => tracing::warn!(prefix, error, "the cache was not wholly cleared"),
        }
        (outcome, place).0
    });
    if sync == Some(false) {
        return Ok(Json(Clearing::default()));
    }
    let late = |_| {
        (
            StatusCode::GATEWAY_TIMEOUT,
            format!(
                "not done after {} s, and still going on\n",
                WAIT_LIMIT.as_secs()
            ),
        )
    };
    let outcome = timeout(WAIT_LIMIT, task)
        .await
        .map_err(late)?
        .unwrap_or_else(|error| Err(error.to_string()));
    outcome
        .map(Json)
        .map_err(|why| (StatusCode::SERVICE_UNAVAILABLE, why + "\n"))
}

/// The disks go first, or a hit on one would put its bytes back in memory.
async fn run(agent: Arc<Agent>, prefix: String) -> Result<Clearing, String> {
    agent.cache.objects.expire_under(&prefix);
    agent.cache.listings.drop_under(&prefix);
    let (done, mut answers) = mpsc::unbounded_channel();
    let mut missing = agent
        .cache
        .blocks
        .clear(&prefix, move |cleared| _ = done.send(cleared));
    let mut total = Clearing {
        finished: true,
        ..Clearing::default()
    };
    while let Some(cleared) = answers.recv().await {
        (total.blocks, total.disk_bytes, missing) = (
            total.blocks + cleared.blocks,
            total.disk_bytes + cleared.bytes,
            missing - 1,
        );
    }
    total.memory_bytes = spawn_blocking(move || agent.cache.pages.clear(&prefix))
        .await
        .map_err(|error| error.to_string())?;
    if missing == 0 {
        Ok(total)
    } else {
        Err(format!(
            "{missing} of the disks are out of use and were not cleared; the rest was"
        ))
    }
}
