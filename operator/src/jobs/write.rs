//! The operator's writes to WarmUpJobs. A later step repeats one that fails.

use std::time::Duration;

use datacache_crds::{Phase, WarmUpJob, WarmUpJobStatus};
use kube::{
    Api, Client, Resource, ResourceExt,
    api::{
        ApiResource, DeleteParams, DynamicObject, ObjectMeta, Patch, PatchParams, Preconditions,
    },
};
use serde_json::json;
use tokio::time::timeout;

use crate::{
    events::{self, Severity},
    notice::Notice,
    plan::MANAGER,
};

const WRITE_TIMEOUT: Duration = Duration::from_secs(5);

/// A status was not written. If the cause matters, it has been logged.
pub struct NotWritten;

/// Writes a job's status. The uid in the patch keeps it from landing on a new job of the same name.
pub async fn status(
    client: &Client,
    job: &ObjectMeta,
    status: &WarmUpJobStatus,
) -> Result<(), NotWritten> {
    let namespace = job.namespace.as_deref().unwrap_or_default();
    let name = job.name.as_deref().unwrap_or_default();
    let resource = ApiResource::erase::<WarmUpJob>(&());
    let api = Api::<DynamicObject>::namespaced_with(client.clone(), namespace, &resource);
    let patch = Patch::Apply(json!({
        "apiVersion": resource.api_version,
        "kind": resource.kind,
        "metadata": {"uid": job.uid},
        "status": status,
    }));
    let parameters = PatchParams::apply(MANAGER).force();
    match timeout(WRITE_TIMEOUT, api.patch_status(name, &parameters, &patch)).await {
        Ok(Ok(_)) => return Ok(()),
        Ok(Err(kube::Error::Api(refusal))) if refusal.code == 404 => {}
        Ok(Err(error)) => tracing::warn!(namespace, name, %error, "cannot write a job's status"),
        Err(_) => {}
    }
    Err(NotWritten)
}

/// Logs that a job has entered its status's phase, and records an event.
pub async fn announce_phase(client: &Client, job: &WarmUpJob, status: &WarmUpJobStatus) {
    let namespace = job.namespace().unwrap_or_default();
    let phase = format!("{:?}", status.phase);
    let name = job.name_any();
    let detail = &status.message;
    tracing::info!(namespace, name, phase, detail, "a job's phase changed");
    let severity = match status.phase {
        Phase::Failed => Severity::Warning,
        _ => Severity::Normal,
    };
    let notice = Notice::new(&phase, &status.message);
    events::record(client, job.object_ref(&()), severity, notice).await;
}

/// Deletes a job, unless it has changed since it was read.
pub async fn delete(client: &Client, job: &WarmUpJob) {
    let if_unchanged = DeleteParams {
        preconditions: Some(Preconditions {
            uid: job.uid(),
            resource_version: job.resource_version(),
        }),
        ..Default::default()
    };
    let api = Api::<WarmUpJob>::namespaced(client.clone(), &job.namespace().unwrap_or_default());
    if let Err(error) = api.delete(&job.name_any(), &if_unchanged).await {
        tracing::debug!(%error, "cannot delete a finished job yet");
    }
}
