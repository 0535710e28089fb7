//! One reconciliation of one DataCache.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use datacache_crds::{DataCache, peers_digest};
use k8s_openapi::{
    api::core::v1::{Pod, Service},
    jiff::Timestamp,
};
use kube::{Resource, ResourceExt, api::ObjectMeta, runtime::controller::Action};
use serde_json::json;

use super::{
    apply::apply,
    route::route,
    state::{CacheState, Context},
    write_status::{NextLook, write_status},
};
use crate::{
    admin::AdminClient,
    backoff, events,
    guarded::{GuardedCache, forget_deleted, names_unknown_field},
    members::AgentPod,
    nodes,
    notice::Notice,
    observe,
    plan::{self, Facts, Plan},
    random::random_hex,
    routing::Routing,
    status::Observed,
    sweep::{CacheKey, InUse},
    workload::{self, Roll},
};

const RECONCILE_TIMEOUT: Duration = Duration::from_secs(60);
/// However short `hotspots.interval` is, a DataCache is not looked at more often than this.
const MIN_INTERVAL: Duration = Duration::from_secs(1);

/// Why a reconciliation has to be tried again.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Api(#[from] kube::Error),
    #[error("the reconciliation took more than {} s", RECONCILE_TIMEOUT.as_secs())]
    TimedOut,
}

pub async fn reconcile(guarded: Arc<GuardedCache>, context: Arc<Context>) -> Result<Action, Error> {
    if guarded.meta().deletion_timestamp.is_some() {
        return Ok(Action::await_change());
    }
    let started = Instant::now();
    let uid = guarded.uid().unwrap_or_default();
    let mut state = context.states.lock().remove(&uid).unwrap_or_default();
    let work = async {
        let mut observed = match &guarded.0 {
            Ok(cache) => converge(&context, cache, &mut state).await?,
            Err(invalid) => {
                route_unreadable(&context, &invalid.metadata, &mut state).await?;
                unreadable(&invalid.error)
            }
        };
        observed.generation = guarded.meta().generation.unwrap_or(0);
        write_status(
            &context.client,
            &guarded,
            &observed,
            &mut state.status_written_at,
        )
        .await
    };
    let outcome = match tokio::time::timeout(RECONCILE_TIMEOUT, work).await {
        Ok(outcome) => outcome.map_err(Error::Api),
        Err(_) => Err(Error::TimedOut),
    };

    if outcome.is_ok() {
        state.failures = 0;
        context.metrics.successes.inc();
    } else {
        state.failures = state.failures.saturating_add(1);
        context.metrics.failures.inc();
    }
    context
        .metrics
        .reconcile_seconds
        .observe(started.elapsed().as_secs_f64());
    let mut states = context.states.lock();
    states.insert(uid, state);
    forget_deleted(&mut states, &context.groups.caches);

    let NextLook::After(mut pause) = outcome? else {
        return Ok(Action::await_change());
    };
    if let Ok(cache) = &guarded.0 {
        pause = pause.min(cache.spec.hotspots.interval.duration());
        if cache.admits_pods() {
            pause = pause.min(observe::ISSUER_INTERVAL);
        }
    }
    Ok(Action::requeue(pause.max(MIN_INTERVAL)))
}

/// Decides when to try again after a reconciliation has failed.
pub fn retry(cache: Arc<GuardedCache>, _: &Error, context: Arc<Context>) -> Action {
    let uid = cache.uid().unwrap_or_default();
    let failures = context
        .states
        .lock()
        .get(&uid)
        .map_or(1, |state| state.failures);
    Action::requeue(backoff::after(failures))
}

/// Describes a DataCache whose spec does not deserialise.
fn unreadable(error: &str) -> Observed {
    let mut observed = Observed::default();
    if names_unknown_field(error) {
        let field = error.split('.').next().unwrap_or_default();
        let message = format!(
            "the CRD is newer than the operator ({field}); finish the upgrade. \
             The agents serve meanwhile"
        );
        observed.delay = Some(Notice::new("OperatorOutdated", message));
    } else {
        observed.stall = Some(Notice::new("InvalidSpec", error));
    }
    observed
}

/// The agents of an unreadable spec go on serving, so their stand-ins have to be kept up.
async fn route_unreadable(
    context: &Context,
    metadata: &ObjectMeta,
    state: &mut CacheState,
) -> kube::Result<()> {
    // Only the name and the uid matter.
    let cache = DataCache {
        metadata: metadata.clone(),
        spec: serde_json::from_value(json!({"clients": []})).map_err(kube::Error::SerdeError)?,
        status: None,
    };
    let client = &context.client;
    let Some(set) = observe::daemon_set(client, &cache).await? else {
        return Ok(());
    };
    let pods = observe::pods(client, &set).await?;
    let pods: Vec<_> = pods.iter().map(observe::agent_pod).collect();
    let service = observe::service(client, &cache).await?;
    route(context, &cache, service.as_ref(), &pods, &mut state.route).await?;
    Ok(())
}

/// Brings the cluster in line with the spec, and returns what the status is decided from.
async fn converge(
    context: &Context,
    cache: &DataCache,
    state: &mut CacheState,
) -> kube::Result<Observed> {
    let client = &context.client;
    let service = observe::service(client, cache).await?;
    let (facts, pods) = gather_facts(context, cache, service.as_ref(), state).await?;
    let plan = plan::plan(cache, &facts, &context.options);
    let mut observed = Observed {
        endpoint: Some(workload::endpoint(cache)),
        routing: service.map(|service| Routing::of(&service).name()),
        ..Default::default()
    };
    let admin = match &plan {
        Ok(plan) => {
            state
                .absences
                .note(&plan.members, &facts.pods, Instant::now());
            let refusal = apply(client, cache, plan, &mut state.applied).await?;
            observed.stall = refusal.or_else(|| unusable_secrets(plan));
            observed.revision = plan.manifest.revision();
            observed.peers_digest = Some(peers_digest(&plan.members));
            admin_client(cache, plan).map_err(|error| format!("{error:#}"))
        }
        Err(stall) => {
            observed.stall = Some(stall.clone());
            state.admin.clone().ok_or("the spec is stalled".to_owned())
        }
    };
    state.admin = admin.clone().ok();

    observed.daemon_set = observe::daemon_set(client, cache).await?;
    let admin = admin.as_ref().map_err(String::as_str);
    observed.agents = observe::agents(&pods, &facts.pods, admin, &mut state.collector).await;
    observe::explain_waits(client, &pods, &mut observed.agents).await?;
    events::record_capacity_changes(client, cache, &observed.agents, &mut state.sent_events).await;
    if let Some(set) = &observed.daemon_set {
        let refusal = observe::pod_refusal(client, set).await?;
        observed.stall = observed.stall.or(refusal);
    }
    schedule_hotspots(cache, &mut observed, state);

    // The sweeper and the WarmUpJobs go by what the last reconciliation saw.
    if let Ok(plan) = &plan {
        if observed.daemon_set.is_some() {
            let key = CacheKey {
                namespace: cache.namespace_or_default().into(),
                name: cache.name().into(),
            };
            context
                .in_use
                .lock()
                .insert(key, in_use(plan, &facts.pods, &observed));
        }
        if let Ok(admin) = admin {
            context
                .groups
                .publish(cache, plan, admin.clone(), &facts.pods, &observed);
        }
    }
    Ok(observed)
}

/// Reads what the plan needs. The pods are in the order of those in the facts.
async fn gather_facts(
    context: &Context,
    cache: &DataCache,
    service: Option<&Service>,
    state: &mut CacheState,
) -> kube::Result<(Facts, Vec<Pod>)> {
    let client = &context.client;
    // The DaemonSet is read before its pods, so they are at least as new as its counts.
    let set = observe::daemon_set(client, cache).await?;
    let pods = match &set {
        Some(set) => observe::pods(client, set).await?,
        None => Vec::new(),
    };
    let mut summaries: Vec<_> = pods.iter().map(observe::agent_pod).collect();
    // This comes first, since a stopping agent takes new connections for only a few seconds.
    let routing = route(context, cache, service, &summaries, &mut state.route).await?;

    let counts = set.as_ref().and_then(|set| set.status.as_ref());
    let counts = counts.filter(|counts| counts.observed_generation.is_some());
    let uncounted = counts.map_or(0, |counts| counts.number_misscheduled);
    state
        .taints
        .mark(client, &pods, &mut summaries, uncounted)
        .await?;
    state.health.mark(client, &pods, &mut summaries).await?;
    // An invalid spec may name a Secret that cannot even be asked for.
    let mut secrets = BTreeMap::new();
    if cache.validate().is_ok() {
        secrets = observe::secrets(client, cache).await?;
    }
    let mut issuer = None;
    if cache.admits_pods() {
        issuer = state.issuer.read(client).await;
    }
    let facts = Facts {
        secrets,
        issuer: issuer.map(|issuer| (issuer.name, issuer.keys)),
        service_addresses: service.map(observe::cluster_ips).unwrap_or_default(),
        routing,
        overrides: context
            .nodes
            .read(|nodes| observe::overrides(cache, nodes))
            .await,
        zones: context.nodes.read(nodes::zones).await,
        assigns_users: observe::assigns_users(client, cache).await?,
        roll: Roll::of(set.as_ref(), &summaries),
        pods: summaries,
        desired_pods: counts.map(|counts| counts.desired_number_scheduled as usize),
        overdue: state.absences.overdue(Instant::now()),
        now_unix_millis: Timestamp::now().as_millisecond() as u64,
        random: random_hex,
    };
    Ok((facts, pods))
}

fn unusable_secrets(plan: &Plan) -> Option<Notice> {
    let errors = plan.manifest.secret_errors();
    if errors.is_empty() {
        return None;
    }
    let messages: Vec<_> = errors.iter().map(ToString::to_string).collect();
    Some(Notice::new("SecretNotUsable", messages.join("; ")))
}

fn admin_client(cache: &DataCache, plan: &Plan) -> anyhow::Result<Arc<AdminClient>> {
    let certificate = plan.manifest.tls_certificate().transpose()?;
    let mut admin = AdminClient::new(&plan.admin_token, certificate)?;
    admin.has_queries = cache.spec.query_cache.enabled;
    Ok(Arc::new(admin))
}

/// Decides whether this status gets new hotspots. The interval starts only once something has been
/// read, so the first list does not wait for it.
fn schedule_hotspots(cache: &DataCache, observed: &mut Observed, state: &mut CacheState) {
    let interval = cache.spec.hotspots.interval.duration();
    observed.renews_hotspots = state
        .hotspots_renewed_at
        .is_none_or(|time| time.elapsed() >= interval);
    let has_hotspots = observed.reports().any(|report| !report.hotspots.is_empty());
    if observed.renews_hotspots && has_hotspots {
        state.hotspots_renewed_at = Some(Instant::now());
    }
}

fn in_use(plan: &Plan, pods: &[AgentPod], observed: &Observed) -> InUse {
    InUse {
        nodes_with_pods: pods.iter().map(|pod| pod.node.clone()).collect(),
        nodes_under_pressure: pods
            .iter()
            .filter(|pod| pod.has_disk_pressure && !pod.is_stopping)
            .map(|pod| pod.node.clone())
            .collect(),
        members: plan
            .members
            .iter()
            .map(|member| member.name.clone())
            .collect(),
        mounts: plan.mounts.iter().cloned().collect(),
        is_rolled_out: observed.stall.is_none() && observed.is_rolled_out(),
    }
}
