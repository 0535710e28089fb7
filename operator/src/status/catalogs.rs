//! Decides how each entry of `spec.catalogs` stands, from the agents' reports.

use datacache_crds::{CatalogReport, CatalogStatus};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;

use super::{Observed, conditions::condition};
use crate::notice::{Notice, printable};

const MAX_CATALOGS: usize = 16;
const MAX_NAME_BYTES: usize = 63;

/// Says what is wrong with a catalog, if anything is.
pub fn trouble(report: &CatalogReport) -> Option<Notice> {
    let name = &report.name;
    if let Some(error) = &report.error {
        let message =
            format!("check spec.catalogs[{name}]; its warm-ups and queries fail: {error}");
        return Some(Notice::new("CatalogUnavailable", message));
    }
    let message = format!(
        "in the catalog {name}, check {}",
        report.table_error.as_ref()?
    );
    Some(Notice::new("TableNotUsable", message))
}

/// The catalogs are those of the newest configuration that an agent has.
pub fn catalogs(observed: &Observed, previous: &[CatalogStatus], now: &Time) -> Vec<CatalogStatus> {
    let newest = observed.reports().max_by_key(|report| report.revision);
    let status = |CatalogReport { name, .. }: &CatalogReport| {
        let cause = observed.agents.iter().find_map(|(node, state)| {
            let notice = trouble(
                state
                    .report()?
                    .catalogs
                    .iter()
                    .find(|it| it.name == *name)?,
            )?;
            Some(Notice::new(
                &notice.reason,
                format!("on {node}: {}", notice.message),
            ))
        });
        let before = previous.iter().find(|before| before.name == *name);
        let before = before.map_or(&[][..], |before| &before.conditions);
        CatalogStatus {
            name: printable(name, MAX_NAME_BYTES),
            conditions: vec![condition(
                "Available",
                cause.is_none(),
                cause,
                observed,
                before,
                now,
            )],
        }
    };
    let reports = newest.iter().flat_map(|report| &report.catalogs);
    reports.take(MAX_CATALOGS).map(status).collect()
}
