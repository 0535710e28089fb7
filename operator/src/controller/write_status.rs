//! Writes a DataCache's status when it has changed, with the events that go with the change.

use std::time::{Duration, Instant};

use datacache_crds::{DataCache, DataCacheStatus};
use k8s_openapi::{apimachinery::pkg::apis::meta::v1::Time, jiff::Timestamp};
use kube::{
    Api, Client, Resource, ResourceExt,
    api::{ApiResource, DynamicObject, Patch, PatchParams},
};
use serde_json::json;

use crate::{
    events,
    guarded::GuardedCache,
    plan::MANAGER,
    status::{self, Observed},
};

/// How often the figures in the status are brought up to date.
const FIGURES_INTERVAL: Duration = Duration::from_secs(10);
/// How often a DataCache is looked at while its agents are changing or in trouble.
const UNSETTLED_INTERVAL: Duration = Duration::from_secs(2);

/// When to reconcile a DataCache again, if nothing changes before.
pub enum NextLook {
    After(Duration),
    /// The DataCache is gone.
    Never,
}

/// Writes the status if it has changed. A change in the figures alone waits for its interval,
/// because each write causes another reconciliation.
pub async fn write_status(
    client: &Client,
    cache: &GuardedCache,
    observed: &Observed,
    written_at: &mut Option<Instant>,
) -> kube::Result<NextLook> {
    let name = cache.name_any();
    let namespace = cache.namespace().unwrap_or_default();
    let resource = ApiResource::erase::<DataCache>(&());
    let api = Api::<DynamicObject>::namespaced_with(client.clone(), &namespace, &resource);
    // The watch's copy may be behind our own last write, and has no status at all if the spec is
    // unreadable.
    let stored = match api.get_opt(&name).await? {
        Some(stored) if stored.uid() == cache.uid() => stored,
        _ => return Ok(NextLook::Never),
    };
    let previous: DataCacheStatus =
        serde_json::from_value(stored.data["status"].clone()).unwrap_or_default();
    let status = status::status(observed, &previous, &Time(Timestamp::now()));

    let are_figures_due = written_at.is_none_or(|time| time.elapsed() >= FIGURES_INTERVAL);
    if status::differs_in_substance(&status, &previous) || (are_figures_due && status != previous) {
        let patch = json!({
            "apiVersion": resource.api_version,
            "kind": resource.kind,
            "status": status,
        });
        let parameters = PatchParams::apply(MANAGER).force();
        api.patch_status(&name, &parameters, &Patch::Apply(patch))
            .await?;
        *written_at = Some(Instant::now());
        for (severity, notice) in events::transitions(&previous.conditions, &status.conditions) {
            events::record(client, cache.object_ref(&()), severity, notice).await;
        }
    }
    if let Some(ready) = status.conditions.first()
        && previous.conditions.first() != Some(ready)
    {
        tracing::info!(
            namespace,
            name,
            ready = ready.status,
            reason = ready.reason,
            detail = ready.message,
            "the status changed"
        );
    }

    let is_reconciling = status
        .conditions
        .iter()
        .any(|condition| condition.type_ == "Reconciling" && condition.status == "True");
    let is_troubled = status.nodes.iter().any(|node| node.message.is_some());
    if is_reconciling || is_troubled {
        Ok(NextLook::After(UNSETTLED_INTERVAL))
    } else {
        Ok(NextLook::After(FIGURES_INTERVAL))
    }
}
