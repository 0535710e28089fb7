//! Decides a DataCache's status from what was observed. It touches nothing.

mod catalogs;
mod conditions;
mod observed;
mod origins;
mod trouble;

pub use catalogs::trouble as catalog_trouble;
use datacache_crds::{CapacityChange, DataCacheStatus, NodeStatus, Usage};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
pub use observed::{AgentState, Observed};
pub use trouble::disk_fix;

use crate::{
    notice::{Notice, printable},
    usage,
};

const MAX_NODES: usize = 20;
const MAX_PATH_BYTES: usize = 200;

/// Returns the status that follows `previous`.
pub fn status(observed: &Observed, previous: &DataCacheStatus, now: &Time) -> DataCacheStatus {
    let troubles: Vec<_> = observed
        .agents
        .iter()
        .map(|(_, state)| trouble::trouble(state, observed))
        .collect();
    let conditions = conditions::conditions(observed, &troubles, &previous.conditions, now);
    // Nothing was observed of the agents, so the last figures stand.
    if observed.delay.is_some() {
        return DataCacheStatus {
            observed_generation: observed.generation,
            conditions,
            ..previous.clone()
        };
    }

    let mut nodes = Vec::new();
    for ((name, state), trouble) in observed.agents.iter().zip(troubles) {
        nodes.push(node_status(name, state, trouble));
    }
    nodes.sort_by_key(|node| (node.ready, node.message.is_none()));
    nodes.truncate(MAX_NODES);
    let reports: Vec<_> = observed.reports().collect();
    let hotspots = if observed.renews_hotspots {
        usage::hotspots(&reports)
    } else {
        previous.hotspots.clone()
    };
    DataCacheStatus {
        observed_generation: observed.generation,
        conditions,
        endpoint: observed.endpoint.clone(),
        routing: observed.routing.clone().or(previous.routing.clone()),
        agents: observed.agent_counts(),
        usage: usage::total(&reports),
        origins: origins::origins(observed, &previous.origins, now),
        catalogs: catalogs::catalogs(observed, &previous.catalogs, now),
        nodes,
        hotspots,
    }
}

fn node_status(name: &str, state: &AgentState, trouble: Option<Notice>) -> NodeStatus {
    let mut node = NodeStatus {
        name: name.into(),
        ready: matches!(state, AgentState::Silent(_) | AgentState::Reporting(_)),
        message: trouble.map(|trouble| trouble.message),
        ..Default::default()
    };
    if let Some(report) = state.report() {
        node.usage = report.usage.clone();
        node.last_capacity_change = report.capacity_changes.last().map(|change| CapacityChange {
            path: printable(&change.path, MAX_PATH_BYTES),
            ..change.clone()
        });
    }
    node
}

/// Returns whether two statuses differ in more than their figures of use.
pub fn differs_in_substance(a: &DataCacheStatus, b: &DataCacheStatus) -> bool {
    without_usage(a) != without_usage(b)
}

fn without_usage(status: &DataCacheStatus) -> DataCacheStatus {
    let mut status = status.clone();
    status.usage = Usage::default();
    for node in &mut status.nodes {
        node.usage = Usage::default();
    }
    status
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use datacache_crds::{OriginReport, QueueUsage, Reads, Report, TableReport};
    use k8s_openapi::jiff::Timestamp;
    use serde_json::json;

    use super::*;

    fn reporting(edit: impl FnOnce(&mut Report)) -> AgentState {
        let mut report = Report {
            revision: 7,
            ..Default::default()
        };
        edit(&mut report);
        AgentState::Reporting(Arc::new(report))
    }

    #[test]
    fn one_origin_that_is_down_has_its_own_condition_and_leaves_the_cache_ready() {
        let with = |errors: [Option<&str>; 2]| {
            let origins = ["warehouse", "events"].into_iter().zip(errors);
            let agent = reporting(|report| {
                report.default_origin_unused = true;
                report.origins = Vec::from_iter(origins.map(|(bucket, error)| OriginReport {
                    bucket: bucket.into(),
                    kind: "hdfs".into(),
                    error: error.map(Into::into),
                }));
            });
            let status = status_of(vec![agent], &DataCacheStatus::default());
            let own = status.origins.iter().map(|origin| &origin.conditions[0]);
            let all = [&status.conditions[0], &status.conditions[3]]
                .into_iter()
                .chain(own);
            let holds: Vec<_> = all.map(|condition| condition.status == "True").collect();
            (holds, status.origins[0].conditions[0].message.clone())
        };
        assert_eq!(with([None, None]).0, [true, false, true, true]);
        let (holds, message) = with([Some("down"), None]);
        assert_eq!(holds, [true, true, false, true]);
        assert_eq!(
            message,
            "on node-0: check spec.origins[warehouse].hdfs: down"
        );
        assert_eq!(with([Some("down"); 2]).0, [false, true, false, false]);
    }

    fn status_of(states: Vec<AgentState>, previous: &DataCacheStatus) -> DataCacheStatus {
        let ready = states
            .iter()
            .filter(|state| state.report().is_some())
            .count();
        let counts = json!({
            "desiredNumberScheduled": states.len(),
            "updatedNumberScheduled": states.len(),
            "numberReady": ready,
            "observedGeneration": 1,
        });
        let daemon_set =
            serde_json::from_value(json!({"metadata": {"generation": 1}, "status": counts}))
                .unwrap();
        let agents = states
            .into_iter()
            .enumerate()
            .map(|(number, state)| (format!("node-{number}"), state))
            .collect();
        status(
            &Observed {
                revision: Some(7),
                renews_hotspots: true,
                daemon_set,
                agents,
                ..Default::default()
            },
            previous,
            &Time(Timestamp::now()),
        )
    }

    #[test]
    fn each_trouble_sets_its_conditions() {
        let fine = || reporting(|_| ());
        let no_origin = || reporting(|report| report.origin_error = Some("down".into()));
        for (states, holding, reason) in [
            (vec![fine(), fine()], &["Ready"][..], "AgentsReady"),
            (vec![], &[], "NoNodes"),
            (
                vec![fine(), AgentState::Waiting("pulling".into())],
                &["Reconciling"],
                "RollingOut",
            ),
            (
                vec![reporting(|report| report.revision = 6)],
                &["Reconciling"],
                "Reconfiguring",
            ),
            (
                vec![fine(), no_origin()],
                &["Ready", "Degraded"],
                "AgentsReady",
            ),
            (
                vec![no_origin(), no_origin()],
                &["Degraded"],
                "OriginUnavailable",
            ),
            (
                vec![AgentState::Blocked(Notice::new(
                    "HostPathNotAllowed",
                    "symlink",
                ))],
                &["Stalled"],
                "HostPathNotAllowed",
            ),
        ] {
            let conditions = status_of(states, &DataCacheStatus::default()).conditions;
            let held: Vec<_> = conditions
                .iter()
                .filter(|condition| condition.status == "True")
                .map(|condition| condition.type_.as_str())
                .collect();
            assert_eq!(
                (&held[..], conditions[0].reason.as_str()),
                (holding, reason)
            );
        }
    }

    #[test]
    fn the_status_of_a_thousand_nodes_stays_under_64_kib_whatever_they_say() {
        let text = |number: usize| format!("{number}{}", "\"数".repeat(1000));
        let worst = |node| {
            reporting(|report| {
                let most = Reads {
                    reads_per_day: 1 << 50,
                    reads_per_week: 1 << 50,
                    bytes_per_day: 1 << 50,
                    bytes_read: 1 << 50,
                    ..Reads::default()
                };
                let names = [node, node + 1, node + 2].map(text);
                let parts = names.iter().map(|name| (&**name, most));
                report.hotspots = vec![TableReport::new(&names[0], most, parts.clone(), parts)];
                report.capacity_changes = vec![CapacityChange {
                    path: text(node),
                    reason: "FileSystemResized".into(),
                    ..Default::default()
                }];
                report.origin_error = Some(text(node));
                report.usage.estimated_hit_percent = Some(Default::default());
                report.usage.query_cache = Some(Default::default());
                let queue = QueueUsage {
                    used_bytes: 1 << 50,
                    blocks: 1 << 30,
                };
                for name in ["ttl", "normal", "index", "disposable"] {
                    report.usage.add_queue(name, queue);
                }
            })
        };
        let status = status_of((0..1000).map(worst).collect(), &DataCacheStatus::default());
        // Each of 20 nodes' names may have 253 bytes.
        let bytes = serde_json::to_vec(&status).unwrap().len() + 20 * 253;
        assert!(bytes < 64 << 10 && status.hotspots.len() == 20, "{bytes}");
    }

    #[test]
    fn hits_are_weighed_by_bytes_and_troubled_nodes_come_first() {
        let mut states = vec![
            reporting(|report| {
                report.served_bytes = 10;
                report.hit_bytes = 10;
            });
            30
        ];
        states.push(reporting(|report| {
            report.served_bytes = 900;
            report.origin_error = Some("down".into());
        }));
        let status = status_of(states.clone(), &DataCacheStatus::default());
        assert_eq!(
            (
                status.usage.hit_percent,
                status.nodes.len(),
                status.nodes[0].name.as_str()
            ),
            (25.0, 20, "node-30")
        );
        assert_eq!(status_of(states, &status), status);
    }
}
