//! `GET /api/origin_check` finds out whether the agent's own credentials can list what its clients
//! may read.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use axum::{Json, extract::State};
use datacache_crds::{Location, admin::OriginCheck};
use futures::future::join_all;
use tokio::time::timeout;

use crate::{agent::Agent, origin::Origin};

const MAX_LOCATIONS: usize = 32;
const CHECK_TIMEOUT: Duration = Duration::from_secs(8);

pub async fn check(State(agent): State<Arc<Agent>>) -> Json<Vec<OriginCheck>> {
    let settings = agent.settings.load_full();
    let grants = settings
        .cache
        .spec
        .clients
        .iter()
        .flat_map(|client| &client.read);
    let locations: BTreeMap<_, _> = grants.map(|grant| (grant.to_string(), grant)).collect();
    let checks: Vec<_> = locations
        .into_values()
        .take(MAX_LOCATIONS)
        .map(|location| check_one(&*settings.origin, location))
        .collect();
    Json(join_all(checks).await)
}

async fn check_one(origin: &dyn Origin, location: &Location) -> OriginCheck {
    let error = match timeout(CHECK_TIMEOUT, origin.check_access(location)).await {
        Ok(Ok(())) => None,
        Ok(Err(error)) => Some(error.to_string()),
        Err(elapsed) => Some(format!("the origin does not answer: {elapsed}")),
    };
    OriginCheck {
        location: location.to_string(),
        error,
    }
}
