//! WarmUpJobs. An agent does the work and holds the plan; the operator says whose turn it is, and
//! copies the progress into the status. So a job needs no finalizer, and its size costs the
//! operator nothing.

mod decide;
mod groups;
mod runs;
mod step;
mod write;

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use datacache_crds::{Phase, WarmUpJobStatus};
use futures::StreamExt;
pub use groups::Groups;
use kube::{
    Client, Resource, ResourceExt,
    runtime::{WatchStreamExt, reflector, reflector::Store, watcher},
};
use step::GroupState;
use tokio::{
    sync::Mutex,
    time::{sleep, timeout},
};

use crate::{
    guarded::{GuardedJob, names_unknown_field},
    metrics::Metrics,
    notice::{MAX_MESSAGE_BYTES, printable},
    scope::Scope,
};

const STEP_INTERVAL: Duration = Duration::from_secs(1);
const STEP_TIMEOUT: Duration = Duration::from_secs(30);

/// What the steps of all groups share.
struct Context {
    client: Client,
    groups: Groups,
    started_at: Instant,
}

/// A DataCache's namespace and name.
type GroupKey = (String, String);

/// Runs the WarmUpJobs of one scope. It returns only if a watch ends.
pub async fn run(scope: Scope, groups: Groups, metrics: Arc<Metrics>) {
    let (jobs, writer) = reflector::store();
    metrics.add_watches(groups.caches.clone(), jobs.clone());
    let events = watcher(scope.api::<GuardedJob>(), watcher::Config::default());
    let mut events = reflector(writer, events.default_backoff()).boxed();
    let watch = async {
        while let Some(event) = events.next().await {
            if let Err(error) = event {
                tracing::warn!(%error, "the watch on WarmUpJobs failed, and will be retried");
            }
        }
    };
    let context = Arc::new(Context {
        client: scope.client,
        groups,
        started_at: Instant::now(),
    });
    tokio::select! {
        () = watch => {}
        () = keep_stepping(context, jobs) => {}
    }
}

async fn keep_stepping(context: Arc<Context>, store: Store<GuardedJob>) {
    let mut states = HashMap::new();
    let mut failed = HashMap::new();
    while store.wait_until_ready().await.is_ok()
        && context.groups.caches.wait_until_ready().await.is_ok()
    {
        let mut jobs = store.state();
        jobs.retain(|job| job.meta().deletion_timestamp.is_none());
        fail_unreadable(&context.client, &jobs, &mut failed).await;
        start_steps(&context, jobs, &mut states);
        sleep(STEP_INTERVAL).await;
    }
}

/// Marks the jobs whose spec does not deserialise as failed. `failed` maps the uids of those that
/// are marked already to the generation that was marked.
async fn fail_unreadable(
    client: &Client,
    jobs: &[Arc<GuardedJob>],
    failed: &mut HashMap<String, i64>,
) {
    let failed_before = std::mem::take(failed);
    for job in jobs {
        let Err(invalid) = &job.0 else { continue };
        // The operator that knows the field is on its way.
        if names_unknown_field(&invalid.error) {
            continue;
        }
        let uid = job.uid().unwrap_or_default();
        let generation = job.meta().generation.unwrap_or(0);
        let status = WarmUpJobStatus {
            observed_generation: generation,
            phase: Phase::Failed,
            message: printable(&invalid.error, MAX_MESSAGE_BYTES),
            ..Default::default()
        };
        if failed_before.get(&uid) == Some(&generation)
            || write::status(client, job.meta(), &status).await.is_ok()
        {
            failed.insert(uid, generation);
        }
    }
}

/// Starts a step for each group whose last step has ended. Each is a task of its own, so that a
/// group with a slow agent holds up no other.
fn start_steps(
    context: &Arc<Context>,
    jobs: Vec<Arc<GuardedJob>>,
    states: &mut HashMap<GroupKey, Arc<Mutex<GroupState>>>,
) {
    // A group whose jobs are all gone may still have runs to end.
    let mut jobs_by_group: HashMap<_, _> =
        states.keys().map(|key| (key.clone(), Vec::new())).collect();
    for guarded in jobs {
        if let Ok(job) = &guarded.0 {
            let key = (job.namespace().unwrap_or_default(), job.spec.cache.clone());
            jobs_by_group.entry(key).or_default().push(guarded);
        }
    }
    for (key, jobs) in jobs_by_group {
        let state = states.entry(key.clone()).or_default().clone();
        let Ok(mut state) = state.try_lock_owned() else {
            continue;
        };
        if jobs.is_empty() && !state.has_runs() {
            states.remove(&key);
            continue;
        }
        let context = context.clone();
        let (namespace, _) = key;
        tokio::spawn(async move {
            let jobs: Vec<_> = jobs.iter().filter_map(|job| job.0.as_ref().ok()).collect();
            timeout(STEP_TIMEOUT, state.step(&context, &namespace, &jobs)).await
        });
    }
}
