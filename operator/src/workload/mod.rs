//! The agents' DaemonSet, Service and permissions, as the operator applies them.
//!
//! Invariant: of what an agent can reload, only the disks' paths and the memory that the page cache
//! needs are in the pod template, so no other change restarts a pod.

pub mod bucket_names;
mod containers;

use std::collections::BTreeMap;

use containers::{agent_container, disks_container, query_container};
use datacache_crds::{DataCache, MANIFEST_KEY, PEERS_KEY, QUERY_PORT, S3_PORT};
use serde_json::{Value, json};

use crate::{
    disks::{AGENT_UID, Mount},
    options::Options,
};

/// The entry of the rendered Secret that holds the admin token.
pub const TOKEN_KEY: &str = "admin-token";
/// The label that names the DataCache which an object belongs to.
pub const CACHE_LABEL: &str = "datacache.dev/cache";
/// Tells the chart's PodMonitor how to scrape a pod.
const SCHEME_LABEL: &str = "datacache.dev/scheme";
/// The container that makes the agent's directories before it starts.
pub const INIT_CONTAINER: &str = "prepare-disks";

/// Returns the name of the rendered Secret. It has a dot, which no client's name has, so it cannot
/// be a client's Secret.
pub fn config_secret(cache: &DataCache) -> String {
    format!("{}.config", cache.name())
}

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

pub fn service(cache: &DataCache) -> Value {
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
    }
    json!({"spec": {
        "selector": selector(cache),
        "ports": ports,
        // Unlike internalTrafficPolicy: Local, this falls back to other nodes while an agent
        // restarts.
        "trafficDistribution": "PreferSameNode",
    }})
}

/// Returns the agents' Role, which lets them watch their own configuration and nothing else.
pub fn role(cache: &DataCache) -> Value {
    json!({"rules": [{
        "apiGroups": [""],
        "resources": ["secrets"],
        "resourceNames": [config_secret(cache)],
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

fn host_paths(mounts: &[Mount]) -> impl Iterator<Item = Value> {
    mounts.iter().enumerate().map(|(index, mount)| {
        json!({
            "name": format!("disk-{index}"),
            "hostPath": {"path": mount.root, "type": "DirectoryOrCreate"},
        })
    })
}

fn pull_secrets(options: &Options) -> Vec<Value> {
    options
        .image_pull_secrets
        .iter()
        .map(|name| json!({"name": name}))
        .collect()
}

/// Returns the spec of a pod that removes a cache's directories from a node. It bypasses the
/// scheduler and requests nothing, so that it also runs on a node that is cordoned, tainted or
/// full.
pub fn sweep_pod(node: &str, mounts: &[Mount], options: &Options) -> Value {
    let mut container = disks_container("sweep-disks", mounts, options);
    container["resources"] = json!({
        "requests": {"cpu": "0", "memory": "0"},
        "limits": {"cpu": "500m", "memory": "64Mi"},
    });
    json!({
        "nodeName": node,
        "restartPolicy": "Never",
        "tolerations": [{"operator": "Exists"}],
        "automountServiceAccountToken": false,
        "enableServiceLinks": false,
        "terminationGracePeriodSeconds": 1,
        "imagePullSecrets": pull_secrets(options),
        "securityContext": {"seccompProfile": {"type": "RuntimeDefault"}},
        "containers": [container],
        "volumes": host_paths(mounts).collect::<Vec<_>>(),
    })
}

pub fn daemon_set(cache: &DataCache, mounts: &[Mount], options: &Options) -> Value {
    let agent = &cache.spec.agent;
    let items = [MANIFEST_KEY, PEERS_KEY].map(|key| json!({"key": key, "path": key}));
    let config =
        json!({"name": "config", "secret": {"secretName": config_secret(cache), "items": items}});
    let mut containers = vec![agent_container(cache, mounts, options)];
    if cache.spec.query_cache.enabled {
        containers.push(query_container(cache, &containers[0]));
    }
    let mut init_containers = Vec::new();
    if !mounts.is_empty() {
        init_containers.push(disks_container(INIT_CONTAINER, mounts, options));
    }
    let mut pod = json!({
        "serviceAccountName": pod_account(cache),
        "nodeSelector": agent.node_selector,
        "tolerations": agent.tolerations,
        "affinity": agent.affinity,
        "priorityClassName": agent.priority_class_name,
        "imagePullSecrets": pull_secrets(options),
        "enableServiceLinks": false,
        // This is longer than the stop delay and the agent's own limits on finishing.
        "terminationGracePeriodSeconds": 70,
        "securityContext": {
            "runAsNonRoot": true,
            "runAsUser": AGENT_UID,
            "runAsGroup": AGENT_UID,
            "seccompProfile": {"type": "RuntimeDefault"},
        },
        "initContainers": init_containers,
        "containers": containers,
        "volumes": host_paths(mounts).chain([config]).collect::<Vec<_>>(),
    });
    let is_unset = |value: &Value| value.is_null() || *value == json!([]) || *value == json!({});
    pod.as_object_mut()
        .expect("the pod was built as an object")
        .retain(|_, value| !is_unset(value));
    let mut labels = agent.pod_labels.clone();
    labels.extend(selector(cache));
    labels.insert(SCHEME_LABEL.into(), scheme(cache).into());
    json!({"spec": {
        "selector": {"matchLabels": selector(cache)},
        // A new pod cannot start beside the old one, which holds the lock on the node's disks.
        "updateStrategy": {
            "type": "RollingUpdate",
            "rollingUpdate": {"maxUnavailable": 1, "maxSurge": 0},
        },
        "template": {
            "metadata": {"labels": labels, "annotations": agent.pod_annotations},
            "spec": pod,
        },
    }})
}
