//! `GET /api/origin_check` finds out whether the agent's own credentials can list what its clients
//! may read.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
    time::Duration,
};

use axum::{Json, extract::State};
use datacache_crds::{BucketOrigin, admin::OriginCheck};
use futures::future::join_all;
use tokio::time::timeout;

use crate::{agent::Agent, s3::Target, settings::Settings};

/// This many are checked at each origin.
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
    let mut locations = BTreeSet::new();
    for grant in grants {
        if !grant.is_everything() {
            locations.insert((grant.bucket(), grant.prefix()));
            continue;
        }
        let own = settings.cache.spec.origins.iter();
        locations.extend(own.map(|entry| (entry.bucket.as_str(), "")));
        locations.extend(settings.cache.uses_default_origin().then_some(("", "")));
    }
    let mut checks = Vec::new();
    let mut counts = HashMap::<_, usize>::new();
    for (bucket, prefix) in locations {
        let count = counts
            .entry(settings.origins.of(bucket).identity())
            .or_default();
        *count += 1;
        if *count <= MAX_LOCATIONS {
            checks.push(check_one(&settings, bucket, prefix));
        }
    }
    Json(join_all(checks).await)
}

async fn check_one(settings: &Settings, bucket: &str, prefix: &str) -> OriginCheck {
    let check = settings.origins.of(bucket).check_access(bucket, prefix);
    let error = match timeout(CHECK_TIMEOUT, check).await {
        Ok(Ok(())) => None,
        Ok(Err(error)) => Some(error.to_string()),
        Err(elapsed) => Some(format!("the origin does not answer: {elapsed}")),
    };
    OriginCheck {
        location: Target::new(bucket, prefix).to_string(),
        origin: settings.cache.origin_of(bucket).map(BucketOrigin::field),
        error,
    }
}
