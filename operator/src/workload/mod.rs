//! The agents' DaemonSet, Service and permissions, as the operator applies them.
//!
//! Invariant: of what an agent can reload, only the disks, whether TLS is on, and the memory that
//! the page cache needs are in the pod template, so no other change restarts a pod.

pub mod bucket_names;
mod containers;
mod pods;
mod roll;
mod security;

use std::collections::BTreeMap;

use datacache_crds::{DataCache, POSTGRES_PORT, QUERY_PORT, S3_PORT};
pub use pods::{agent_pod, sweep_pod};
pub use roll::Roll;
use serde_json::{Value, json};

use crate::routing::Routing;

/// The variables that tell an engine where its cache is.
pub const ENDPOINT_URL: &str = "AWS_ENDPOINT_URL";
pub const REGION: &str = "AWS_REGION";
/// Selects the agent pods. Engines' pods may have [`CACHE_LABEL`] too.
pub const AGENT_SELECTOR: &str = "app.kubernetes.io/name=datacache-agent";
/// The label that names the DataCache which an object belongs to.
pub const CACHE_LABEL: &str = "datacache.dev/cache";
/// Tells the chart's PodMonitor how to scrape a pod.
const SCHEME_LABEL: &str = "datacache.dev/scheme";
/// The container that makes the agent's directories before it starts.
pub const INIT_CONTAINER: &str = "prepare-disks";

/// Returns the name of the agents' Role, and of their ServiceAccount unless the spec names one.
pub fn account(cache: &DataCache) -> String {
    format!("{}-agent", cache.name())
}

fn scheme(cache: &DataCache) -> &'static str {
    if cache.spec.tls.is_some() {
        "https"
    } else {
        "http"
    }
}

/// Returns the S3 endpoint that engines in the cluster use.
pub fn endpoint(cache: &DataCache) -> String {
    format!(
        "{}://{}.{}.svc:{S3_PORT}",
        scheme(cache),
        cache.name(),
        cache.namespace_or_default()
    )
}

fn pod_account(cache: &DataCache) -> String {
    cache
        .spec
        .agent
        .service_account_name
        .clone()
        .unwrap_or_else(|| account(cache))
}

fn selector(cache: &DataCache) -> BTreeMap<String, String> {
    [
        ("app.kubernetes.io/name".into(), "datacache-agent".into()),
        (CACHE_LABEL.into(), cache.name().into()),
    ]
    .into()
}

pub fn service(cache: &DataCache, routing: Routing) -> Value {
    let port = |name: &str, number: u16| {
        json!({
            "name": name,
            "port": number,
            "targetPort": name,
            "protocol": "TCP",
        })
    };
    let mut ports = vec![port("s3", S3_PORT)];
    if cache.spec.query_cache.enabled {
        ports.push(port("query", QUERY_PORT));
        ports.push(port("postgres", POSTGRES_PORT));
    }
    let mut spec = routing.fields();
    spec["selector"] = json!(selector(cache));
    spec["ports"] = json!(ports);
    spec["ipFamilyPolicy"] = json!("PreferDualStack");
    json!({"spec": spec})
}

/// Returns the agents' Role, which lets them watch their own configuration and nothing else.
pub fn role(cache: &DataCache) -> Value {
    json!({"rules": [{
        "apiGroups": [""],
        "resources": ["secrets"],
        "resourceNames": [cache.config_secret()],
        "verbs": ["list", "watch"],
    }]})
}

pub fn role_binding(cache: &DataCache) -> Value {
    json!({
        "roleRef": {
            "apiGroup": "rbac.authorization.k8s.io",
            "kind": "Role",
            "name": account(cache),
        },
        "subjects": [{
            "kind": "ServiceAccount",
            "name": pod_account(cache),
            "namespace": cache.namespace_or_default(),
        }],
    })
}

pub fn daemon_set(cache: &DataCache, pod: Value, roll: Roll) -> Value {
    let agent = &cache.spec.agent;
    let mut labels = agent.pod_labels.clone();
    labels.extend(selector(cache));
    labels.insert(SCHEME_LABEL.into(), scheme(cache).into());
    json!({"spec": {
        "selector": {"matchLabels": selector(cache)},
        "updateStrategy": roll.strategy(),
        "template": {
            "metadata": {"labels": labels, "annotations": agent.pod_annotations},
            "spec": pod,
        },
    }})
}
