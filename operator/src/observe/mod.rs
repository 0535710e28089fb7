//! Reads what the plan and the status are decided from.

mod health;
mod issuer;
mod list;
mod pods;
mod refusals;
mod taints;
mod waits;

use std::{collections::BTreeMap, net::IpAddr};

use datacache_crds::DataCache;
pub use health::{HealthCache, NodeHealth};
pub use issuer::{ISSUER_INTERVAL, IssuerCache};
use k8s_openapi::api::{
    apps::v1::DaemonSet,
    core::v1::{Namespace, Secret, Service},
};
use kube::{Api, Client, ResourceExt, api::ListParams};
pub use list::{PODS_IN_A_PAGE, pods, pods_of_cache};
pub use pods::{agent_pod, agents};
pub use refusals::{host_path_fix, pod_refusal};
pub use taints::TaintCache;
pub use waits::explain_waits;

pub use crate::members::AgentPod;
use crate::{nodes::NodeLabels, plan};

/// OpenShift puts this on a namespace, and admits only the users that it lists.
const USER_RANGE_ANNOTATION: &str = "openshift.io/sa.scc.uid-range";

/// Returns, for each node, the index of the first entry of `nodeOverrides` that selects it.
pub fn overrides(cache: &DataCache, nodes: &NodeLabels) -> BTreeMap<String, usize> {
    let entries = &cache.spec.node_overrides;
    let mut index_by_node = BTreeMap::new();
    for (name, labels) in nodes {
        if let Some(index) = entries.iter().position(|entry| entry.selects(labels)) {
            index_by_node.insert(name.clone(), index);
        }
    }
    index_by_node
}

/// Returns whether the cluster gives a user to each pod of the cache's namespace that names none.
pub async fn assigns_users(client: &Client, cache: &DataCache) -> kube::Result<bool> {
    let api = Api::<Namespace>::all(client.clone());
    let namespace = api.get_metadata(cache.namespace_or_default()).await?;
    Ok(namespace.annotations().contains_key(USER_RANGE_ANNOTATION))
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
    names.push(cache.config_secret());
    for name in names {
        if !secrets.contains_key(&name)
            && let Some(secret) = api.get_opt(&name).await?
        {
            secrets.insert(name, secret);
        }
    }
    Ok(secrets)
}

/// Returns the cache's Service, unless it is missing or someone else's.
pub async fn service(client: &Client, cache: &DataCache) -> kube::Result<Option<Service>> {
    let api = Api::<Service>::namespaced(client.clone(), cache.namespace_or_default());
    let found = api.get_opt(cache.name()).await?;
    Ok(found.filter(|service| plan::is_ours(cache, &service.metadata)))
}

/// Returns a Service's address in each family, with the cluster's main family first.
pub fn cluster_ips(service: &Service) -> Vec<IpAddr> {
    let ips = service
        .spec
        .iter()
        .flat_map(|spec| &spec.cluster_ips)
        .flatten();
    ips.filter_map(|ip| ip.parse().ok()).collect()
}

/// Returns the cache's DaemonSet, unless it is missing or someone else's.
pub async fn daemon_set(client: &Client, cache: &DataCache) -> kube::Result<Option<DaemonSet>> {
    let api = Api::<DaemonSet>::namespaced(client.clone(), cache.namespace_or_default());
    let found = api.get_opt(cache.name()).await?;
    Ok(found.filter(|set| plan::is_ours(cache, &set.metadata)))
}
