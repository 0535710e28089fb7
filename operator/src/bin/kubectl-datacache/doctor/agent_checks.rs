//! The checks that ask the agents: whether they answer, their disks, and the origin.

use std::collections::HashSet;

use anyhow::anyhow;
use datacache_crds::{DataCache, Report, admin::OriginCheck, readable_bytes};
use datacache_operator::{
    observe,
    status::{catalog_trouble, disk_fix},
};
use http::Method;

use super::{
    condition_checks::{self, WriteProbe},
    findings::Findings,
};
use crate::{
    agents::{Agents, Answers},
    cluster::{Cluster, describe},
};

/// The origin is tried from only this many nodes, because each try is a listing for each grant.
const ORIGIN_CHECKS: usize = 8;
/// Keeping listings is suggested once this many have taken this share of the wait for the origin.
const MIN_LISTINGS: u64 = 100;
const MIN_LISTING_SHARE: f64 = 0.25;

pub async fn run(cluster: &Cluster, cache: &DataCache, probe: WriteProbe, found: &mut Findings) {
    let mut agents = match Agents::of(cluster, cache).await {
        Ok(agents) => agents,
        Err(error) => {
            let error = error.context("neither they, their disks nor the origin were checked");
            return found.skip("agents", error);
        }
    };
    let reports = agents.ask(Method::GET, "/api/report").await;
    health(&reports, found);
    disks(&reports, found);
    listings(cache, &reports, found);
    agents
        .pods
        .retain(|pod| matches!(reports.get(&observe::agent_pod(pod).node), Some(Ok(_))));
    catalogs(&reports, found);
    agents.pods.truncate(ORIGIN_CHECKS);
    origin(agents.ask(Method::GET, "/api/origin_check").await, found);
    agents.pods.truncate(1);
    condition_checks::run(&agents, probe, found).await;
}

fn health(reports: &Answers<Report>, found: &mut Findings) {
    for (node, report) in reports {
        let report = match report {
            Ok(report) => report,
            Err(error) => {
                let detail = format!("on {node}: {}", describe(error));
                found.fail("agents", detail, "kubectl describe its pod");
                continue;
            }
        };
        if let Some(error) = &report.config_error {
            let fix = "correct the spec or the Secret; the last good one is in force";
            found.fail("agents", format!("on {node}: {error}"), fix);
        } else if !report.unheard_peers.is_empty() {
            let peers = report.unheard_peers.join(", ");
            let detail =
                format!("{node} asks the origin on every read until it hears from {peers}");
            found.warn("agents", detail, "open port 9001 between the agents");
        } else if !report.avoided_peers.is_empty() {
            let detail = format!("{node} avoids {}", report.avoided_peers.join(", "));
            found.warn("agents", detail, "open port 9001 between the agents");
        }
    }
    found.finish("agents", format!("{} answer", reports.len()));
}

fn disks(reports: &Answers<Report>, found: &mut Findings) {
    let mut count = 0;
    let mut shared = 0;
    let mut capacity = 0;
    for (node, report) in reports {
        let Ok(report) = report else { continue };
        for disk in &report.disks {
            count += 1;
            shared += usize::from(disk.shared_with_kubelet);
            capacity += disk.capacity_bytes;
            let place = format!("{} on {node}", disk.path);
            if disk.locked {
                let detail = format!("{place} is still another agent's");
                found.warn("disks", detail, "wait until the old pod has stopped");
            } else if let Some(error) = &disk.error {
                let fix = disk_fix(error);
                found.fail("disks", format!("{place} is out of use: {error}"), fix);
            } else if disk.capacity_bytes == 0 {
                let free = readable_bytes(disk.available_bytes);
                let detail = format!("{place} has no room for the cache, with {free} free");
                let fix = "free some space, or see spec.blockCache.autoScale";
                found.fail("disks", detail, fix);
            }
        }
    }
    if shared > 0 {
        let detail = format!(
            "{shared} of {count} share the kubelet's file system, and make way for images and logs"
        );
        let fix = "for a steady size, give the cache a disk of its own";
        found.warn("disks", detail, fix);
    }
    let capacity = readable_bytes(capacity);
    found.finish("disks", format!("{count} in use, with room for {capacity}"));
}

fn listings(cache: &DataCache, reports: &Answers<Report>, found: &mut Findings) {
    let is_kept = !cache
        .spec
        .consistency
        .listing_staleness
        .duration()
        .is_zero();
    let times = || reports.values().flatten().map(|report| report.origin_time);
    let count: u64 = times().map(|time| time.listings).sum();
    let listing_seconds: f64 = times().map(|time| time.listing_seconds).sum();
    let read_seconds: f64 = times().map(|time| time.read_seconds).sum();
    let share = (listing_seconds / read_seconds.max(f64::MIN_POSITIVE)).min(1.0);
    if is_kept || count < MIN_LISTINGS || share < MIN_LISTING_SHARE {
        return;
    }
    let detail = format!(
        "{count} listings took {:.0}% of the time spent waiting for the origin",
        share * 100.0
    );
    let fix = "set spec.consistency.listingStaleness; \
               listings stay exact wherever all writers use this cache";
    found.warn("listings", detail, fix);
}

/// A cache without catalogs gets no line for them.
fn catalogs(reports: &Answers<Report>, found: &mut Findings) {
    let mut names = HashSet::new();
    let mut failed = HashSet::new();
    for (node, report) in reports {
        for catalog in report.iter().flat_map(|report| &report.catalogs) {
            names.insert(&catalog.name);
            if let Some(notice) = catalog_trouble(catalog)
                && failed.insert(&catalog.name)
            {
                let fix = "correct that entry, its Secret or the table; reads on the S3 port go on";
                found.fail("catalogs", format!("on {node}: {}", notice.message), fix);
            }
        }
    }
    if !names.is_empty() {
        found.finish("catalogs", "the agents find the tables in their catalogs");
    }
}

fn origin(answers: Answers<Vec<OriginCheck>>, found: &mut Findings) {
    if answers.is_empty() {
        return found.skip("origin", anyhow!("no agent can be asked"));
    }
    let mut failed_locations = HashSet::new();
    for (node, answer) in answers {
        let checks = match answer {
            Ok(checks) => checks,
            Err(error) => {
                found.skip("origin", error.context(format!("on {node}")));
                continue;
            }
        };
        for OriginCheck {
            location,
            origin,
            error,
        } in checks
        {
            // A location is reported once, however many nodes cannot list it.
            if let Some(error) = error
                && failed_locations.insert(location.clone())
            {
                let detail = format!("on {node}, cannot list {location}: {error}");
                found.fail(
                    "origin",
                    detail,
                    origin_fix(origin.as_deref().unwrap_or("spec.origin"), &error),
                );
            }
        }
    }
    found.finish("origin", "the agents can list what the clients may read");
}

/// Chooses advice by the words of an agent's message, which is all that its answer holds.
fn origin_fix(field: &str, error: &str) -> String {
    let signs_of_bad_keys = ["answered 4", "credentials", "keys", "Kerberos"];
    let has_bad_keys = signs_of_bad_keys.iter().any(|sign| error.contains(sign));
    if error.contains("NoSuchBucket") {
        "create the bucket, or correct the clients' grants".into()
    } else if field.ends_with(".hdfs") && has_bad_keys {
        format!("check {field}.user and kerberosSecret, and what that user may read")
    } else if field.ends_with(".hdfs") {
        format!("check {field}.nameNodes, and that the agents' pods can reach them")
    } else if error.contains("proxy") {
        format!("check {field}.proxy and proxySecret, and that the proxy lets the agents through")
    } else if error.contains("clock") {
        "set the node's clock right".into()
    } else if has_bad_keys {
        format!(
            "give {field}.credentialsSecret, or the agents' role, keys that may list and get there"
        )
    } else if field == "spec.origin" || field.ends_with(".s3") {
        format!(
            "check {field}.endpoint, addressing and caSecret, and that the agents' pods can reach it"
        )
    } else {
        format!("check {field}.endpoint and caSecret, and that the agents' pods can reach it")
    }
}
