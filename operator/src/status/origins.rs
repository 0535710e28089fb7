//! Decides how each entry of `spec.origins` stands, from the agents' reports.

use datacache_crds::{OriginReport, OriginStatus};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;

use super::{Observed, conditions::condition};
use crate::notice::{Notice, printable};

const MAX_ORIGINS: usize = 32;
const MAX_NAME_BYTES: usize = 255;

/// Says what is wrong with an origin, if anything is.
pub fn trouble(report: &OriginReport) -> Option<String> {
    let OriginReport {
        bucket,
        kind,
        error,
    } = report;
    Some(format!(
        "check spec.origins[{bucket}].{kind}: {}",
        error.as_ref()?
    ))
}

/// The origins are those of the newest configuration that an agent has.
pub fn origins(observed: &Observed, previous: &[OriginStatus], now: &Time) -> Vec<OriginStatus> {
    let Some(newest) = observed.reports().max_by_key(|report| report.revision) else {
        return Vec::new();
    };
    let status = |OriginReport { bucket, kind, .. }: &OriginReport| {
        let mut troubles = observed.agents.iter().filter_map(|(node, state)| {
            let own = state
                .report()?
                .origins
                .iter()
                .find(|own| own.bucket == *bucket)?;
            Some(Notice::new(
                "OriginUnavailable",
                format!("on {node}: {}", trouble(own)?),
            ))
        });
        let cause = troubles.next();
        let before = previous.iter().find(|before| before.bucket == *bucket);
        let before = before.map_or(&[][..], |before| &before.conditions);
        let available = condition("Available", cause.is_none(), cause, observed, before, now);
        OriginStatus {
            bucket: printable(bucket, MAX_NAME_BYTES),
            kind: printable(kind, MAX_NAME_BYTES),
            conditions: vec![available],
        }
    };
    newest
        .origins
        .iter()
        .take(MAX_ORIGINS)
        .map(status)
        .collect()
}
