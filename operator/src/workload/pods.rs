//! The specs of the agent pods, and of the pods that remove their files.

use datacache_crds::{DataCache, Disk, MANIFEST_KEY, MEMBERS_KEY, PEERS_KEY, volume_path};
use serde_json::{Value, json};

use super::{
    INIT_CONTAINER,
    containers::{SPILL_VOLUME, agent_container, disks_container, query_container},
    pod_account, security,
};
use crate::{
    disks::{Mount, Purpose},
    options::Options,
};

/// A node with DiskPressure admits only pods of this class and its like.
const CRITICAL: &str = "system-node-critical";

fn host_paths(mounts: &[Mount]) -> Vec<Value> {
    let volume = |(index, mount): (usize, &Mount)| {
        json!({
            "name": format!("disk-{index}"),
            "hostPath": {"path": mount.root, "type": "DirectoryOrCreate"},
        })
    };
    mounts.iter().enumerate().map(volume).collect()
}

/// Returns the source of a volume that goes with its pod.
fn ephemeral(disk: &Disk) -> Value {
    // As a number of bytes, since Kubernetes does not read every size that the spec allows.
    let bytes = disk.volume_size().map(|size| size.of(0).to_string());
    let Some(claim) = &disk.claim else {
        return json!({"emptyDir": without_unset(json!({"sizeLimit": bytes}))});
    };
    let spec = without_unset(json!({
        "accessModes": ["ReadWriteOnce"],
        "storageClassName": claim.storage_class_name,
        "resources": {"requests": {"storage": bytes}},
    }));
    json!({"ephemeral": {"volumeClaimTemplate": {"spec": spec}}})
}

fn without_unset(mut object: Value) -> Value {
    let is_unset = |value: &Value| value.is_null() || *value == json!([]) || *value == json!({});
    if let Some(fields) = object.as_object_mut() {
        fields.retain(|_, value| !is_unset(value));
    }
    object
}

fn pull_secrets(options: &Options) -> Vec<Value> {
    options
        .image_pull_secrets
        .iter()
        .map(|name| json!({"name": name}))
        .collect()
}

/// Returns the spec of an agent pod. `assigns_users` says whether the cluster gives a user to a pod
/// that names none.
pub fn agent_pod(
    cache: &DataCache,
    mounts: &[Mount],
    options: &Options,
    assigns_users: bool,
) -> Value {
    let agent = &cache.spec.agent;
    let mut volumes = host_paths(mounts);
    let mut disk_mounts = Vec::new();
    for (volume, mount) in volumes.iter().zip(mounts) {
        let name = &volume["name"];
        disk_mounts.push(json!({"name": name, "mountPath": mount.path(), "subPath": mount.below}));
    }
    let block_cache = &cache.spec.block_cache;
    let own = block_cache
        .disks
        .iter()
        .filter(|disk| block_cache.enabled && disk.is_volume());
    for (number, disk) in own.enumerate() {
        let mut volume = ephemeral(disk);
        volume["name"] = json!(format!("volume-{number}"));
        disk_mounts.push(json!({"name": volume["name"], "mountPath": volume_path(number)}));
        volumes.push(volume);
    }
    let items = [MANIFEST_KEY, PEERS_KEY, MEMBERS_KEY].map(|key| json!({"key": key, "path": key}));
    let config = json!({"secretName": cache.config_secret(), "items": items});
    volumes.push(json!({"name": "config", "secret": config}));

    let mut containers = vec![agent_container(cache, disk_mounts, options)];
    if cache.spec.query_cache.enabled {
        containers.push(query_container(cache, &containers[0]));
        // It has no sizeLimit, as passing one would evict the agent too. The program has its own.
        volumes.push(json!({"name": SPILL_VOLUME, "emptyDir": {}}));
    }
    let mut init_containers = Vec::new();
    if !mounts.is_empty() {
        let owner = format!("--owner={}", security::user(cache));
        init_containers.push(disks_container(INIT_CONTAINER, &[&owner], mounts, options));
    }
    // A directory on the node must be given to its user beforehand.
    let is_user_assigned = assigns_users && mounts.is_empty();
    let priority_class = agent.priority_class_name.as_ref();
    without_unset(json!({
        "serviceAccountName": pod_account(cache),
        "nodeSelector": agent.node_selector,
        "tolerations": agent.tolerations,
        "affinity": agent.affinity,
        "priorityClassName": priority_class.or(options.agent_priority_class.as_ref()),
        "imagePullSecrets": pull_secrets(options),
        "enableServiceLinks": false,
        // This is longer than the stop delay and the agent's own limits on finishing.
        "terminationGracePeriodSeconds": 70,
        "securityContext": security::of_pod(cache, is_user_assigned),
        "initContainers": init_containers,
        "containers": containers,
        "volumes": volumes,
    }))
}

/// Returns the spec of a pod that removes a cache's directories from a node. It bypasses the
/// scheduler and requests nothing, so that it also runs on a node that is cordoned, tainted or
/// full.
pub fn sweep_pod(
    node: &str,
    has_disk_pressure: bool,
    purpose: Purpose,
    mounts: &[Mount],
    options: &Options,
) -> Value {
    let flags: &[_] = match purpose {
        Purpose::Unused => &[],
        Purpose::MakeRoom => &["--make-room"],
    };
    let mut container = disks_container("sweep-disks", flags, mounts, options);
    container["resources"] = json!({
        "requests": {"cpu": "0", "memory": "0"},
        "limits": {"cpu": "500m", "memory": "64Mi"},
    });
    without_unset(json!({
        "nodeName": node,
        "restartPolicy": "Never",
        "tolerations": [{"operator": "Exists"}],
        "priorityClassName": has_disk_pressure.then_some(CRITICAL),
        "automountServiceAccountToken": false,
        "enableServiceLinks": false,
        "terminationGracePeriodSeconds": 1,
        "imagePullSecrets": pull_secrets(options),
        "securityContext": {"seccompProfile": {"type": "RuntimeDefault"}},
        "containers": [container],
        "volumes": host_paths(mounts),
    }))
}
