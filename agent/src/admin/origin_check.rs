//! `GET /api/origin_check`: whether the agent's own keys can list what its clients may read.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use anyhow::{Context, bail};
use axum::{Json, extract::State};
use datacache_crds::{Location, admin::OriginCheck};
use futures::future::join_all;
use http::{HeaderMap, Method};
use tokio::time::timeout;

use crate::{
    Agent, body,
    origin::{Ask, Pace},
    target::Target,
};

const MAX_LOCATIONS: usize = 32;
const LIMIT: Duration = Duration::from_secs(8);

pub async fn check(State(agent): State<Arc<Agent>>) -> Json<Vec<OriginCheck>> {
    let settings = agent.settings.load_full();
    let grants = settings
        .cache
        .spec
        .clients
        .iter()
        .flat_map(|client| &client.read);
    let locations: BTreeMap<_, _> = grants.map(|grant| (grant.to_string(), grant)).collect();
    let agent = &agent;
    let checks = locations
        .into_iter()
        .take(MAX_LOCATIONS)
        .map(|(location, grant)| async move {
            let outcome = timeout(LIMIT, list(agent, grant))
                .await
                .context("the origin does not answer")
                .flatten();
            OriginCheck {
                location,
                error: outcome.err().map(|error| format!("{error:#}")),
            }
        });
    Json(join_all(checks.collect::<Vec<_>>()).await)
}

async fn list(agent: &Agent, grant: &Location) -> anyhow::Result<()> {
    let mut target = Target::new(grant.bucket(), "");
    if !grant.is_everything() {
        let query = [
            ("list-type", "2"),
            ("max-keys", "1"),
            ("prefix", grant.prefix()),
        ];
        target.query = query
            .into_iter()
            .map(|(name, value)| (name.into(), value.into()))
            .collect();
    }
    let ask = Ask {
        method: &Method::GET,
        target: &target,
        headers: &HeaderMap::new(),
        pace: Pace::Origin,
    };
    let answer = agent
        .settings
        .load_full()
        .origin
        .fetch(&agent.metrics, ask, 1)
        .await?;
    let status = answer.status();
    if !status.is_success() {
        // The rest of an S3 error may repeat the signature.
        let xml = body::next_piece(&mut answer.into_body(), LIMIT)
            .await
            .ok()
            .flatten()
            .unwrap_or_default();
        let code = str::from_utf8(&xml)
            .ok()
            .and_then(|xml| Some(xml.split_once("<Code>")?.1.split_once('<')?.0));
        bail!(
            "the origin answered {} {:.64}",
            status.as_u16(),
            code.unwrap_or_default()
        );
    }
    Ok(())
}
