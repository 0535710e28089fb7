//! `/api/file_cache?op=clear` empties both tiers, or the part of them under a prefix.

use std::{sync::Arc, time::Duration};

use axum::{
    Extension, Json,
    extract::{Query, State},
};
use datacache_crds::admin::Clearing;
use http::StatusCode;
use serde::Deserialize;
use tokio::{
    sync::{Semaphore, mpsc},
    task::spawn_blocking,
    time::timeout,
};

use super::{ApiError, parse_url};
use crate::{agent::Agent, cache::Cache};

const MAX_CLEARINGS: usize = 8;
/// A caller waits this long. The clearing goes on after that.
const WAIT_TIMEOUT: Duration = Duration::from_secs(600);

/// Limits the clearings that are under way.
#[derive(Clone)]
pub struct Clearings(Arc<Semaphore>);

impl Default for Clearings {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(MAX_CLEARINGS)))
    }
}

/// The query of the request. Unknown keys are refused, so that a misspelt `prefix` does not clear
/// everything.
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
    Extension(Clearings(clearings)): Extension<Clearings>,
    Query(parameters): Query<Parameters>,
) -> Result<Json<Clearing>, ApiError> {
    let Operation::Clear = parameters.op;
    let prefix = match parameters.prefix.as_deref() {
        None | Some("s3://") => String::new(),
        Some(url) => parse_url("prefix", url)?.current_name().to_owned(),
    };
    let Ok(permit) = clearings.try_acquire_owned() else {
        let why = format!("{MAX_CLEARINGS} clearings are under way already");
        return Err(ApiError::new(StatusCode::TOO_MANY_REQUESTS, why));
    };
    let task = tokio::spawn(async move {
        let _permit = permit;
        let outcome = clear_under(agent.cache.clone(), prefix.clone()).await;
        match &outcome {
            Ok(cleared) => tracing::info!(prefix, blocks = cleared.blocks, "cleared the cache"),
            Err(error) => tracing::warn!(prefix, %error, "the cache was not wholly cleared"),
        }
        outcome
    });
    if parameters.sync == Some(false) {
        return Ok(Json(Clearing::default()));
    }
    let Ok(outcome) = timeout(WAIT_TIMEOUT, task).await else {
        let why = format!(
            "not done after {} s, and still going on",
            WAIT_TIMEOUT.as_secs()
        );
        return Err(ApiError::new(StatusCode::GATEWAY_TIMEOUT, why));
    };
    match outcome.map_err(anyhow::Error::from).flatten() {
        Ok(cleared) => Ok(Json(cleared)),
        Err(error) => Err(ApiError::new(StatusCode::SERVICE_UNAVAILABLE, error)),
    }
}

/// The disks go first, or a hit on one would put its bytes back in memory.
async fn clear_under(cache: Arc<Cache>, prefix: String) -> anyhow::Result<Clearing> {
    cache.versions.expire_under(&prefix);
    cache.listings.drop_under(&prefix);
    let (sender, mut answers) = mpsc::unbounded_channel();
    let mut silent_disks = cache.blocks.clear(&prefix, move |cleared| {
        let _ = sender.send(cleared);
    });
    let mut total = Clearing {
        finished: true,
        ..Clearing::default()
    };
    while let Some(cleared) = answers.recv().await {
        total.blocks += cleared.blocks;
        total.disk_bytes += cleared.bytes;
        silent_disks -= 1;
    }
    total.memory_bytes = spawn_blocking(move || cache.pages.clear(&prefix)).await?;
    anyhow::ensure!(
        silent_disks == 0,
        "{silent_disks} of the disks are out of use and were not cleared; the rest was"
    );
    Ok(total)
}
