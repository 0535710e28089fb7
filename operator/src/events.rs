//! Events on a DataCache for changes that its agents report.
//!
//! An event's name comes from what it says, so one that a restarted operator sends again is refused as a duplicate.

use std::collections::HashSet;

use datacache_crds::{CapacityChange, DataCache};
use k8s_openapi::{
    api::core::v1::{Event, EventSource},
    jiff::{SignedDuration, Timestamp},
};
use kube::{Api, Client, Resource, api::ObjectMeta};
use sha2::{Digest, Sha256};

use crate::{
    plan::MANAGER,
    status::{AgentState, Stall},
};

/// The API server forgets an event after an hour, and an older change would then be announced again.
const MAX_AGE: SignedDuration = SignedDuration::from_mins(30);
/// In one reconciliation. The rest wait for the next.
const MAX_SENT: usize = 50;

/// `sent` holds the names of the events that need not be sent again. A failure is left for the next call.
pub async fn publish(client: &Client, cache: &DataCache, agents: &[(String, AgentState)], sent: &mut HashSet<String>) {
    let (api, since) =
        (Api::<Event>::namespaced(client.clone(), cache.namespace_or_default()), Timestamp::now() - MAX_AGE);
    let changes = agents.iter().filter_map(|(node, state)| Some((node, state.report()?)));
    let changes = changes.flat_map(|(node, report)| report.capacity_changes.iter().map(move |change| (node, change)));
    let is_news =
        |change: &CapacityChange| change.reason != "Started" && change.time.as_ref().is_some_and(|time| time.0 > since);
    let events: Vec<_> =
        changes.filter(|(_, change)| is_news(change)).map(|(node, change)| event(cache, node, change)).collect();
    let names: HashSet<_> = events.iter().map(|(name, _)| name).collect();
    sent.retain(|name| names.contains(name));
    let due: Vec<_> = events.iter().filter(|(name, _)| !sent.contains(name)).take(MAX_SENT).collect();
    for (name, event) in due {
        match api.create(&Default::default(), event).await {
            Err(kube::Error::Api(refusal)) if refusal.code == 409 => {}
            Err(error) => return tracing::warn!(%error, "cannot record an event"),
            Ok(_) => {}
        }
        sent.insert(name.clone());
    }
}

fn event(cache: &DataCache, node: &str, change: &CapacityChange) -> (String, Event) {
    let CapacityChange { path, time, from_bytes, to_bytes, reason } = change;
    let why = match reason.as_str() {
        "HighUsage" => "the file system is above highPercent",
        "LowUsage" => "the file system has stayed below lowPercent",
        "FileSystemResized" => "the file system has a new size",
        "BelowMinSize" => "less than minSize is left",
        "Inodes" => "the file system's use of inodes has changed",
        _ => "the settings have changed",
    };
    let [from, to] = [from_bytes, to_bytes].map(|bytes| bytes >> 20);
    let text = format_args!("on {node}, the capacity of {path} went from {from} MiB to {to} MiB: {why} ({reason})");
    let Stall { reason: kind, message } =
        Stall::new(if to_bytes < from_bytes { "CapacityShrunk" } else { "CapacityGrown" }, text);
    let name = format!("{}.{}", cache.name(), hex::encode(&Sha256::digest(format!("{node} {change:?}"))[..10]));
    let is_forced = to_bytes < from_bytes && reason != "Configured";
    let event = Event {
        metadata: ObjectMeta { name: Some(name.clone()), ..Default::default() },
        involved_object: cache.object_ref(&()),
        type_: Some(if is_forced { "Warning" } else { "Normal" }.into()),
        reason: Some(kind.into()),
        message: Some(message),
        first_timestamp: time.clone(),
        last_timestamp: time.clone(),
        count: Some(1),
        source: Some(EventSource { component: Some(MANAGER.into()), host: Some(node.into()) }),
        ..Default::default()
    };
    (name, event)
}
