//! Decides what is wrong with one agent. Each message says what to fix.

use datacache_crds::Report;

use super::{AgentState, Observed, catalogs, origins};
use crate::notice::Notice;

/// Returns the most pressing trouble of an agent, if it has any.
pub fn trouble(state: &AgentState, observed: &Observed) -> Option<Notice> {
    let notice = match state {
        AgentState::Reporting(report) => return reported_trouble(report, observed),
        AgentState::Waiting(why) => Notice::new("AgentNotReady", why),
        AgentState::Lost => Notice::new(
            "NodeLost",
            "the node has stopped reporting; bring it back, or delete it",
        ),
        AgentState::DiskPressure => Notice::new(
            "DiskPressure",
            "the node starts no agent until it has disk space again; what the cache has on the \
             kubelet's file system is being removed, and the rest is for you to free",
        ),
        AgentState::Blocked(notice) => notice.clone(),
        AgentState::Silent(why) => Notice::new(
            "AgentUnreachable",
            format!("let the operator reach port 9001, where it gets no report: {why}"),
        ),
    };
    Some(notice)
}

fn reported_trouble(report: &Report, observed: &Observed) -> Option<Notice> {
    let has_old_revision = observed
        .revision
        .is_some_and(|revision| report.revision < revision);
    let has_other_peers = observed
        .peers_digest
        .as_ref()
        .is_some_and(|digest| *digest != report.peers_digest);
    if has_old_revision && let Some(error) = &report.config_error {
        return Some(Notice::new("ConfigurationRefused", error));
    }
    if has_old_revision || has_other_peers {
        let message = "the agent has yet to load the new configuration";
        return Some(Notice::new("Reconfiguring", message));
    }
    if let Some(error) = &report.origin_error {
        let message = format!("check spec.origin and its keys: {error}");
        return Some(Notice::new("OriginUnavailable", message));
    }
    if let Some(message) = report.origins.iter().find_map(origins::trouble) {
        return Some(Notice::new("OriginUnavailable", message));
    }
    for disk in &report.disks {
        if let Some(error) = &disk.error {
            let path = &disk.path;
            if disk.locked {
                let message = format!("it waits for the agent before it to let go of {path}");
                return Some(Notice::new("AgentNotReady", message));
            }
            let message = format!("{path} is out of use; {}: {error}", disk_fix(error));
            return Some(Notice::new("DiskFailed", message));
        }
    }
    if !report.disks.is_empty() && report.usage.capacity_bytes == 0 {
        let message =
            "no disk has room for the cache; free some space, or see spec.blockCache.autoScale";
        return Some(Notice::new("NoCapacity", message));
    }
    if let Some(peer) = report.unheard_peers.first() {
        let message = format!(
            "it asks the origin on every read until it hears of the writes on {peer}; \
             check that node, and that port 9001 is open between agents"
        );
        return Some(Notice::new("PeerUnreachable", message));
    }
    let Some(peer) = report.avoided_peers.first() else {
        return report.catalogs.iter().find_map(catalogs::trouble);
    };
    let message = format!(
        "it cannot use its peer on {peer}; check that node, \
         and that port 9001 is open between agents"
    );
    Some(Notice::new("PeerUnreachable", message))
}

/// Says what to do about a disk that is out of use with this error.
pub fn disk_fix(error: &str) -> &'static str {
    if error.contains("Permission denied") {
        "let the agent's user write to it, by spec.agent.podSecurityContext's runAsUser or fsGroup"
    } else {
        "repair or replace it, and it is taken back by itself"
    }
}
