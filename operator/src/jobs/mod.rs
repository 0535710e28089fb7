//! WarmUpJobs. An agent does the work and holds the plan; the operator says whose turn it is, and copies the progress into
//! the status. So a job needs no finalizer, and its size costs the operator nothing.

mod decide;
mod group;

use std::{
    collections::HashMap,
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use datacache_crds::{
    DataCache, Phase, WarmUpJob, WarmUpJobStatus, admin::Group, peer_key, peers_digest,
    render_peers,
};
pub use decide::is_busy;
use futures::{StreamExt, future};
use kube::{
    Api, Client, Resource, ResourceExt,
    api::{ApiResource, DynamicObject, ObjectMeta, Patch, PatchParams},
    core::DeserializeGuard,
    runtime::{
        WatchStreamExt, reflector,
        reflector::{ObjectRef, Store},
        watcher,
    },
};
use parking_lot::Mutex;
use serde_json::json;
use tokio::time::timeout;

use crate::{
    admin::AdminClient,
    controller::Guarded,
    members::Seat,
    metrics::Metrics,
    plan::{MANAGER, Plan},
    scope::Scope,
    status::{self, Observed, printable},
};

const TICK: Duration = Duration::from_secs(1);
const STEP_LIMIT: Duration = Duration::from_secs(30);

/// A DataCache as its last reconciliation saw it.
struct GroupView {
    generation: i64,
    admin: Arc<AdminClient>,
    /// Those that report, by node.
    agents: Vec<(String, SocketAddr)>,
    revision: u64,
    peers_digest: String,
    group: Group,
    /// Since when it has been reconciling.
    unsettled_since: Option<Instant>,
}

#[derive(Clone)]
pub struct Groups {
    pub caches: Store<Guarded>,
    /// By uid.
    views: Arc<Mutex<HashMap<String, Arc<GroupView>>>>,
}

impl Groups {
    pub fn new(caches: Store<Guarded>) -> Self {
        Self {
            caches,
            views: Arc::default(),
        }
    }

    /// `seats` are in the order of `observed.agents`.
    pub fn publish(
        &self,
        cache: &DataCache,
        plan: &Plan,
        admin: Arc<AdminClient>,
        seats: &[Seat],
        observed: &Observed,
    ) {
        let reporting = seats
            .iter()
            .zip(&observed.agents)
            .filter(|(_, (_, state))| state.report().is_some());
        let agents: Vec<_> = reporting
            .filter_map(|(seat, _)| Some((seat.node.clone(), seat.address?)))
            .collect();
        let (uid, mut views) = (cache.uid().unwrap_or_default(), self.views.lock());
        let is_settled = status::is_rolled_out(observed)
            && agents.len() == seats.len()
            && plan.members.len() == seats.len();
        let unsettled_since = views
            .get(&uid)
            .and_then(|view| view.unsettled_since)
            .or(Some(Instant::now()))
            .filter(|_| !is_settled);
        let certificate = plan
            .manifest
            .tls_certificate()
            .and_then(Result::ok)
            .map(|pem| String::from_utf8_lossy(pem).into());
        let view = GroupView {
            generation: cache.metadata.generation.unwrap_or(0),
            admin,
            agents,
            revision: plan.manifest.revision().unwrap_or(0),
            peers_digest: peers_digest(&plan.members),
            group: Group {
                peers: render_peers(&plan.members),
                key: peer_key(&plan.admin_token),
                certificate,
            },
            unsettled_since,
        };
        views.insert(uid, view.into());
        let caches = self.caches.state();
        if views.len() > caches.len() {
            views.retain(|uid, _| {
                caches
                    .iter()
                    .any(|cache| cache.meta().uid.as_ref() == Some(uid))
            });
        }
    }

    /// `None` if there is no such DataCache. Otherwise its generation, and its view if it has one yet.
    fn view(&self, namespace: &str, name: &str) -> Option<(i64, Option<Arc<GroupView>>)> {
        let cache = self.caches.get(&ObjectRef::new(name).within(namespace))?;
        Some((
            cache.meta().generation.unwrap_or(0),
            self.views.lock().get(&cache.uid()?).cloned(),
        ))
    }
}

struct Context {
    client: Client,
    groups: Groups,
    started_at: Instant,
}

pub async fn run(scope: Scope, groups: Groups, metrics: Arc<Metrics>) {
    let (jobs, writer) = reflector::store();
    metrics.show((groups.caches.clone(), jobs.clone()));
    let events = watcher(
        scope.api::<DeserializeGuard<WarmUpJob>>(),
        watcher::Config::default(),
    );
    let watch = reflector(writer, events.default_backoff()).for_each(|event| {
        if let Err(error) = event {
            tracing::warn!(%error, "the watch on WarmUpJobs failed, and will be retried");
        }
        future::ready(())
    });
    tokio::select! {
        () = watch => {}
        () = tick(Arc::new(Context { client: scope.client, groups, started_at: Instant::now() }), jobs) => {}
    }
}

/// Each group steps in a task of its own, so that one with a slow agent holds up no other.
async fn tick(context: Arc<Context>, jobs: Store<DeserializeGuard<WarmUpJob>>) {
    let (mut memos, mut refused) = (
        HashMap::<_, Arc<tokio::sync::Mutex<group::Memo>>>::new(),
        HashMap::new(),
    );
    while jobs
        .wait_until_ready()
        .await
        .and(context.groups.caches.wait_until_ready().await)
        .is_ok()
    {
        let mut by_group: HashMap<_, Vec<_>> =
            memos.keys().cloned().map(|key| (key, Vec::new())).collect();
        let mut still_refused = HashMap::new();
        for job in jobs
            .state()
            .into_iter()
            .filter(|job| job.meta().deletion_timestamp.is_none())
        {
            match &job.0 {
                Ok(valid) => by_group
                    .entry((
                        job.namespace().unwrap_or_default(),
                        valid.spec.cache.clone(),
                    ))
                    .or_default()
                    .push(job.clone()),
                // The operator that knows the field is on its way.
                Err(invalid) if status::names_unknown_field(&invalid.error) => {}
                Err(invalid) => {
                    let (uid, generation) = (job.uid(), job.meta().generation.unwrap_or(0));
                    let message = printable(&invalid.error, 1024);
                    let status = WarmUpJobStatus {
                        observed_generation: generation,
                        phase: Phase::Failed,
                        message,
                        ..Default::default()
                    };
                    if refused.get(&uid) == Some(&generation)
                        || write_status(&context, job.meta(), &status).await
                    {
                        still_refused.insert(uid, generation);
                    }
                }
            }
        }
        refused = still_refused;
        for (key, jobs) in by_group {
            let Ok(mut memo) = memos
                .entry(key.clone())
                .or_default()
                .clone()
                .try_lock_owned()
            else {
                continue;
            };
            if jobs.is_empty() && memo.is_empty() {
                memos.remove(&key);
                continue;
            }
            let context = context.clone();
            tokio::spawn(async move {
                let jobs: Vec<_> = jobs.iter().filter_map(|job| job.0.as_ref().ok()).collect();
                timeout(STEP_LIMIT, group::step(&context, &key.0, &jobs, &mut memo)).await
            });
        }
        tokio::time::sleep(TICK).await;
    }
}

/// Whether it was written. The uid keeps it from landing on a new job of the same name.
async fn write_status(context: &Context, job: &ObjectMeta, status: &WarmUpJobStatus) -> bool {
    let (resource, namespace) = (
        ApiResource::erase::<WarmUpJob>(&()),
        job.namespace.as_deref().unwrap_or_default(),
    );
    let api = Api::<DynamicObject>::namespaced_with(context.client.clone(), namespace, &resource);
    let patch = json!({"apiVersion": resource.api_version, "kind": resource.kind, "metadata": {"uid": job.uid}, "status": status});
    let (name, parameters) = (
        job.name.as_deref().unwrap_or_default(),
        PatchParams::apply(MANAGER).force(),
    );
    let outcome = timeout(
        STEP_LIMIT / 6,
        api.patch_status(name, &parameters, &Patch::Apply(patch)),
    )
    .await;
    if let Ok(Err(error)) = &outcome
        && !matches!(error, kube::Error::Api(refusal) if refusal.code == 404)
    {
        tracing::warn!(namespace, name, %error, "cannot write a job's status");
    }
    matches!(outcome, Ok(Ok(_)))
}
