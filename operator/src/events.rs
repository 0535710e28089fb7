//! Events, for changes of conditions and phases, and for those that agents report.
//!
//! An event's name comes from what it says, so one that a restarted operator sends again is refused as a duplicate.

use std::{collections::HashSet, fmt::Display, time::Duration};

use datacache_crds::{CapacityChange, DataCache};
use k8s_openapi::{
    api::core::v1::{Event, EventSource, ObjectReference},
    apimachinery::pkg::apis::meta::v1::{Condition, Time},
    jiff::{SignedDuration, Timestamp},
};
use kube::{Api, Client, Resource, api::ObjectMeta};
use sha2::{Digest, Sha256};

use crate::{
    plan::MANAGER,
    status::{AgentState, printable},
};

/// The API server forgets an event after an hour, and an older change would then be announced again.
const MAX_AGE: SignedDuration = SignedDuration::from_mins(30);
/// In one reconciliation. The rest wait for the next.
const MAX_SENT: usize = 50;
const SEND_LIMIT: Duration = Duration::from_secs(2);

#[derive(Debug, PartialEq, Eq)]
pub struct Saying {
    pub reason: String,
    pub message: String,
}

impl Saying {
    pub fn new(reason: &str, message: impl Display) -> Self {
        Self {
            reason: reason.into(),
            message: printable(&message.to_string(), 1024),
        }
    }
}

/// What is worth an event between two sets of a DataCache's conditions, each with whether it is a warning.
pub fn transitions(before: &[Condition], after: &[Condition]) -> Vec<(bool, Saying)> {
    let said = |now: &Condition| {
        let was = before
            .iter()
            .find(|was| was.type_ == now.type_ && was.status == "True");
        match (now.status == "True", was, now.type_.as_str()) {
            (true, was, type_)
                if was.is_none_or(|was| was.reason != now.reason && type_ != "Reconciling") =>
            {
                Some((
                    matches!(type_, "Stalled" | "Degraded"),
                    Saying::new(&now.reason, &now.message),
                ))
            }
            (false, Some(was), "Degraded") => Some((
                false,
                Saying::new("Recovered", format_args!("{} is over", was.reason)),
            )),
            (false, _, "Ready")
                if now.reason == "NoNodes"
                    && !before.iter().any(|was| was.reason == now.reason) =>
            {
                Some((true, Saying::new(&now.reason, &now.message)))
            }
            _ => None,
        }
    };
    after.iter().filter_map(said).collect()
}

/// Records something that has just happened, and the same words at most once a minute. A failure is only logged.
pub async fn record(client: &Client, about: ObjectReference, is_warning: bool, what: Saying) {
    let (api, now) = (
        Api::<Event>::namespaced(
            client.clone(),
            about.namespace.as_deref().unwrap_or_default(),
        ),
        Timestamp::now(),
    );
    let said = format!("{:?} {what:?} {}", about.uid, now.as_second() / 60);
    match tokio::time::timeout(
        SEND_LIMIT,
        api.create(
            &Default::default(),
            &event(about, &said, is_warning, what, Some(Time(now))),
        ),
    )
    .await
    {
        Ok(Err(kube::Error::Api(refusal))) if matches!(refusal.code, 403 | 409) => {}
        Ok(Err(error)) => tracing::warn!(%error, "cannot record an event"),
        _ => {}
    }
}

/// `said` is what makes it differ from the object's other events.
fn event(
    about: ObjectReference,
    said: &str,
    is_warning: bool,
    what: Saying,
    time: Option<Time>,
) -> Event {
    let stem = format!("{:.200}", about.name.as_deref().unwrap_or_default());
    let name = format!(
        "{}.{}",
        stem.trim_end_matches(['.', '-']),
        hex::encode(&Sha256::digest(said)[..10])
    );
    Event {
        metadata: ObjectMeta {
            name: Some(name),
            ..Default::default()
        },
        involved_object: about,
        type_: Some(if is_warning { "Warning" } else { "Normal" }.into()),
        reason: Some(what.reason),
        message: Some(what.message),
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

/// `sent` holds the names of the events that need not be sent again. A failure is left for the next call.
pub async fn publish(
    client: &Client,
    cache: &DataCache,
    agents: &[(String, AgentState)],
    sent: &mut HashSet<String>,
) {
    let (api, since) = (
        Api::<Event>::namespaced(client.clone(), cache.namespace_or_default()),
        Timestamp::now() - MAX_AGE,
    );
    let changes = agents
        .iter()
        .filter_map(|(node, state)| Some((node, state.report()?)));
    let changes = changes.flat_map(|(node, report)| {
        report
            .capacity_changes
            .iter()
            .map(move |change| (node, change))
    });
    let is_news = |change: &CapacityChange| {
        change.reason != "Started" && change.time.as_ref().is_some_and(|time| time.0 > since)
    };
    let events: Vec<_> = changes
        .filter(|(_, change)| is_news(change))
        .map(|(node, change)| of_capacity(cache, node, change))
        .collect();
    let names: HashSet<_> = events.iter().map(|(name, _)| name).collect();
    sent.retain(|name| names.contains(name));
    let due: Vec<_> = events
        .iter()
        .filter(|(name, _)| !sent.contains(name))
        .take(MAX_SENT)
        .collect();
    for (name, event) in due {
        match api.create(&Default::default(), event).await {
            Err(kube::Error::Api(refusal)) if refusal.code == 409 => {}
            Err(error) => return tracing::warn!(%error, "cannot record an event"),
            Ok(_) => {}
        }
        sent.insert(name.clone());
    }
}

fn of_capacity(cache: &DataCache, node: &str, change: &CapacityChange) -> (String, Event) {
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
    let [from, to] = [from_bytes, to_bytes].map(|bytes| bytes >> 20);
    let text = format_args!(
        "on {node}, the capacity of {path} went from {from} MiB to {to} MiB: {why} ({reason})"
    );
    let what = Saying::new(
        if to_bytes < from_bytes {
            "CapacityShrunk"
        } else {
            "CapacityGrown"
        },
        text,
    );
    let is_forced = to_bytes < from_bytes && reason != "Configured";
    let event = event(
        cache.object_ref(&()),
        &format!("{node} {change:?}"),
        is_forced,
        what,
        time.clone(),
    );
    (event.metadata.name.clone().unwrap_or_default(), event)
}
