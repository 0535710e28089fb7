//! Decides what a pod gets from the cache that its label names. It touches nothing.
//!
//! Invariant: the pod keeps all that it came with, and a second pass adds nothing.

use datacache_crds::identity::AUDIENCE;
use serde_json::{Value, json};

use crate::workload::{ENDPOINT_URL, REGION};

/// This is the most that a preference can weigh.
const WEIGHT: u8 = 100;
/// A list with more containers than this gets variables only in that many.
const MAX_CONTAINERS: usize = 256;

const STS_ENDPOINT_URL: &str = "AWS_ENDPOINT_URL_STS";
const ROLE: &str = "AWS_ROLE_ARN";
const TOKEN_FILE: &str = "AWS_WEB_IDENTITY_TOKEN_FILE";
const TOKEN_VOLUME: &str = "datacache-token";
const TOKEN_DIRECTORY: &str = "/var/run/secrets/datacache.dev";

/// What a cache gives to its pods.
pub struct Offer {
    pub endpoint: String,
    pub region: String,
    /// The client that the pod's ServiceAccount may be, if there is one.
    pub client: Option<String>,
    /// The pod spec in the agents' DaemonSet. Unlike the DataCache's own fields, the API server has
    /// found its selector valid, so it cannot get a pod refused.
    pub agents: Value,
}

/// Returns the JSON Patch operations for a pod.
pub fn operations(pod: &Value, offer: &Offer) -> Vec<Value> {
    let spec = &pod["spec"];
    let mut operations = Vec::new();
    let mut needs_token = false;
    for list in ["initContainers", "containers"] {
        for (index, container) in entries(&spec[list]).iter().enumerate().take(MAX_CONTAINERS) {
            let own = entries(&container["env"]);
            let mut variables = vec![
                (ENDPOINT_URL, offer.endpoint.clone()),
                (REGION, offer.region.clone()),
            ];
            if let Some(client) = &offer.client
                && takes_identity(container)
            {
                needs_token = true;
                variables.extend([
                    (STS_ENDPOINT_URL, offer.endpoint.clone()),
                    (ROLE, format!("arn:aws:iam::000000000000:role/{client}")),
                    (TOKEN_FILE, format!("{TOKEN_DIRECTORY}/token")),
                ]);
                let mount =
                    json!({"name": TOKEN_VOLUME, "mountPath": TOKEN_DIRECTORY, "readOnly": true});
                let mounts = [entries(&container["volumeMounts"]), &[mount]].concat();
                operations.push(set(
                    &format!("/spec/{list}/{index}/volumeMounts"),
                    json!(mounts),
                ));
            }
            let mut env = Vec::new();
            for (name, value) in variables {
                if own.iter().all(|variable| variable["name"] != name) {
                    env.push(json!({"name": name, "value": value}));
                }
            }
            if !env.is_empty() {
                // The container's own come last, so that they can refer to these.
                env.extend_from_slice(own);
                operations.push(set(&format!("/spec/{list}/{index}/env"), json!(env)));
            }
        }
    }

    let volumes = entries(&spec["volumes"]);
    if needs_token && volumes.iter().all(|volume| volume["name"] != TOKEN_VOLUME) {
        let token = json!({"audience": AUDIENCE, "expirationSeconds": 3600, "path": "token"});
        let volume = json!({"name": TOKEN_VOLUME, "projected": {"sources": [{"serviceAccountToken": token}]}});
        operations.push(set("/spec/volumes", json!([volumes, &[volume]].concat())));
    }

    let field = "preferredDuringSchedulingIgnoredDuringExecution";
    let own = entries(&spec["affinity"]["nodeAffinity"][field]);
    let mut added = preferences(&offer.agents);
    added.retain(|preference| !own.contains(preference));
    if !added.is_empty() {
        let mut affinity = spec["affinity"].clone();
        affinity["nodeAffinity"][field] = json!([own, &added].concat());
        operations.push(set("/spec/affinity", affinity));
    }
    operations
}

/// A container that has a role of its own, as IRSA gives one, keeps that with its own token.
fn takes_identity(container: &Value) -> bool {
    let has = |list: &str, field: &str, value: &str| {
        entries(&container[list])
            .iter()
            .any(|it| it[field] == value)
    };
    !has("env", "name", ROLE)
        && !has("env", "name", TOKEN_FILE)
        && !has("volumeMounts", "mountPath", TOKEN_DIRECTORY)
}

fn entries(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

fn set(path: &str, value: Value) -> Value {
    json!({"op": "add", "path": path, "value": value})
}

/// Turns what the agents require of a node into preferences. A group on every node gives none.
fn preferences(agents: &Value) -> Vec<Value> {
    let affinity = &agents["affinity"]["nodeAffinity"];
    let required = &affinity["requiredDuringSchedulingIgnoredDuringExecution"];
    let selector = agents["nodeSelector"].as_object();
    let mut terms = entries(&required["nodeSelectorTerms"]).to_vec();
    if terms.is_empty() && selector.is_some_and(|labels| !labels.is_empty()) {
        terms.push(json!({}));
    }
    let mut preferences = Vec::new();
    for mut term in terms {
        let mut expressions = entries(&term["matchExpressions"]).to_vec();
        for (key, value) in selector.into_iter().flatten() {
            expressions.push(json!({"key": key, "operator": "In", "values": [value]}));
        }
        if !expressions.is_empty() {
            term["matchExpressions"] = json!(expressions);
        }
        preferences.push(json!({"weight": WEIGHT, "preference": term}));
    }
    preferences
}

#[cfg(test)]
mod tests {
    use super::*;

    fn patched(pod: Value, agent: &Value) -> Value {
        patched_as(pod, agent, None)
    }

    fn patched_as(mut pod: Value, agent: &Value, client: Option<&str>) -> Value {
        let offer = Offer {
            client: client.map(Into::into),
            endpoint: "http://c".into(),
            region: "us-east-1".into(),
            agents: agent.clone(),
        };
        for operation in operations(&pod.clone(), &offer) {
            let (parent, field) = operation["path"]
                .as_str()
                .unwrap()
                .rsplit_once('/')
                .unwrap();
            pod.pointer_mut(parent).unwrap()[field] = operation["value"].clone();
        }
        pod
    }

    #[test]
    fn a_pod_keeps_what_it_has_and_gets_the_rest_once() {
        let zone = json!({"key": "zone", "operator": "Exists"});
        let terms = json!({"nodeSelectorTerms": [{"matchExpressions": [zone]}]});
        let affinity =
            json!({"nodeAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": terms}});
        let agent = json!({"nodeSelector": {"pool": "a"}, "affinity": affinity});
        let own = json!({"name": "AWS_REGION", "value": "mine"});
        let spec = json!({"containers": [{"env": [own]}, {}], "affinity": {"podAffinity": {}}});
        let pod = patched(json!({"spec": spec}), &agent);

        let endpoint = json!({"name": "AWS_ENDPOINT_URL", "value": "http://c"});
        let region = json!({"name": "AWS_REGION", "value": "us-east-1"});
        let pool = json!({"key": "pool", "operator": "In", "values": ["a"]});
        let preferred = json!([{"weight": 100, "preference": {"matchExpressions": [zone, pool]}}]);
        let expected = json!({
            "containers": [{"env": [endpoint, own]}, {"env": [endpoint, region]}],
            "affinity": {
                "podAffinity": {},
                "nodeAffinity": {"preferredDuringSchedulingIgnoredDuringExecution": preferred},
            },
        });
        assert_eq!(pod["spec"], expected);
        assert_eq!(patched(pod.clone(), &agent), pod);
    }

    #[test]
    fn a_listed_pod_gets_one_token_and_a_container_with_a_role_keeps_its_own() {
        let own = json!({"env": [{"name": ROLE, "value": "mine"}]});
        let pod = json!({"spec": {"containers": [{}, own]}});
        let pod = patched_as(pod, &json!({}), Some("trino"));
        let [first, second] = [0, 1].map(|index| pod["spec"]["containers"][index].to_string());
        assert!(first.contains("role/trino") && first.contains(TOKEN_VOLUME));
        assert!(second.contains("mine") && !second.contains(TOKEN_DIRECTORY));
        assert_eq!(entries(&pod["spec"]["volumes"]).len(), 1);
        assert_eq!(patched_as(pod.clone(), &json!({}), Some("trino")), pod);
    }

    #[test]
    fn a_group_on_every_node_adds_no_affinity() {
        let pod = patched(json!({"spec": {"containers": [{}]}}), &json!({}));
        assert!(pod["spec"]["affinity"].is_null());
    }
}
