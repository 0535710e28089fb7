//! The checks of whether the origin honours conditional reads and writes.

use anyhow::anyhow;
use datacache_crds::admin::{ConditionCheck, OriginConditions};
use http::Method;

use super::findings::Findings;
use crate::agents::{Agents, encode};

const ROUTE: &str = "/api/origin_conditions";
const READS: &str = "If-Match";
const WRITES: &str = "If-None-Match";

/// Whether the doctor may write to the origin, and where.
pub enum WriteProbe {
    Unwanted,
    InFirstGrant,
    In(String),
}

/// Reads a flag whose value is optional.
impl From<Option<Option<String>>> for WriteProbe {
    fn from(flag: Option<Option<String>>) -> Self {
        match flag {
            None => Self::Unwanted,
            Some(None) => Self::InFirstGrant,
            Some(Some(url)) => Self::In(url),
        }
    }
}

/// The answer is the origin's and not a node's, so `agents` should hold one pod.
pub async fn run(agents: &Agents, probe: WriteProbe, found: &mut Findings) {
    let (method, path) = match &probe {
        WriteProbe::Unwanted => (Method::GET, ROUTE.to_owned()),
        WriteProbe::InFirstGrant => (Method::POST, ROUTE.to_owned()),
        WriteProbe::In(url) => (Method::POST, format!("{ROUTE}?url={}", encode(url))),
    };
    let answer = agents.ask(method, &path).await.into_values().next();
    match answer.unwrap_or_else(|| Err(anyhow!("no agent can be asked"))) {
        Ok(conditions) => report(conditions, found),
        Err(error) if matches!(probe, WriteProbe::Unwanted) => found.skip(READS, error),
        Err(error) => found.skip(WRITES, error),
    }
}

fn report(conditions: OriginConditions, found: &mut Findings) {
    match conditions.if_match {
        ConditionCheck::Honoured => found.finish(READS, "the origin honours it on reads"),
        ConditionCheck::Ignored => found.warn(
            READS,
            "the origin ignores it on reads",
            "nothing: the agents compare each answer's ETag, so no read mixes two versions",
        ),
        ConditionCheck::Unknown(cause) => found.skip(READS, anyhow!(cause)),
    }
    match conditions.if_none_match {
        None => {}
        Some(ConditionCheck::Honoured) => found.finish(WRITES, "the origin honours it on writes"),
        Some(ConditionCheck::Ignored) => found.fail(
            WRITES,
            "the origin ignores it on writes, so one commit to a table can overwrite another",
            "give each Delta table one writer, or commit through a catalog or a lock",
        ),
        Some(ConditionCheck::Unknown(cause)) => found.skip(WRITES, anyhow!(cause)),
    }
}
