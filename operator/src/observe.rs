//! Reads what the plan and the status are decided from.

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use datacache_crds::{ADMIN_PORT, DataCache};
use k8s_openapi::api::{
    apps::v1::DaemonSet,
    core::v1::{ContainerStatus, Event, Node, Pod, Secret, Taint, Toleration},
};
use kube::{Api, Client, ResourceExt, api::ListParams};

pub use crate::members::Seat;
use crate::{
    admin::AdminClient,
    collector::Collector,
    plan,
    status::{AgentState, Stall},
    workload::{self, CACHE_LABEL, INIT_CONTAINER},
};

/// By node, the first entry of `nodeOverrides` that selects it.
pub async fn overrides(
    client: &Client,
    cache: &DataCache,
) -> kube::Result<BTreeMap<String, usize>> {
    let entries = &cache.spec.node_overrides;
    if entries.is_empty() {
        return Ok(BTreeMap::new());
    }
    let nodes = Api::<Node>::all(client.clone())
        .list_metadata(&ListParams::default())
        .await?;
    Ok(nodes
        .iter()
        .filter_map(|node| {
            Some((
                node.name_any(),
                entries
                    .iter()
                    .position(|entry| entry.selects(node.labels()))?,
            ))
        })
        .collect())
}

/// The Secrets that the cache names or owns.
pub async fn secrets(client: &Client, cache: &DataCache) -> kube::Result<BTreeMap<String, Secret>> {
    let api = Api::<Secret>::namespaced(client.clone(), cache.namespace_or_default());
    let owned = api
        .list(&ListParams::default().labels(&plan::owned_selector(cache)))
        .await?;
    let mut secrets: BTreeMap<_, _> = owned
        .into_iter()
        .map(|secret| (secret.name_any(), secret))
        .collect();
    for name in cache
        .secret_names()
        .into_iter()
        .chain([workload::config_secret(cache)])
    {
        if !secrets.contains_key(&name) {
            secrets.extend(api.get_opt(&name).await?.map(|secret| (name, secret)));
        }
    }
    Ok(secrets)
}

pub async fn daemon_set(client: &Client, cache: &DataCache) -> kube::Result<Option<DaemonSet>> {
    let found = Api::<DaemonSet>::namespaced(client.clone(), cache.namespace_or_default())
        .get_opt(cache.name())
        .await?;
    Ok(found.filter(|set| plan::is_ours(cache, &set.metadata)))
}

pub async fn pods(client: &Client, set: &DaemonSet) -> kube::Result<Vec<Pod>> {
    let api = Api::<Pod>::namespaced(client.clone(), &set.namespace().unwrap_or_default());
    let mut pods = api
        .list(&ListParams::default().labels(&format!("{CACHE_LABEL}={}", set.name_any())))
        .await?
        .items;
    pods.retain(|pod| {
        pod.owner_references()
            .iter()
            .any(|owner| Some(&owner.uid) == set.metadata.uid.as_ref())
    });
    pods.sort_by_cached_key(|pod| seat(pod).node);
    Ok(pods)
}

/// Until a DaemonSet's pod is scheduled, only its affinity names its node.
fn node_of(pod: &Pod) -> Option<&String> {
    let spec = pod.spec.as_ref()?;
    spec.node_name.as_ref().or_else(|| {
        let required = spec
            .affinity
            .as_ref()?
            .node_affinity
            .as_ref()?
            .required_during_scheduling_ignored_during_execution
            .as_ref()?;
        let mut fields = required
            .node_selector_terms
            .iter()
            .flat_map(|term| &term.match_fields)
            .flatten();
        fields
            .find(|field| field.key == "metadata.name")?
            .values
            .as_ref()?
            .first()
    })
}

/// The nodes' `NoSchedule` taints. They are read only while the DaemonSet has pods that it does not count.
#[derive(Default)]
pub struct Taints {
    by_node: BTreeMap<String, Vec<Taint>>,
    /// When, and how many such pods there were.
    read: Option<(Instant, i32)>,
}

impl Taints {
    const FRESH_FOR: Duration = Duration::from_secs(60);

    pub async fn seats(
        &mut self,
        client: &Client,
        pods: &[Pod],
        uncounted: i32,
    ) -> kube::Result<Vec<Seat>> {
        if uncounted == 0 {
            *self = Self::default();
        } else if self
            .read
            .is_none_or(|(at, then)| then != uncounted || at.elapsed() > Self::FRESH_FOR)
        {
            let (api, mut page, mut by_node) = (
                Api::<Node>::all(client.clone()),
                ListParams::default().limit(100),
                BTreeMap::new(),
            );
            loop {
                let listed = api.list(&page).await?;
                by_node.extend(
                    listed
                        .items
                        .into_iter()
                        .filter_map(|node| Some((node.metadata.name?, node.spec?.taints?))),
                );
                let Some(token) = listed.metadata.continue_.filter(|token| !token.is_empty())
                else {
                    break;
                };
                page = page.continue_token(&token);
            }
            *self = Self {
                by_node,
                read: Some((Instant::now(), uncounted)),
            };
        }
        let with_taints = |pod: &Pod| {
            let (seat, tolerations) = (
                seat(pod),
                pod.spec.iter().flat_map(|spec| &spec.tolerations).flatten(),
            );
            let mut taints = self
                .by_node
                .get(&seat.node)
                .into_iter()
                .flatten()
                .filter(|it| it.effect == "NoSchedule");
            Seat {
                is_tainted: taints.any(|taint| !tolerations.clone().any(|it| tolerates(it, taint))),
                ..seat
            }
        };
        Ok(pods.iter().map(with_taints).collect())
    }
}

fn tolerates(toleration: &Toleration, taint: &Taint) -> bool {
    let allows = |given: &Option<String>, actual: &str| {
        given
            .as_ref()
            .is_none_or(|given| given.is_empty() || given == actual)
    };
    let [given, actual] =
        [&toleration.value, &taint.value].map(|value| value.as_deref().unwrap_or_default());
    allows(&toleration.key, &taint.key)
        && allows(&toleration.effect, &taint.effect)
        && (toleration.operator.as_deref() == Some("Exists") || given == actual)
}

pub fn seat(pod: &Pod) -> Seat {
    let (status, is_stopping) = (
        pod.status.as_ref(),
        pod.metadata.deletion_timestamp.is_some(),
    );
    let holds = |type_| {
        status
            .iter()
            .flat_map(|status| &status.conditions)
            .flatten()
            .any(|it| it.type_ == type_ && it.status == "True")
    };
    Seat {
        node: node_of(pod).cloned().unwrap_or_else(|| pod.name_any()),
        is_tainted: false,
        address: status.and_then(|status| {
            Some(SocketAddr::new(
                status.pod_ip.as_ref()?.parse().ok()?,
                ADMIN_PORT,
            ))
        }),
        is_ready: holds("Ready") && !is_stopping,
        is_stopping,
        // Only the control plane takes back Ready and leaves ContainersReady.
        is_lost: holds("ContainersReady") && !holds("Ready"),
    }
}

/// By node. `admin` is why there is no way to ask the agents, if there is none.
pub async fn agents(
    pods: &[Pod],
    admin: Result<&Arc<AdminClient>, &str>,
    collector: &mut Collector,
) -> Vec<(String, AgentState)> {
    let address = |pod: &Pod| Some(seat(pod)).filter(|seat| seat.is_ready)?.address;
    let ready: Vec<_> = pods
        .iter()
        .filter_map(|pod| Some((pod.uid().unwrap_or_default(), address(pod)?)))
        .collect();
    let mut states = match admin {
        Ok(admin) => collector.collect(admin, ready).await,
        Err(why) => vec![AgentState::Waiting(format!("it is not asked: {why}")); ready.len()],
    }
    .into_iter();
    pods.iter()
        .map(|pod| {
            (
                seat(pod).node,
                address(pod)
                    .and_then(|_| states.next())
                    .unwrap_or_else(|| why_not_ready(pod)),
            )
        })
        .collect()
}

fn why_not_ready(pod: &Pod) -> AgentState {
    if seat(pod).is_lost {
        return AgentState::Lost;
    } else if pod.metadata.deletion_timestamp.is_some() {
        return AgentState::Waiting("the pod is stopping".into());
    }
    let status = pod.status.clone().unwrap_or_default();
    let last_words = |container: &ContainerStatus| {
        let ended = [&container.state, &container.last_state]
            .into_iter()
            .find_map(|state| state.as_ref()?.terminated.clone())?;
        (ended.exit_code != 0).then_some((ended.exit_code, ended.message.or(ended.reason)?))
    };
    for container in status
        .init_container_statuses
        .iter()
        .chain(&status.container_statuses)
        .flatten()
    {
        let waiting = container
            .state
            .as_ref()
            .and_then(|state| state.waiting.as_ref()?.message.clone());
        match (last_words(container), waiting) {
            (Some((1, message)), _) if container.name == INIT_CONTAINER => {
                return AgentState::DiskRefused(message);
            }
            (Some((_, message)), _) | (None, Some(message)) => return AgentState::Waiting(message),
            (None, None) => {}
        }
    }
    let unscheduled = status
        .conditions
        .into_iter()
        .flatten()
        .find(|condition| condition.type_ == "PodScheduled");
    AgentState::Waiting(
        unscheduled
            .and_then(|condition| condition.message)
            .unwrap_or("the pod is starting".into()),
    )
}

/// Why the API server refuses the DaemonSet's pods, if it does. Only an event records that.
pub async fn refusal(client: &Client, set: &DaemonSet) -> kube::Result<Option<Stall>> {
    if set
        .status
        .as_ref()
        .is_none_or(|counts| counts.current_number_scheduled >= counts.desired_number_scheduled)
    {
        return Ok(None);
    }
    let namespace = set.namespace().unwrap_or_default();
    let about_the_set = ListParams::default().fields(&format!(
        "involvedObject.uid={}",
        set.uid().unwrap_or_default()
    ));
    let events = Api::<Event>::namespaced(client.clone(), &namespace)
        .list(&about_the_set)
        .await?;
    let latest = events.into_iter().max_by_key(|event| {
        (
            event.last_timestamp.clone(),
            event.reason.as_deref() != Some("FailedCreate"),
        )
    });
    Ok(latest.filter(|event| event.reason.as_deref() == Some("FailedCreate")).map(|event| {
        let message = event.message.unwrap_or_default();
        // The message starts with a new pod name each time, which would make every status a change.
        let cause = message.split_once("is forbidden: ").map_or(&*message, |(_, cause)| cause);
        let fix = if cause.contains("PodSecurity") {
            format!("; label the namespace {namespace} pod-security.kubernetes.io/enforce=privileged and kubectl rollout restart the DaemonSet, or set spec.blockCache.enabled to false")
        } else {
            String::new()
        };
        Stall::new("PodsRefused", format_args!("the agent pods are refused{fix}: {cause}"))
    }))
}
