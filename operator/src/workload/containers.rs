//! The containers of the agent pods, and of the pods that remove their files.

use datacache_crds::{
    ADMIN_PORT, DataCache, MANIFEST_KEY, MEMBERS_FILE_VARIABLE, MEMBERS_KEY, PEERS_KEY,
    POSTGRES_PORT, PodSetup, QUERY_PORT, S3_PORT, TOKEN_KEY, query_variables,
};
use serde_json::{Value, json};

use super::{scheme, security};
use crate::{disks::Mount, options::Options};

/// This gives every kube-proxy time to learn that the pod is going.
const STOP_DELAY: &str = "--stop-delay=5s";
/// Queries that are finishing need the agent for 10 seconds more.
const STOP_DELAY_WITH_QUERIES: &str = "--stop-delay=15s";
pub const SPILL_VOLUME: &str = "spill";
const SPILL_PATH: &str = "/var/spill";
const STORAGE: &str = "ephemeral-storage";
/// This is for the query container's logs, and for the last write that passes the spill limit.
const STORAGE_MARGIN_BYTES: u64 = 512 << 20;

fn mebibytes(bytes: u64) -> Value {
    json!(format!("{}Mi", bytes.div_ceil(1 << 20)))
}

/// Returns the agent container's resources. One template serves every node, so the limit allows for
/// the largest override, and the request does not.
fn resources(cache: &DataCache) -> Value {
    let given = &cache.spec.agent.resources;
    let mut requests = json!(given.requests);
    let mut limits = json!(given.limits);
    // With a limit alone, Kubernetes requests that much, and a default request might be more.
    if !given.limits.contains_key("memory") {
        limits["memory"] = mebibytes(cache.default_memory_limit(true));
        if !given.requests.contains_key("memory") {
            requests["memory"] = mebibytes(cache.default_memory_limit(false) / 2);
        }
    }
    if !given.limits.contains_key("cpu") && !given.requests.contains_key("cpu") {
        requests["cpu"] = json!("100m");
    }
    json!({"requests": requests, "limits": limits})
}

fn config_mount() -> Value {
    json!({"name": "config", "mountPath": "/etc/datacache", "readOnly": true})
}

fn token_variable(cache: &DataCache) -> Value {
    json!({
        "name": "DATACACHE_ADMIN_TOKEN",
        "valueFrom": {"secretKeyRef": {"name": cache.config_secret(), "key": TOKEN_KEY}},
    })
}

/// Kubernetes expands `$(NAME)` in arguments and variables, and reads `$$` as one `$`.
fn unexpanded(text: &str) -> String {
    text.replace('$', "$$")
}

fn resource_variable(name: &str, resource: &str) -> Value {
    json!({"name": name, "valueFrom": {"resourceFieldRef": {"resource": resource}}})
}

/// Returns the operator's variables, and then the spec's, which may refer to them. The container
/// that runs as root never gets the spec's.
fn variables(cache: &DataCache, mut own: Vec<Value>) -> Value {
    own.push(token_variable(cache));
    let setup = json!(PodSetup::of(cache)).to_string();
    own.push(json!({"name": PodSetup::VARIABLE, "value": unexpanded(&setup)}));
    own.extend(cache.spec.agent.env.iter().map(|variable| json!(variable)));
    json!(own)
}

pub fn agent_container(
    cache: &DataCache,
    mut volume_mounts: Vec<Value>,
    options: &Options,
) -> Value {
    let secret = cache.config_secret();
    let scheme = scheme(cache).to_uppercase();
    let probe = |path, period, failures| {
        json!({
            "httpGet": {"path": path, "port": "admin", "scheme": scheme},
            "periodSeconds": period, "timeoutSeconds": 5, "failureThreshold": failures,
        })
    };
    volume_mounts.push(config_mount());
    let stop_delay = if cache.spec.query_cache.enabled {
        STOP_DELAY_WITH_QUERIES
    } else {
        STOP_DELAY
    };
    let own_variables = vec![
        json!({"name": "NODE_NAME", "valueFrom": {"fieldRef": {"fieldPath": "spec.nodeName"}}}),
        resource_variable("DATACACHE_MEMORY_LIMIT_BYTES", "limits.memory"),
        resource_variable("DATACACHE_MEMORY_REQUEST_BYTES", "requests.memory"),
        resource_variable("DATACACHE_STORAGE_LIMIT_BYTES", "limits.ephemeral-storage"),
        json!({"name": MEMBERS_FILE_VARIABLE, "value": format!("/etc/datacache/{MEMBERS_KEY}")}),
    ];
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
            stop_delay,
        ],
        "env": variables(cache, own_variables),
        "ports": [
            {"name": "s3", "containerPort": S3_PORT, "protocol": "TCP"},
            {"name": "admin", "containerPort": ADMIN_PORT, "protocol": "TCP"},
        ],
        "startupProbe": probe("/healthz", 1, 120),
        // This fails within the stop delay, for a Service that goes on using terminating pods.
        "readinessProbe": probe("/readyz", 1, 3),
        "livenessProbe": probe("/healthz", 10, 6),
        "resources": resources(cache),
        "securityContext": security::of_container(cache),
        "terminationMessagePolicy": "FallbackToLogsOnError",
        "volumeMounts": volume_mounts,
    })
}

/// Returns the query container, which has the agent's image, configuration, token and restrictions.
pub fn query_container(cache: &DataCache, agent: &Value) -> Value {
    let limit = cache.spec.query_cache.memory_limit_bytes();
    let mut container = agent.clone();
    container["name"] = json!("query");
    container["command"] = json!(["/usr/local/bin/datacache-query"]);
    let own_variables = [
        (
            query_variables::POSTGRES_LISTEN,
            format!("[::]:{POSTGRES_PORT}"),
        ),
        (query_variables::SPILL_DIR, SPILL_PATH.into()),
        (query_variables::SUPERVISE, limit.to_string()),
    ];
    let own_variables = own_variables.map(|(name, value)| json!({"name": name, "value": value}));
    container["env"] = variables(cache, own_variables.into());
    container["volumeMounts"] =
        json!([config_mount(), {"name": SPILL_VOLUME, "mountPath": SPILL_PATH}]);
    container["args"] = json!([
        format!("--config=/etc/datacache/{MANIFEST_KEY}"),
        format!("--watch-secret={}", cache.config_secret()),
        format!("--agent={}://127.0.0.1:{S3_PORT}", scheme(cache)),
        format!("--listen=[::]:{QUERY_PORT}"),
        STOP_DELAY,
    ]);
    container["ports"] = json!([
        {"name": "query", "containerPort": QUERY_PORT, "protocol": "TCP"},
        {"name": "postgres", "containerPort": POSTGRES_PORT, "protocol": "TCP"},
    ]);
    container["resources"] = json!({
        "requests": {"cpu": "100m", "memory": mebibytes(limit / 2)},
        "limits": {"memory": mebibytes(limit)},
    });
    // A pod's storage limit is the sum of its containers', and what is spilled counts against it.
    if cache.spec.agent.resources.limits.contains_key(STORAGE) {
        let spill = cache.spec.query_cache.spill_bytes();
        let resources = &mut container["resources"];
        resources["limits"][STORAGE] = mebibytes(spill.saturating_add(STORAGE_MARGIN_BYTES));
        resources["requests"][STORAGE] = json!("0");
    }
    for probe in ["startupProbe", "livenessProbe"] {
        container[probe]["httpGet"]["port"] = json!("query");
    }
    // However busy this container is, it must not take the S3 port out of the Service.
    container
        .as_object_mut()
        .expect("the container was built as an object")
        .remove("readinessProbe");
    container
}

/// Returns a container that makes or removes the agent's directories, and is named after its
/// `command`. A fresh hostPath belongs to root, so it runs as root, and never from the DataCache's
/// image.
pub fn disks_container(
    command: &str,
    flags: &[&str],
    mounts: &[Mount],
    options: &Options,
) -> Value {
    let mut arguments: Vec<_> = flags.iter().map(ToString::to_string).collect();
    arguments.push("--".into());
    let mut volume_mounts = Vec::new();
    for (index, mount) in mounts.iter().enumerate() {
        let root = format!("/disks/{index}");
        volume_mounts.push(json!({"name": format!("disk-{index}"), "mountPath": root}));
        arguments.push(root);
        arguments.push(unexpanded(&mount.below.to_string_lossy()));
    }
    json!({
        "name": command,
        "image": options.image,
        "imagePullPolicy": options.image_pull_policy,
        "command": ["/usr/local/bin/datacache-operator", command],
        "args": arguments,
        "resources": {
            "requests": {"cpu": "100m", "memory": "64Mi"},
            "limits": {"cpu": "100m", "memory": "64Mi"},
        },
        "securityContext": {
            "runAsUser": 0,
            "runAsNonRoot": false,
            "allowPrivilegeEscalation": false,
            "readOnlyRootFilesystem": true,
            "capabilities": {"drop": ["ALL"], "add": ["CHOWN", "DAC_OVERRIDE"]},
        },
        "volumeMounts": volume_mounts,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pod_with_a_storage_limit_has_room_for_what_queries_spill() {
        let limit_of_query = |limits: Value| {
            let spec = json!({
                "origin": {},
                "clients": [],
                "agent": {"resources": {"limits": limits}},
                "queryCache": {"spillLimit": "1Gi"},
            });
            let cache = DataCache::new("analytics", serde_json::from_value(spec).unwrap());
            query_container(&cache, &json!({}))["resources"]["limits"][STORAGE].clone()
        };
        assert_eq!(limit_of_query(json!({})), Value::Null);
        assert_eq!(limit_of_query(json!({STORAGE: "20Gi"})), "1536Mi");
    }
}
