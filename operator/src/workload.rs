//! The agents' DaemonSet, Service and permissions, as the operator applies them.
//!
//! Invariant: of what an agent can reload, only the disks' paths and the memory that the page cache needs are in the pod
//! template, so no other change restarts a pod.

use std::collections::BTreeMap;

use datacache_crds::{ADMIN_PORT, DataCache, MANIFEST_KEY, PEERS_KEY, QUERY_PORT, S3_PORT};
use serde_json::{Value, json};

use crate::{
    Options,
    disks::{AGENT_UID, Mount},
};

pub const TOKEN_KEY: &str = "admin-token";
pub const CACHE_LABEL: &str = "datacache.dev/cache";
/// Tells the chart's PodMonitor how to scrape a pod.
const SCHEME_LABEL: &str = "datacache.dev/scheme";
/// Time for every kube-proxy to learn that the pod is going.
const STOP_DELAY: &str = "--stop-delay=5s";
pub const INIT_CONTAINER: &str = "prepare-disks";

/// With a dot, which no client's name has, so it cannot be a client's Secret.
pub fn config_secret(cache: &DataCache) -> String {
    format!("{}.config", cache.name())
}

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
    let ports = [("s3", S3_PORT)].into_iter().chain(
        cache
            .spec
            .query_cache
            .enabled
            .then_some(("query", QUERY_PORT)),
    );
    json!({"spec": {
        "selector": selector(cache),
        "ports": ports.map(|(name, port)| json!({"name": name, "port": port, "targetPort": name, "protocol": "TCP"})).collect::<Vec<_>>(),
        // Unlike internalTrafficPolicy: Local, this falls back to other nodes while an agent restarts.
        "trafficDistribution": "PreferSameNode",
    }})
}

/// An agent may watch its own configuration, and nothing else.
pub fn role(cache: &DataCache) -> Value {
    let names = [config_secret(cache)];
    json!({"rules": [{"apiGroups": [""], "resources": ["secrets"], "resourceNames": names, "verbs": ["list", "watch"]}]})
}

pub fn role_binding(cache: &DataCache) -> Value {
    json!({
        "roleRef": {"apiGroup": "rbac.authorization.k8s.io", "kind": "Role", "name": account(cache)},
        "subjects": [{"kind": "ServiceAccount", "name": pod_account(cache), "namespace": cache.namespace_or_default()}],
    })
}

fn mebibytes(bytes: u64) -> Value {
    json!(format!("{}Mi", bytes.div_ceil(1 << 20)))
}

/// One template serves every node, so the limit allows for the largest override, and the request does not.
fn resources(cache: &DataCache) -> Value {
    let given = &cache.spec.agent.resources;
    let (mut requests, mut limits) = (json!(given.requests), json!(given.limits));
    let default = |slot: &mut Value, value| {
        if slot.is_null() {
            *slot = value;
        }
    };
    default(
        &mut limits["memory"],
        mebibytes(cache.default_memory_limit(true)),
    );
    // With a limit alone, Kubernetes requests that much, and a default might be more.
    if !given.limits.contains_key("memory") {
        default(
            &mut requests["memory"],
            mebibytes(cache.default_memory_limit(false) / 2),
        );
    }
    if !given.limits.contains_key("cpu") {
        default(&mut requests["cpu"], json!("100m"));
    }
    json!({"requests": requests, "limits": limits})
}

fn agent_container(cache: &DataCache, mounts: &[Mount], options: &Options) -> Value {
    let secret = config_secret(cache);
    let scheme = scheme(cache).to_uppercase();
    let probe = |path, period, failures| {
        json!({
            "httpGet": {"path": path, "port": "admin", "scheme": scheme},
            "periodSeconds": period, "timeoutSeconds": 5, "failureThreshold": failures,
        })
    };
    let disks = mounts.iter().enumerate().map(
        |(index, mount)| json!({"name": format!("disk-{index}"), "mountPath": mount.path(), "subPath": mount.below}),
    );
    let config = json!({"name": "config", "mountPath": "/etc/datacache", "readOnly": true});
    json!({
        "name": "agent",
        "image": cache.spec.agent.image.as_ref().unwrap_or(&options.image),
        "imagePullPolicy": options.image_pull_policy,
        "command": ["/usr/local/bin/datacache-agent"],
        "args": [
            "serve",
            format!("--config=/etc/datacache/{MANIFEST_KEY}"),
            format!("--peers-file=/etc/datacache/{PEERS_KEY}"),
            format!("--watch-secret={secret}"),
            format!("--listen=[::]:{S3_PORT}"),
            format!("--admin-listen=[::]:{ADMIN_PORT}"),
            "--node=$(NODE_NAME)",
            // Queries that are finishing need the agent for 10 seconds more.
            if cache.spec.query_cache.enabled { "--stop-delay=15s" } else { STOP_DELAY },
        ],
        "env": [
            {"name": "NODE_NAME", "valueFrom": {"fieldRef": {"fieldPath": "spec.nodeName"}}},
            {"name": "DATACACHE_MEMORY_LIMIT_BYTES", "valueFrom": {"resourceFieldRef": {"resource": "limits.memory"}}},
            {"name": "DATACACHE_ADMIN_TOKEN", "valueFrom": {"secretKeyRef": {"name": secret, "key": TOKEN_KEY}}},
        ],
        "ports": [
            {"name": "s3", "containerPort": S3_PORT, "protocol": "TCP"},
            {"name": "admin", "containerPort": ADMIN_PORT, "protocol": "TCP"},
        ],
        "startupProbe": probe("/healthz", 1, 120),
        "readinessProbe": probe("/readyz", 5, 3),
        "livenessProbe": probe("/healthz", 10, 6),
        "resources": resources(cache),
        "securityContext": {"allowPrivilegeEscalation": false, "readOnlyRootFilesystem": true, "capabilities": {"drop": ["ALL"]}},
        "terminationMessagePolicy": "FallbackToLogsOnError",
        "volumeMounts": disks.chain([config]).collect::<Vec<_>>(),
    })
}

/// It shares the agent's image, configuration, token and restrictions.
fn query_container(cache: &DataCache, agent: &Value) -> Value {
    let (mut container, limit) = (agent.clone(), cache.spec.query_cache.memory_limit_bytes());
    let last_of = |field: &str| json!([agent[field].as_array().and_then(|all| all.last())]);
    (container["name"], container["command"]) =
        (json!("query"), json!(["/usr/local/bin/datacache-query"]));
    (container["env"], container["volumeMounts"]) = (last_of("env"), last_of("volumeMounts"));
    container["args"] = json!([
        format!("--config=/etc/datacache/{MANIFEST_KEY}"),
        format!("--watch-secret={}", config_secret(cache)),
        format!("--agent={}://127.0.0.1:{S3_PORT}", scheme(cache)),
        format!("--listen=[::]:{QUERY_PORT}"),
        STOP_DELAY,
    ]);
    container["ports"] = json!([{"name": "query", "containerPort": QUERY_PORT, "protocol": "TCP"}]);
    container["resources"] = json!({"requests": {"cpu": "100m", "memory": mebibytes(limit / 2)}, "limits": {"memory": mebibytes(limit)}});
    ["startupProbe", "livenessProbe"]
        .iter()
        .for_each(|probe| container[probe]["httpGet"]["port"] = json!("query"));
    // However busy it is, it must not take the S3 port out of the Service.
    container
        .as_object_mut()
        .expect("it is an object")
        .remove("readinessProbe");
    container
}

/// A fresh hostPath belongs to root, so root has to make and remove the agent's directory. This never runs the DataCache's
/// image. `command` is also the container's name.
fn disks_container(command: &str, mounts: &[Mount], options: &Options) -> Value {
    let pairs = mounts.iter().enumerate().flat_map(|(index, mount)| {
        // Kubernetes expands $(NAME) in arguments, and reads $$ as one $.
        [
            format!("/disks/{index}"),
            mount.below.to_string_lossy().replace('$', "$$"),
        ]
    });
    let roots = (0..mounts.len()).map(
        |index| json!({"name": format!("disk-{index}"), "mountPath": format!("/disks/{index}")}),
    );
    json!({
        "name": command,
        "image": options.image,
        "imagePullPolicy": options.image_pull_policy,
        "command": ["/usr/local/bin/datacache-operator", command, "--"],
        "args": pairs.collect::<Vec<_>>(),
        "resources": {"requests": {"cpu": "100m", "memory": "64Mi"}, "limits": {"cpu": "100m", "memory": "64Mi"}},
        "securityContext": {
            "runAsUser": 0, "runAsNonRoot": false, "allowPrivilegeEscalation": false, "readOnlyRootFilesystem": true,
            "capabilities": {"drop": ["ALL"], "add": ["CHOWN", "DAC_OVERRIDE"]},
        },
        "volumeMounts": roots.collect::<Vec<_>>(),
    })
}

fn host_paths(mounts: &[Mount]) -> impl Iterator<Item = Value> {
    mounts.iter().enumerate().map(|(index, mount)| {
        json!({"name": format!("disk-{index}"), "hostPath": {"path": mount.root, "type": "DirectoryOrCreate"}})
    })
}

fn pull_secrets(options: &Options) -> Vec<Value> {
    options
        .image_pull_secrets
        .iter()
        .map(|name| json!({"name": name}))
        .collect()
}

/// It passes by the scheduler and requests nothing, so that it also runs on a node that is cordoned, tainted or full.
pub fn sweep_pod(node: &str, mounts: &[Mount], options: &Options) -> Value {
    let mut container = disks_container("sweep-disks", mounts, options);
    container["resources"] = json!({"requests": {"cpu": "0", "memory": "0"}, "limits": {"cpu": "500m", "memory": "64Mi"}});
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
    containers.extend(
        cache
            .spec
            .query_cache
            .enabled
            .then(|| query_container(cache, &containers[0])),
    );
    let mut pod = json!({
        "serviceAccountName": pod_account(cache),
        "nodeSelector": agent.node_selector,
        "tolerations": agent.tolerations,
        "affinity": agent.affinity,
        "priorityClassName": agent.priority_class_name,
        "imagePullSecrets": pull_secrets(options),
        "enableServiceLinks": false,
        // Above the stop delay and the agent's own limits on finishing.
        "terminationGracePeriodSeconds": 70,
        "securityContext": {
            "runAsNonRoot": true, "runAsUser": AGENT_UID, "runAsGroup": AGENT_UID, "seccompProfile": {"type": "RuntimeDefault"},
        },
        "initContainers": (!mounts.is_empty()).then(|| [disks_container(INIT_CONTAINER, mounts, options)]),
        "containers": containers,
        "volumes": host_paths(mounts).chain([config]).collect::<Vec<_>>(),
    });
    let is_unset = |value: &Value| value.is_null() || *value == json!([]) || *value == json!({});
    pod.as_object_mut()
        .expect("it is an object")
        .retain(|_, value| !is_unset(value));
    let mut labels: BTreeMap<_, _> = agent
        .pod_labels
        .clone()
        .into_iter()
        .chain(selector(cache))
        .collect();
    labels.insert(SCHEME_LABEL.into(), scheme(cache).into());
    json!({"spec": {
        "selector": {"matchLabels": selector(cache)},
        // A new pod cannot start beside the old one, which holds the lock on the node's disks.
        "updateStrategy": {"type": "RollingUpdate", "rollingUpdate": {"maxUnavailable": 1, "maxSurge": 0}},
        "template": {"metadata": {"labels": labels, "annotations": agent.pod_annotations}, "spec": pod},
    }})
}
