//! The reconcile loop: observe, plan, apply, and report.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::{Duration, Instant},
};

use datacache_crds::{DataCache, DataCacheStatus, peers_digest};
use futures::StreamExt;
use k8s_openapi::{
    api::{
        apps::v1::DaemonSet,
        core::v1::{Pod, Secret, Service},
    },
    apimachinery::pkg::apis::meta::v1::Time,
    jiff::Timestamp,
};
use kube::{
    Api, Client, Resource, ResourceExt,
    api::{DynamicObject, Patch, PatchParams},
    core::{DeserializeGuard, PartialObjectMeta},
    runtime::{
        Controller,
        controller::{self, Action},
        reflector::ObjectRef,
        watcher,
    },
};
use parking_lot::Mutex;
use serde_json::json;
use sha2::{Digest, Sha256};

use crate::{
    Options,
    admin::AdminClient,
    backoff,
    collector::Collector,
    events,
    jobs::{self, Groups},
    members::Absences,
    metrics::Metrics,
    observe,
    plan::{self, Desired, Facts, MANAGER, Plan},
    scope::Scope,
    status::{self, Observed, Stall},
    sweep::{Claim, Claims, Sweeper},
    workload::{self, CACHE_LABEL},
};

/// How often the figures in the status are brought up to date.
const STATUS_EVERY: Duration = Duration::from_secs(10);
/// How often a cache is looked at while its agents are changing.
const RECONCILING_EVERY: Duration = Duration::from_secs(2);
const RECONCILE_LIMIT: Duration = Duration::from_secs(60);
const CACHES_AT_ONCE: u16 = 8;

/// One stored object that does not deserialise must not stop the watch for the others.
pub(crate) type Guarded = DeserializeGuard<DataCache>;

struct Context {
    client: Client,
    options: Options,
    groups: Groups,
    claims: Claims,
    metrics: Arc<Metrics>,
    /// By the cache's uid. Losing it costs one redundant write of each object.
    memos: Mutex<HashMap<String, Memo>>,
}

#[derive(Default)]
struct Memo {
    /// By the digest of what was applied, the resource version that came of it.
    applied: HashMap<[u8; 32], String>,
    status_written_at: Option<Instant>,
    sent_events: HashSet<String>,
    collector: Collector,
    absences: Absences,
    taints: observe::Taints,
    /// Of the last spec that could be planned, which the agents still have.
    admin: Option<Arc<AdminClient>>,
    hotspots_at: Option<Instant>,
    /// Of reconciliations, in a row.
    failures: u32,
}

#[derive(Debug, thiserror::Error)]
enum Error {
    #[error(transparent)]
    Api(#[from] kube::Error),
    #[error("the reconciliation took more than {} s", RECONCILE_LIMIT.as_secs())]
    TimedOut,
}

pub fn random_hex(bytes: usize) -> String {
    let mut random = vec![0; bytes];
    getrandom::fill(&mut random).expect("the kernel supplies random bytes");
    hex::encode(random)
}

/// Runs every loop of one scope. It returns only if a watch ends.
pub async fn run(scope: Scope, options: Options, metrics: Arc<Metrics>) {
    let controller = Controller::new(scope.api::<Guarded>(), watcher::Config::default());
    let (caches, store) = (controller.store(), controller.store());
    let users_of = move |secret: PartialObjectMeta<Secret>| {
        let uses = |cache: &DataCache| {
            let name = secret.name_any();
            cache.namespace() == secret.namespace()
                && (cache.secret_names().contains(&name) || workload::config_secret(cache) == name)
        };
        let users = store
            .state()
            .into_iter()
            .filter(|cache| cache.0.as_ref().is_ok_and(uses));
        users
            .map(|cache| ObjectRef::from_obj(&*cache))
            .collect::<Vec<_>>()
    };
    let labelled = watcher::Config::default().labels(CACHE_LABEL);
    let cache_of = |pod: PartialObjectMeta<Pod>| {
        Some(ObjectRef::new(pod.labels().get(CACHE_LABEL)?).within(&pod.namespace()?))
    };
    let (groups, claims) = (Groups::new(caches.clone()), Claims::default());
    let jobs = jobs::run(scope.clone(), groups.clone(), metrics.clone());
    let sweeper = Sweeper {
        scope: scope.clone(),
        options: options.clone(),
        metrics: metrics.clone(),
        caches,
        claims: claims.clone(),
    };
    let context = Context {
        client: scope.client.clone(),
        options,
        groups,
        claims,
        metrics,
        memos: Mutex::default(),
    };
    let retry = |cache: Arc<Guarded>, _: &Error, context: Arc<Context>| {
        let failures = cache
            .uid()
            .and_then(|uid| Some(context.memos.lock().get(&uid)?.failures));
        Action::requeue(backoff::after(failures.unwrap_or(1)))
    };
    let caches = controller
        .watches(scope.api(), labelled.clone(), cache_of)
        .owns(
            scope.api::<PartialObjectMeta<DaemonSet>>(),
            labelled.clone(),
        )
        .owns(scope.api::<PartialObjectMeta<Service>>(), labelled)
        .watches(scope.api(), watcher::Config::default(), users_of)
        .with_config(
            controller::Config::default()
                .concurrency(CACHES_AT_ONCE)
                .debounce(Duration::from_millis(100)),
        )
        .run(reconcile, retry, Arc::new(context))
        .for_each(async |outcome| match outcome {
            Ok(_) | Err(controller::Error::ObjectNotFound(_)) => {}
            Err(error) => tracing::warn!(
                error = format!("{:#}", anyhow::Error::from(error)),
                "a reconciliation failed, and will be retried"
            ),
        });
    tokio::select! {
        () = caches => {}
        () = jobs => {}
        never = sweeper.run() => match never {},
    }
}

async fn reconcile(guarded: Arc<Guarded>, context: Arc<Context>) -> Result<Action, Error> {
    if guarded.meta().deletion_timestamp.is_some() {
        return Ok(Action::await_change());
    }
    let (uid, began) = (guarded.uid().unwrap_or_default(), Instant::now());
    let mut memo = context.memos.lock().remove(&uid).unwrap_or_default();
    let work = async {
        let mut observed = match &guarded.0 {
            Ok(cache) => converge(&context, cache, &mut memo).await?,
            Err(invalid) if status::names_unknown_field(&invalid.error) => {
                let field = invalid.error.split('.').next().unwrap_or_default();
                let why = format_args!(
                    "the CRD is newer than the operator ({field}); finish the upgrade. The agents serve meanwhile"
                );
                Observed {
                    delay: Some(Stall::new("OperatorOutdated", why)),
                    ..Default::default()
                }
            }
            Err(invalid) => Observed {
                stall: Some(Stall::new("InvalidSpec", &invalid.error)),
                ..Default::default()
            },
        };
        observed.generation = guarded.meta().generation.unwrap_or(0);
        report(&context, &guarded, &observed, &mut memo).await
    };
    let outcome = tokio::time::timeout(RECONCILE_LIMIT, work).await;
    let is_ok = matches!(outcome, Ok(Ok(_)));
    memo.failures = if is_ok {
        0
    } else {
        memo.failures.saturating_add(1)
    };
    context.metrics.reconciled(is_ok, began.elapsed());
    let (mut memos, caches) = (context.memos.lock(), context.groups.caches.state());
    memos.insert(uid, memo);
    if memos.len() > caches.len() {
        memos.retain(|uid, _| {
            caches
                .iter()
                .any(|cache| cache.meta().uid.as_ref() == Some(uid))
        });
    }
    let (pause, interval) = (
        outcome.map_err(|_| Error::TimedOut)??,
        guarded
            .0
            .as_ref()
            .map(|cache| cache.spec.hotspots.interval.duration()),
    );
    Ok(pause.map_or(Action::await_change(), |pause| {
        Action::requeue(
            pause
                .min(interval.unwrap_or(pause))
                .max(Duration::from_secs(1)),
        )
    }))
}

async fn converge(context: &Context, cache: &DataCache, memo: &mut Memo) -> kube::Result<Observed> {
    let client = &context.client;
    let secrets = if cache.validate().is_ok() {
        observe::secrets(client, cache).await?
    } else {
        Default::default()
    };
    let set = observe::daemon_set(client, cache).await?;
    let pods = if let Some(set) = &set {
        observe::pods(client, set).await?
    } else {
        Vec::new()
    };
    let counts = set.and_then(|set| {
        set.status
            .filter(|counts| counts.observed_generation.is_some())
    });
    let facts = Facts {
        secrets: &secrets,
        overrides: observe::overrides(client, cache).await?,
        seats: memo
            .taints
            .seats(
                client,
                &pods,
                counts.as_ref().map_or(0, |it| it.number_misscheduled),
            )
            .await?,
        desired_pods: counts.map(|counts| counts.desired_number_scheduled as usize),
        overdue: memo.absences.overdue(Instant::now()),
        now_unix_millis: Timestamp::now().as_millisecond() as u64,
        random: random_hex,
    };
    let mut observed = Observed {
        endpoint: Some(workload::endpoint(cache)),
        ..Default::default()
    };
    let plan = plan::plan(cache, &facts, &context.options);
    let admin = match &plan {
        Ok(plan) => {
            memo.absences
                .note(&plan.members, &facts.seats, Instant::now());
            let secret_errors: Vec<_> = plan
                .manifest
                .secret_errors()
                .iter()
                .map(ToString::to_string)
                .collect();
            let secret_stall = (!secret_errors.is_empty())
                .then(|| Stall::new("SecretNotUsable", secret_errors.join("; ")));
            observed.stall = apply(client, cache, plan, memo).await?.or(secret_stall);
            (observed.revision, observed.peers_digest) =
                (plan.manifest.revision(), Some(peers_digest(&plan.members)));
            let certificate = plan
                .manifest
                .tls_certificate()
                .transpose()
                .map_err(anyhow::Error::from);
            certificate
                .and_then(|pem| AdminClient::new(&plan.admin_token, pem))
                .map(|mut admin| {
                    admin.has_queries = cache.spec.query_cache.enabled;
                    Arc::new(admin)
                })
                .map_err(|error| format!("{error:#}"))
        }
        Err(stall) => {
            observed.stall = Some(stall.clone());
            memo.admin.clone().ok_or("the spec is stalled".to_owned())
        }
    };
    memo.admin = admin.clone().ok();
    observed.daemon_set = observe::daemon_set(client, cache).await?;
    observed.agents = observe::agents(
        &pods,
        admin.as_ref().map_err(String::as_str),
        &mut memo.collector,
    )
    .await;
    events::publish(client, cache, &observed.agents, &mut memo.sent_events).await;
    if let Some(set) = &observed.daemon_set {
        observed.stall = observed.stall.or(observe::refusal(client, set).await?);
    }
    // The first list waits for something to be read, and not for the interval.
    let interval = cache.spec.hotspots.interval.duration();
    observed.renews_hotspots = memo.hotspots_at.is_none_or(|at| at.elapsed() >= interval);
    if observed.renews_hotspots
        && observed.agents.iter().any(|(_, state)| {
            state
                .report()
                .is_some_and(|report| !report.hotspots.is_empty())
        })
    {
        memo.hotspots_at = Some(Instant::now());
    }
    if let (Ok(plan), Some(_)) = (&plan, &observed.daemon_set) {
        let claim = Claim {
            seated: facts.seats.iter().map(|seat| seat.node.clone()).collect(),
            members: plan
                .members
                .iter()
                .map(|member| member.name.clone())
                .collect(),
            mounts: plan.mounts.iter().cloned().collect(),
            is_rolled_out: observed.stall.is_none() && status::is_rolled_out(&observed),
        };
        context.claims.lock().insert(
            (cache.namespace_or_default().into(), cache.name().into()),
            claim,
        );
    }
    if let (Ok(plan), Ok(admin)) = (plan, admin) {
        context
            .groups
            .publish(cache, &plan, admin, &facts.seats, &observed);
    }
    Ok(observed)
}

/// Applies what has changed, in the plan or in the cluster. Nothing is written if any name is someone else's.
async fn apply(
    client: &Client,
    cache: &DataCache,
    plan: &Plan,
    memo: &mut Memo,
) -> kube::Result<Option<Stall>> {
    let namespace = cache.namespace_or_default();
    let (mut due, before) = (Vec::new(), std::mem::take(&mut memo.applied));
    for Desired {
        resource,
        name,
        object,
    } in &plan.objects
    {
        let api = Api::<DynamicObject>::namespaced_with(client.clone(), namespace, resource);
        let digest: [u8; 32] = Sha256::digest(object.to_string()).into();
        match api
            .get_metadata_opt(name)
            .await?
            .map(|found| found.metadata)
        {
            Some(found) if !plan::is_ours(cache, &found) => {
                let message = format!(
                    "the {} {name:?} exists and is not this DataCache's; delete it, or choose another name",
                    resource.kind
                );
                return Ok(Some(Stall::new("NameTaken", message)));
            }
            Some(found) if found.resource_version.as_ref() == before.get(&digest) => {
                memo.applied
                    .extend(found.resource_version.map(|version| (digest, version)));
            }
            _ => due.push((api, resource, name, object, digest)),
        }
    }
    for (api, resource, name, object, digest) in due {
        match api
            .patch_metadata(
                name,
                &PatchParams::apply(MANAGER).force(),
                &Patch::Apply(object),
            )
            .await
        {
            Ok(applied) => memo
                .applied
                .extend(applied.resource_version().map(|version| (digest, version))),
            Err(kube::Error::Api(refusal)) if matches!(refusal.code, 400 | 403 | 422) => {
                let message = format!(
                    "the API server refuses the {} {name:?}: {}",
                    resource.kind, refusal.message
                );
                return Ok(Some(Stall::new("ObjectRefused", message)));
            }
            Err(error) => return Err(error),
        }
        tracing::debug!(namespace, kind = resource.kind, name, "applied");
    }
    for name in &plan.obsolete_secrets {
        Api::<Secret>::namespaced(client.clone(), namespace)
            .delete(name, &Default::default())
            .await?;
    }
    Ok(None)
}

/// Writes the status if it has changed. Figures alone wait their turn, as each write wakes this loop again.
/// Returns when to look again, unless the cache is gone.
async fn report(
    context: &Context,
    guarded: &Guarded,
    observed: &Observed,
    memo: &mut Memo,
) -> kube::Result<Option<Duration>> {
    let (name, namespace) = (guarded.name_any(), guarded.namespace().unwrap_or_default());
    let api = Api::<DynamicObject>::namespaced_with(
        context.client.clone(),
        &namespace,
        &kube::api::ApiResource::erase::<DataCache>(&()),
    );
    // The watch's copy may be behind our own last write, and has no status at all if the spec is unreadable.
    let Some(stored) = api
        .get_opt(&name)
        .await?
        .filter(|stored| stored.uid() == guarded.uid())
    else {
        return Ok(None);
    };
    let previous: DataCacheStatus =
        serde_json::from_value(stored.data["status"].clone()).unwrap_or_default();
    let status = status::status(observed, &previous, &Time(Timestamp::now()));
    let is_news = status::differs_in_substance(&status, &previous);
    if is_news
        || status != previous
            && memo
                .status_written_at
                .is_none_or(|at| at.elapsed() >= STATUS_EVERY)
    {
        let patch = json!({"apiVersion": DataCache::api_version(&()), "kind": DataCache::kind(&()), "status": status});
        api.patch_status(
            &name,
            &PatchParams::apply(MANAGER).force(),
            &Patch::Apply(patch),
        )
        .await?;
        memo.status_written_at = Some(Instant::now());
        for (is_warning, saying) in events::transitions(&previous.conditions, &status.conditions) {
            events::record(&context.client, guarded.object_ref(&()), is_warning, saying).await;
        }
    }
    if let Some(ready) = status
        .conditions
        .first()
        .filter(|ready| previous.conditions.first() != Some(ready))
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
    Ok(Some(if is_reconciling || is_troubled {
        RECONCILING_EVERY
    } else {
        STATUS_EVERY
    }))
}
