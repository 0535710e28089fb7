//! Reads what the plan and the status are decided from.

mod pods;
mod taints;

use std::{collections::BTreeMap, net::IpAddr};

use datacache_crds::DataCache;
use k8s_openapi::api::{
    apps::v1::DaemonSet,
    core::v1::{Event, Node, Pod, Secret, Service},
};
use kube::{Api, Client, ResourceExt, api::ListParams};
pub use pods::{agent_pod, agents};
pub use taints::TaintCache;

pub use crate::members::AgentPod;
use crate::{
    notice::Notice,
    plan,
    workload::{self, CACHE_LABEL},
};

/// Returns, for each node, the index of the first entry of `nodeOverrides` that selects it.
pub async fn overrides(
    client: &Client,
    cache: &DataCache,
) -> kube::Result<BTreeMap<String, usize>> {
    let entries = &cache.spec.node_overrides;
    let mut index_by_node = BTreeMap::new();
    if entries.is_empty() {
        return Ok(index_by_node);
    }
    let api = Api::<Node>::all(client.clone());
    for node in api.list_metadata(&ListParams::default()).await? {
        if let Some(index) = entries
            .iter()
            .position(|entry| entry.selects(node.labels()))
        {
            index_by_node.insert(node.name_any(), index);
        }
    }
    Ok(index_by_node)
}

/// Returns the Secrets that the cache names or owns, by name.
pub async fn secrets(client: &Client, cache: &DataCache) -> kube::Result<BTreeMap<String, Secret>> {
    let api = Api::<Secret>::namespaced(client.clone(), cache.namespace_or_default());
    let owned = ListParams::default().labels(&plan::owned_selector(cache));
    let mut secrets = BTreeMap::new();
    for secret in api.list(&owned).await? {
        secrets.insert(secret.name_any(), secret);
    }
    let mut names = cache.secret_names();
    names.push(workload::config_secret(cache));
    for name in names {
        if !secrets.contains_key(&name)
            && let Some(secret) = api.get_opt(&name).await?
        {
            secrets.insert(name, secret);
        }
    }
    Ok(secrets)
}

/// Returns the cluster IP of the cache's Service, unless that is missing or someone else's.
pub async fn service_address(client: &Client, cache: &DataCache) -> kube::Result<Option<IpAddr>> {
    let api = Api::<Service>::namespaced(client.clone(), cache.namespace_or_default());
    let found = api.get_opt(cache.name()).await?;
    let ours = found.filter(|service| plan::is_ours(cache, &service.metadata));
    Ok(ours.and_then(|service| service.spec?.cluster_ip?.parse().ok()))
}

/// Returns the cache's DaemonSet, unless it is missing or someone else's.
pub async fn daemon_set(client: &Client, cache: &DataCache) -> kube::Result<Option<DaemonSet>> {
    let api = Api::<DaemonSet>::namespaced(client.clone(), cache.namespace_or_default());
    let found = api.get_opt(cache.name()).await?;
    Ok(found.filter(|set| plan::is_ours(cache, &set.metadata)))
}

/// Returns the DaemonSet's pods, in the order of their nodes' names.
pub async fn pods(client: &Client, set: &DaemonSet) -> kube::Result<Vec<Pod>> {
    let api = Api::<Pod>::namespaced(client.clone(), &set.namespace().unwrap_or_default());
    let labelled = ListParams::default().labels(&format!("{CACHE_LABEL}={}", set.name_any()));
    let mut pods = api.list(&labelled).await?.items;
    pods.retain(|pod| {
        pod.owner_references()
            .iter()
            .any(|owner| Some(&owner.uid) == set.metadata.uid.as_ref())
    });
    pods.sort_by_cached_key(|pod| agent_pod(pod).node);
    Ok(pods)
}

/// Says why the API server refuses the DaemonSet's pods, if it does. Only an event records that.
pub async fn pod_refusal(client: &Client, set: &DaemonSet) -> kube::Result<Option<Notice>> {
    let lacks_pods = set
        .status
        .as_ref()
        .is_some_and(|counts| counts.current_number_scheduled < counts.desired_number_scheduled);
    if !lacks_pods {
        return Ok(None);
    }
    let namespace = set.namespace().unwrap_or_default();
    let uid = set.uid().unwrap_or_default();
    let about_the_set = ListParams::default().fields(&format!("involvedObject.uid={uid}"));
    let api = Api::<Event>::namespaced(client.clone(), &namespace);
    let events = api.list(&about_the_set).await?;
    let is_refusal = |event: &Event| event.reason.as_deref() == Some("FailedCreate");
    // Of two events in the same second, the one that is no refusal counts as the later.
    let latest = events
        .into_iter()
        .max_by_key(|event| (event.last_timestamp.clone(), !is_refusal(event)));
    let Some(refusal) = latest.filter(is_refusal) else {
        return Ok(None);
    };

    // The message starts with a new pod name each time, which would make every status a change.
    let text = refusal.message.unwrap_or_default();
    let cause = text
        .split_once("is forbidden: ")
        .map_or(&*text, |(_, cause)| cause);
    let mut fix = String::new();
    if cause.contains("PodSecurity") {
        fix = format!(
            "; label the namespace {namespace} pod-security.kubernetes.io/enforce=privileged \
             and kubectl rollout restart the DaemonSet, or set spec.blockCache.enabled to false"
        );
    }
    let message = format!("the agent pods are refused{fix}: {cause}");
    Ok(Some(Notice::new("PodsRefused", message)))
}
