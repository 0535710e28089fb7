//! Events, for changes of conditions and phases, and for those that agents report.
//!
//! An event's name comes from what it says, so one that a restarted operator sends again is refused
//! as a duplicate.

use std::{collections::HashSet, time::Duration};

use datacache_crds::{CapacityChange, DataCache};
use k8s_openapi::{
    api::core::v1::{Event, EventSource, ObjectReference},
    apimachinery::pkg::apis::meta::v1::{Condition, Time},
    jiff::{SignedDuration, Timestamp},
};
use kube::{Api, Client, Resource, ResourceExt, api::ObjectMeta};
use sha2::{Digest, Sha256};

use crate::{notice::Notice, plan::MANAGER, status::AgentState};

/// The API server forgets an event after an hour, and an older change would then be announced
/// again.
const MAX_AGE: SignedDuration = SignedDuration::from_mins(30);
/// The most events that one reconciliation sends. The rest wait for the next.
const MAX_SENT: usize = 50;
const SEND_TIMEOUT: Duration = Duration::from_secs(2);

/// An event's `type`.
#[derive(Clone, Copy)]
pub enum Severity {
    Normal,
    Warning,
}

/// Returns the events that a change of a DataCache's conditions deserves.
pub fn transitions(before: &[Condition], after: &[Condition]) -> Vec<(Severity, Notice)> {
    after
        .iter()
        .filter_map(|condition| transition(before, condition))
        .collect()
}

fn transition(before: &[Condition], now: &Condition) -> Option<(Severity, Notice)> {
    let held_before = before
        .iter()
        .find(|old| old.type_ == now.type_ && old.status == "True");
    let notice = Notice::new(&now.reason, &now.message);
    if now.status == "True" {
        // The reason for reconciling changes at each step of a rollout, which is no news.
        let is_news =
            held_before.is_none_or(|old| old.reason != now.reason && now.type_ != "Reconciling");
        let severity = match now.type_.as_str() {
            "Stalled" | "Degraded" => Severity::Warning,
            _ => Severity::Normal,
        };
        return is_news.then_some((severity, notice));
    }
    if now.type_ == "Degraded"
        && let Some(old) = held_before
    {
        let message = format!("{} is over", old.reason);
        return Some((Severity::Normal, Notice::new("Recovered", message)));
    }
    let has_no_nodes = now.type_ == "Ready" && now.reason == "NoNodes";
    let is_new_reason = before.iter().all(|old| old.reason != now.reason);
    (has_no_nodes && is_new_reason).then_some((Severity::Warning, notice))
}

/// Records something that has just happened. The same words are recorded at most once a minute, and
/// a failure is only logged.
pub async fn record(client: &Client, about: ObjectReference, severity: Severity, notice: Notice) {
    let namespace = about.namespace.as_deref().unwrap_or_default();
    let api = Api::<Event>::namespaced(client.clone(), namespace);
    let now = Timestamp::now();
    let identity = format!("{:?} {notice:?} {}", about.uid, now.as_second() / 60);
    let event = event(about, &identity, severity, notice, Some(Time(now)));
    match tokio::time::timeout(SEND_TIMEOUT, api.create(&Default::default(), &event)).await {
        Ok(Err(kube::Error::Api(refusal))) if matches!(refusal.code, 403 | 409) => {}
        Ok(Err(error)) => tracing::warn!(%error, "cannot record an event"),
        _ => {}
    }
}

/// Builds an event. Its name is a hash of `identity`, which must tell it from the object's other
/// events.
fn event(
    about: ObjectReference,
    identity: &str,
    severity: Severity,
    notice: Notice,
    time: Option<Time>,
) -> Event {
    let stem = format!("{:.200}", about.name.as_deref().unwrap_or_default());
    let hash = hex::encode(&Sha256::digest(identity)[..10]);
    let name = format!("{}.{hash}", stem.trim_end_matches(['.', '-']));
    let type_ = match severity {
        Severity::Normal => "Normal",
        Severity::Warning => "Warning",
    };
    Event {
        metadata: ObjectMeta {
            name: Some(name),
            ..Default::default()
        },
        involved_object: about,
        type_: Some(type_.into()),
        reason: Some(notice.reason),
        message: Some(notice.message),
        first_timestamp: time.clone(),
        last_timestamp: time,
        count: Some(1),
        source: Some(EventSource {
            component: Some(MANAGER.into()),
            host: None,
        }),
        ..Default::default()
    }
}

/// Records the recent changes of capacity that the agents report. `sent` holds the names of the
/// events that need not be sent again. What fails is left for the next call.
pub async fn record_capacity_changes(
    client: &Client,
    cache: &DataCache,
    agents: &[(String, AgentState)],
    sent: &mut HashSet<String>,
) {
    let oldest = Timestamp::now() - MAX_AGE;
    let mut events = Vec::new();
    for (node, state) in agents {
        let Some(report) = state.report() else {
            continue;
        };
        for change in &report.capacity_changes {
            let is_recent = change.time.as_ref().is_some_and(|time| time.0 > oldest);
            if is_recent && change.reason != "Started" {
                events.push(capacity_event(cache, node, change));
            }
        }
    }
    let names: HashSet<_> = events.iter().map(ResourceExt::name_any).collect();
    sent.retain(|name| names.contains(name));
    events.retain(|event| !sent.contains(&event.name_any()));
    events.truncate(MAX_SENT);

    let api = Api::<Event>::namespaced(client.clone(), cache.namespace_or_default());
    for event in events {
        match api.create(&Default::default(), &event).await {
            Ok(_) => {}
            Err(kube::Error::Api(refusal)) if refusal.code == 409 => {}
            Err(error) => {
                tracing::warn!(%error, "cannot record an event");
                return;
            }
        }
        sent.insert(event.name_any());
    }
}

fn capacity_event(cache: &DataCache, node: &str, change: &CapacityChange) -> Event {
    let CapacityChange {
        path,
        time,
        from_bytes,
        to_bytes,
        reason,
    } = change;
    let why = match reason.as_str() {
        "HighUsage" => "the file system is above highPercent",
        "LowUsage" => "the file system has stayed below lowPercent",
        "FileSystemResized" => "the file system has a new size",
        "BelowMinSize" => "less than minSize is left",
        "Inodes" => "the file system's use of inodes has changed",
        _ => "the settings have changed",
    };
    let from = from_bytes >> 20;
    let to = to_bytes >> 20;
    let message = format!(
        "on {node}, the capacity of {path} went from {from} MiB to {to} MiB: {why} ({reason})"
    );
    let has_shrunk = to_bytes < from_bytes;
    let direction = if has_shrunk {
        "CapacityShrunk"
    } else {
        "CapacityGrown"
    };
    let severity = if has_shrunk && reason != "Configured" {
        Severity::Warning
    } else {
        Severity::Normal
    };
    let identity = format!("{node} {change:?}");
    let notice = Notice::new(direction, message);
    event(
        cache.object_ref(&()),
        &identity,
        severity,
        notice,
        time.clone(),
    )
}
