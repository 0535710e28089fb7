//! Decides a DataCache's status from what was observed. Each message says what to fix.

use std::{fmt::Display, sync::Arc};

use datacache_crds::{AgentCounts, CapacityChange, DataCacheStatus, NodeStatus, Report, Usage};
use k8s_openapi::{
    api::apps::v1::DaemonSet,
    apimachinery::pkg::apis::meta::v1::{Condition, Time},
};

use crate::usage;

const MAX_NODES: usize = 20;
/// With the other limits on text, this keeps a status under 64 KiB.
const MAX_MESSAGE_BYTES: usize = 1024;
const MAX_PATH_BYTES: usize = 200;

/// The API server drops fields that the CRD lacks, so an error with these words comes from a program older than the CRD.
pub fn names_unknown_field(error: &str) -> bool {
    error.to_ascii_lowercase().contains("unknown field")
}

/// A reason and a message. As a stall, it is something that only a person can put right.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stall {
    pub reason: &'static str,
    pub message: String,
}

impl Stall {
    pub fn new(reason: &'static str, message: impl Display) -> Self {
        Self {
            reason,
            message: printable(&message.to_string(), MAX_MESSAGE_BYTES),
        }
    }
}

/// One line that takes at most `max_bytes` as a JSON string, in which the API server escapes more than it must.
pub fn printable(text: &str, max_bytes: usize) -> String {
    let mut bytes = 0;
    let fits = |&character: &char| {
        bytes += match character {
            '"' | '\\' => 2,
            '<' | '>' | '&' | '\u{2028}' | '\u{2029}' => 6,
            _ => character.len_utf8(),
        };
        bytes <= max_bytes
    };
    text.trim()
        .chars()
        .map(|character| {
            if character.is_control() {
                ' '
            } else {
                character
            }
        })
        .take_while(fits)
        .collect()
}

#[derive(Clone, Debug)]
pub enum AgentState {
    /// The pod is not ready, for this reason.
    Waiting(String),
    /// The pod's node has stopped reporting.
    Lost,
    /// The init container refused a disk path.
    DiskRefused(String),
    /// The pod is ready, but gave no report.
    Silent(String),
    Reporting(Arc<Report>),
}

impl AgentState {
    pub fn report(&self) -> Option<&Report> {
        if let Self::Reporting(report) = self {
            Some(report)
        } else {
            None
        }
    }
}

#[derive(Default)]
pub struct Observed {
    pub generation: i64,
    pub endpoint: Option<String>,
    pub stall: Option<Stall>,
    /// Why nothing could be done this time, where that passes by itself.
    pub delay: Option<Stall>,
    /// The revision that the agents should have.
    pub revision: Option<u64>,
    /// The group as the agents should know it.
    pub peers_digest: Option<String>,
    /// False to keep those that the status has.
    pub renews_hotspots: bool,
    pub daemon_set: Option<DaemonSet>,
    /// By node.
    pub agents: Vec<(String, AgentState)>,
}

/// What is wrong with one agent, if anything.
fn trouble(state: &AgentState, observed: &Observed) -> Option<Stall> {
    Some(match state {
        AgentState::Waiting(why) => Stall::new("AgentNotReady", why),
        AgentState::Lost => Stall::new(
            "NodeLost",
            "the node has stopped reporting; bring it back, or delete it",
        ),
        AgentState::DiskRefused(why) => Stall::new("HostPathNotAllowed", why),
        AgentState::Silent(why) => Stall::new(
            "AgentUnreachable",
            format_args!("let the operator reach port 9001, where it gets no report: {why}"),
        ),
        AgentState::Reporting(report) => {
            let is_behind = observed
                .revision
                .is_some_and(|revision| report.revision < revision);
            let is_apart = observed
                .peers_digest
                .as_ref()
                .is_some_and(|digest| *digest != report.peers_digest);
            let disk = report
                .disks
                .iter()
                .find_map(|disk| Some((&disk.path, disk.error.as_ref()?)));
            match (&report.config_error, &report.origin_error, disk) {
                (Some(error), ..) if is_behind => Stall::new("ConfigurationRefused", error),
                _ if is_behind || is_apart => Stall::new(
                    "Reconfiguring",
                    "the agent has yet to load the new configuration",
                ),
                (_, Some(error), _) => Stall::new(
                    "OriginUnavailable",
                    format_args!("check spec.origin and its keys: {error}"),
                ),
                (.., None) if !report.disks.is_empty() && report.usage.capacity_bytes == 0 => {
                    Stall::new(
                        "NoCapacity",
                        "no disk has room for the cache; free some space, or see spec.blockCache.autoScale",
                    )
                }
                (.., Some((path, error))) => Stall::new(
                    "DiskFailed",
                    format_args!("{path} is out of use until it is repaired or replaced: {error}"),
                ),
                _ => Stall::new(
                    "PeerUnreachable",
                    format_args!(
                        "it cannot use its peer on {}; check that node, and that port 9001 is open between agents",
                        report.avoided_peers.first()?
                    ),
                ),
            }
        }
    })
}

/// The DaemonSet's counts, and how many of its pods are up to date. That is `None` until it has seen its spec.
fn counts(observed: &Observed) -> (AgentCounts, Option<i32>) {
    let counts = observed
        .daemon_set
        .as_ref()
        .and_then(|set| set.status.clone())
        .unwrap_or_default();
    let is_seen = observed
        .daemon_set
        .as_ref()
        .is_some_and(|set| counts.observed_generation == set.metadata.generation);
    let lost = observed
        .agents
        .iter()
        .filter(|(_, state)| matches!(state, AgentState::Lost))
        .count() as i32;
    let agents = AgentCounts {
        desired: counts.desired_number_scheduled,
        ready: counts.number_ready,
        lost: Some(lost).filter(|&it| it > 0),
    };
    (
        agents,
        is_seen.then_some(counts.updated_number_scheduled.unwrap_or(0)),
    )
}

pub fn is_rolled_out(observed: &Observed) -> bool {
    let (agents, updated) = counts(observed);
    // A pod on a node that is tainted or lost stays, and is not among the desired.
    let uncounted = observed
        .daemon_set
        .iter()
        .flat_map(|set| &set.status)
        .map(|it| it.number_misscheduled)
        .sum::<i32>();
    let has_all_pods =
        (agents.desired..=agents.desired + uncounted).contains(&(observed.agents.len() as i32));
    has_all_pods && updated.is_some_and(|updated| [updated, agents.ready] == [agents.desired; 2])
}

pub fn status(observed: &Observed, previous: &DataCacheStatus, now: &Time) -> DataCacheStatus {
    let troubles: Vec<_> = observed
        .agents
        .iter()
        .map(|(_, state)| trouble(state, observed))
        .collect();
    let on_nodes = || {
        observed
            .agents
            .iter()
            .zip(&troubles)
            .filter_map(|((node, _), trouble)| Some((node, trouble.as_ref()?)))
    };
    let first = |reasons: &[&str]| {
        let (node, trouble) = on_nodes().find(|(_, trouble)| reasons.contains(&trouble.reason))?;
        Some(Stall::new(
            trouble.reason,
            format_args!("on {node}: {}", trouble.message),
        ))
    };
    let (agents, updated) = counts(observed);

    // An agent of an earlier release refuses a new field, and is about to be replaced.
    let refusal = || {
        first(&["ConfigurationRefused"])
            .filter(|it| updated == Some(agents.desired) || !names_unknown_field(&it.message))
    };
    let stalled = observed
        .stall
        .clone()
        .or_else(|| first(&["HostPathNotAllowed"]))
        .or_else(refusal);
    let rollout = || {
        let detail = first(&["AgentNotReady"])
            .map(|waiting| format!("; {}", waiting.message))
            .unwrap_or_default();
        Stall::new(
            "RollingOut",
            format_args!(
                "of {} agents, {} are up to date and {} are ready{detail}",
                agents.desired,
                updated.unwrap_or(0),
                agents.ready
            ),
        )
    };
    let reconciling = (observed.delay.clone())
        .or_else(|| (!is_rolled_out(observed)).then(rollout))
        .or_else(|| first(&["AgentNotReady", "Reconfiguring"]))
        .filter(|_| stalled.is_none());
    let degraded = first(&["OriginUnavailable"]).or_else(|| {
        first(&[
            "NodeLost",
            "DiskFailed",
            "NoCapacity",
            "AgentUnreachable",
            "PeerUnreachable",
        ])
    });
    // One node's trouble with the origin is a degradation. The cache is not ready when no node can serve a miss.
    let cut_off = ["OriginUnavailable", "AgentUnreachable", "NodeLost"];
    let unusable = first(&cut_off).filter(|_| {
        troubles
            .iter()
            .all(|t| t.as_ref().is_some_and(|t| cut_off.contains(&t.reason)))
    });
    let no_nodes = (agents.desired == 0
        && observed
            .agents
            .iter()
            .all(|(_, state)| state.report().is_none()))
    .then(|| {
        Stall::new(
            "NoNodes",
            "no node matches spec.agent's nodeSelector, affinity and tolerations",
        )
    });
    let unready = stalled
        .clone()
        .or(reconciling.clone())
        .or(unusable)
        .or(no_nodes);

    let condition = |type_: &str, holds: bool, cause: Option<Stall>| {
        let status = if holds { "True" } else { "False" }.to_owned();
        let unchanged = previous
            .conditions
            .iter()
            .find(|old| old.type_ == type_ && old.status == status);
        let Stall { reason, message } = cause.unwrap_or(Stall::new("AsExpected", ""));
        Condition {
            type_: type_.into(),
            status,
            reason: reason.into(),
            message,
            observed_generation: Some(observed.generation),
            last_transition_time: unchanged
                .map_or(now, |old| &old.last_transition_time)
                .clone(),
        }
    };
    let conditions = vec![
        condition(
            "Ready",
            unready.is_none(),
            unready.or(Some(Stall::new("AgentsReady", "every agent is serving"))),
        ),
        condition("Reconciling", reconciling.is_some(), reconciling),
        condition("Stalled", stalled.is_some(), stalled),
        condition("Degraded", degraded.is_some(), degraded),
    ];

    let node = |((name, state), trouble): (&(String, AgentState), Option<Stall>)| NodeStatus {
        name: name.clone(),
        ready: matches!(state, AgentState::Silent(_) | AgentState::Reporting(_)),
        message: trouble.map(|trouble| trouble.message),
        usage: state
            .report()
            .map(|report| report.usage.clone())
            .unwrap_or_default(),
        last_capacity_change: state
            .report()
            .and_then(|report| report.capacity_changes.last())
            .map(|change| CapacityChange {
                path: printable(&change.path, MAX_PATH_BYTES),
                ..change.clone()
            }),
    };
    let mut nodes: Vec<_> = observed.agents.iter().zip(troubles).map(node).collect();
    nodes.sort_by_key(|node| (node.ready, node.message.is_none()));
    nodes.truncate(MAX_NODES);
    let reports: Vec<_> = observed
        .agents
        .iter()
        .filter_map(|(_, state)| state.report())
        .collect();
    let hotspots = if observed.renews_hotspots {
        usage::hotspots(&reports)
    } else {
        previous.hotspots.clone()
    };
    if observed.delay.is_some() {
        return DataCacheStatus {
            observed_generation: observed.generation,
            conditions,
            ..previous.clone()
        };
    }
    DataCacheStatus {
        observed_generation: observed.generation,
        conditions,
        endpoint: observed.endpoint.clone(),
        agents,
        usage: usage::total(&reports),
        nodes,
        hotspots,
    }
}

/// Whether two statuses differ in more than their figures of use.
pub fn differs_in_substance(a: &DataCacheStatus, b: &DataCacheStatus) -> bool {
    let substance = |status: &DataCacheStatus| {
        let nodes = status
            .nodes
            .iter()
            .map(|node| NodeStatus {
                usage: Usage::default(),
                ..node.clone()
            })
            .collect();
        DataCacheStatus {
            usage: Usage::default(),
            nodes,
            ..status.clone()
        }
    };
    substance(a) != substance(b)
}

#[cfg(test)]
mod tests {
    use datacache_crds::{QueueUsage, Reads, TableReport};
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

    fn status_of(states: Vec<AgentState>, previous: &DataCacheStatus) -> DataCacheStatus {
        let (all, ready) = (
            states.len(),
            states
                .iter()
                .filter(|state| state.report().is_some())
                .count(),
        );
        let counts = json!({"desiredNumberScheduled": all, "updatedNumberScheduled": all, "numberReady": ready, "observedGeneration": 1});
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
        let (fine, no_origin) = (
            || reporting(|_| ()),
            || reporting(|report| report.origin_error = Some("down".into())),
        );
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
                vec![AgentState::DiskRefused("symlink".into())],
                &["Stalled"],
                "HostPathNotAllowed",
            ),
        ] {
            let conditions = status_of(states, &DataCacheStatus::default()).conditions;
            let held: Vec<_> = conditions
                .iter()
                .filter(|c| c.status == "True")
                .map(|c| c.type_.as_str())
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
                (report.origin_error, report.usage.estimated_hit_percent) =
                    (Some(text(node)), Some(Default::default()));
                report.usage.query_cache = Some(Default::default());
                ["ttl", "normal", "index", "disposable"]
                    .iter()
                    .for_each(|name| {
                        report.usage.add_queue(
                            name,
                            QueueUsage {
                                used_bytes: 1 << 50,
                                blocks: 1 << 30,
                            },
                        )
                    });
            })
        };
        let status = status_of((0..1000).map(worst).collect(), &DataCacheStatus::default());
        // Each of 20 nodes' names may have 253 bytes.
        let bytes = serde_json::to_vec(&status).unwrap().len() + 20 * 253;
        assert!(bytes < 64 << 10 && status.hotspots.len() == 20, "{bytes}");
    }

    #[test]
    fn hits_are_weighed_by_bytes_and_troubled_nodes_come_first() {
        let mut states =
            vec![reporting(|report| (report.served_bytes, report.hit_bytes) = (10, 10)); 30];
        states.push(reporting(|report| {
            (report.served_bytes, report.origin_error) = (900, Some("down".into()))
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
