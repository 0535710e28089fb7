//! Decides which objects a DataCache should have. It takes facts and returns a plan, and touches
//! nothing.
//!
//! Invariant: the same spec and Secrets give the same objects, so a settled cluster sees no writes.

use std::{collections::BTreeMap, net::IpAddr, slice};

use datacache_crds::{
    ACCESS_KEY_ID, Client, DataCache, MANIFEST_KEY, MEMBERS_KEY, Manifest, Member,
    OVERRIDES_ANNOTATION, PEERS_KEY, REVISION_ANNOTATION, SECRET_ACCESS_KEY, SecretData, TOKEN_KEY,
    identity::{ISSUER_KEY, SESSION_KEY, TOKEN_KEYS_KEY},
    parse_peers, render_members, render_peers,
};
use k8s_openapi::{
    ByteString,
    api::{
        apps::v1::DaemonSet,
        core::v1::{Secret, Service, ServiceAccount},
        discovery::v1::EndpointSlice,
        rbac::v1::{Role, RoleBinding},
    },
};
use kube::{
    Resource, ResourceExt,
    api::{ApiResource, ObjectMeta},
};
use serde_json::{Value, json};

use crate::{
    disks::{self, Mount},
    members::{self, AgentPod},
    notice::Notice,
    options::Options,
    routing::Routing,
    secrets::secret_data,
    workload::{self, CACHE_LABEL, ENDPOINT_URL, REGION, Roll, bucket_names},
};

/// The operator's name as a field manager, in labels and in events.
pub const MANAGER: &str = "datacache-operator";
const MANAGED_BY: &str = "app.kubernetes.io/managed-by";

/// What a plan depends on, besides the spec and the operator's flags.
pub struct Facts {
    /// The Secrets that the cache names or owns, by name.
    pub secrets: BTreeMap<String, Secret>,
    /// The issuer of ServiceAccounts' tokens and its keys, if they are needed and could be read.
    pub issuer: Option<(String, String)>,
    /// For each node, the index of the first entry of `nodeOverrides` that selects it.
    pub overrides: BTreeMap<String, usize>,
    /// The zone of each node that has one.
    pub zones: BTreeMap<String, String>,
    /// The cluster IPs of the cache's Service, once there is one.
    pub service_addresses: Vec<IpAddr>,
    pub routing: Routing,
    pub roll: Roll,
    /// Whether the cluster gives a user to each pod of this namespace that names none.
    pub assigns_users: bool,
    pub pods: Vec<AgentPod>,
    /// How many nodes the DaemonSet wants a pod on, if it has counted them.
    pub desired_pods: Option<usize>,
    /// Members that have been without a pod for too long.
    pub overdue: Vec<String>,
    pub now_unix_millis: u64,
    /// Gives this many random bytes, in hex.
    pub random: fn(usize) -> String,
}

impl Facts {
    fn entry(&self, secret: &str, key: &str) -> Option<&[u8]> {
        let data = self.secrets.get(secret)?.data.as_ref()?;
        Some(&data.get(key)?.0)
    }

    /// Returns an entry of a Secret, or a new random value if it is missing or empty.
    fn entry_or_random(&self, secret: &str, key: &str, random_bytes: usize) -> Vec<u8> {
        match self.entry(secret, key) {
            Some(value) if !value.is_empty() => value.to_vec(),
            _ => (self.random)(random_bytes).into(),
        }
    }
}

/// One object as the operator applies it.
#[derive(Debug, PartialEq)]
pub struct DesiredObject {
    pub resource: ApiResource,
    pub name: String,
    pub object: Value,
}

/// The objects that a DataCache should have, and what the rest of the operator needs to know of
/// them.
pub struct Plan {
    /// The objects, in the order to apply them.
    pub objects: Vec<DesiredObject>,
    /// The EndpointSlices that give buckets their DNS names. The cache works without them, so a
    /// cluster may refuse them.
    pub bucket_names: Vec<DesiredObject>,
    /// The Secrets of clients that are gone.
    pub obsolete_secrets: Vec<String>,
    pub manifest: Manifest,
    pub members: Vec<Member>,
    /// The peers file with the members' zones and states.
    pub members_file: String,
    pub mounts: Vec<Mount>,
    pub admin_token: String,
}

/// Whether the operator may change this object. One that was orphaned keeps its labels, and is
/// taken back.
pub fn is_ours(cache: &DataCache, object: &ObjectMeta) -> bool {
    let mut owners = object.owner_references.iter().flatten();
    if let Some(owner) = owners.find(|owner| owner.controller == Some(true)) {
        return Some(&owner.uid) == cache.metadata.uid.as_ref();
    }
    let label = |name| object.labels.as_ref()?.get(name).map(String::as_str);
    label(MANAGED_BY) == Some(MANAGER) && label(CACHE_LABEL) == Some(cache.name())
}

/// Returns the label selector of the objects that the operator made for a cache.
pub fn owned_selector(cache: &DataCache) -> String {
    format!("{MANAGED_BY}={MANAGER},{CACHE_LABEL}={}", cache.name())
}

/// Gives an object its kind, its name, and the marks of the cache that owns it.
pub fn desired<K: Resource<DynamicType = ()>>(
    cache: &DataCache,
    name: String,
    mut object: Value,
) -> DesiredObject {
    let resource = ApiResource::erase::<K>(&());
    let owner = json!({
        "apiVersion": DataCache::api_version(&()),
        "kind": DataCache::kind(&()),
        "name": cache.name(),
        "uid": cache.uid(),
        "controller": true,
    });
    object["apiVersion"] = json!(resource.api_version);
    object["kind"] = json!(resource.kind);
    let metadata = &mut object["metadata"];
    metadata["name"] = json!(name);
    metadata["labels"][MANAGED_BY] = json!(MANAGER);
    metadata["labels"][CACHE_LABEL] = json!(cache.name());
    metadata["ownerReferences"] = json!([owner]);
    DesiredObject {
        resource,
        name,
        object,
    }
}

fn secret(cache: &DataCache, name: String, data: &SecretData) -> DesiredObject {
    let data: BTreeMap<_, _> = data
        .iter()
        .map(|(key, value)| (key, ByteString(value.clone())))
        .collect();
    desired::<Secret>(cache, name, json!({"data": data}))
}

/// Plans a DataCache. After an error nothing is applied, so the agents go on with the last good
/// spec.
pub fn plan(cache: &DataCache, facts: &Facts, options: &Options) -> Result<Plan, Notice> {
    cache
        .validate()
        .map_err(|invalid| Notice::new("InvalidSpec", invalid))?;
    let mounts = disks::mounts(cache, &options.allowed_host_paths)
        .map_err(|why| Notice::new("HostPathNotAllowed", why))?;
    let mut objects = Vec::new();

    let named = cache.secret_names();
    let mut secrets = BTreeMap::new();
    for name in &named {
        if let Some(secret) = facts.secrets.get(name) {
            secrets.insert(name.clone(), secret_data(secret));
        }
    }
    for client in &cache.spec.clients {
        // Pods that use keys which the operator has made go on while others move to identities.
        let wants_keys = client.service_accounts.is_empty()
            || facts.secrets.contains_key(&cache.client_secret(client));
        if client.secret.is_none()
            && !client.anonymous
            && wants_keys
            && let Some(data) = client_secret_data(cache, client, facts)
        {
            let name = cache.client_secret(client);
            objects.push(secret(cache, name.clone(), &data));
            secrets.insert(name, data);
        }
    }

    let config = cache.config_secret();
    let token = facts.entry_or_random(&config, TOKEN_KEY, 32);
    let manifest = render(cache, secrets, &token, facts);
    let admin_token = String::from_utf8_lossy(&token).trim().to_owned();
    let peers_file = facts.entry(&config, PEERS_KEY).unwrap_or_default();
    let known = parse_peers(peers_file).unwrap_or_default();
    let desired_pods = facts.desired_pods.unwrap_or(usize::MAX);
    let members = members::members(&known, &facts.pods, desired_pods, &facts.overdue);
    let members_file = render_members(&members::describe(&members, &facts.pods, &facts.zones));
    let files = SecretData::from([
        (TOKEN_KEY.into(), token),
        (MANIFEST_KEY.into(), manifest.to_yaml().into()),
        (PEERS_KEY.into(), render_peers(&members).into()),
        (MEMBERS_KEY.into(), members_file.clone().into()),
    ]);
    objects.push(secret(cache, config.clone(), &files));

    let account = workload::account(cache);
    let name = cache.name().to_owned();
    if cache.spec.agent.service_account_name.is_none() {
        objects.push(desired::<ServiceAccount>(cache, account.clone(), json!({})));
    }
    let pod = workload::agent_pod(cache, &mounts, options, facts.assigns_users);
    let daemon_set = workload::daemon_set(cache, pod, facts.roll);
    objects.extend([
        desired::<Role>(cache, account.clone(), workload::role(cache)),
        desired::<RoleBinding>(cache, account, workload::role_binding(cache)),
        desired::<Service>(cache, name.clone(), workload::service(cache, facts.routing)),
        desired::<DaemonSet>(cache, name, daemon_set),
    ]);

    let bucket_names = bucket_names::slices(cache, &facts.service_addresses)
        .into_iter()
        .map(|(name, slice)| desired::<EndpointSlice>(cache, name, slice))
        .collect();

    let mut obsolete_secrets = Vec::new();
    for (name, secret) in &facts.secrets {
        if is_ours(cache, &secret.metadata) && *name != config && !named.contains(name) {
            obsolete_secrets.push(name.clone());
        }
    }
    Ok(Plan {
        objects,
        bucket_names,
        obsolete_secrets,
        manifest,
        members,
        members_file,
        mounts,
        admin_token,
    })
}

/// Returns the entries of a Secret that the operator makes for a client. Keys that it has stay. A
/// new Secret waits until its endpoint is known, because a pod reads it only once.
fn client_secret_data(cache: &DataCache, client: &Client, facts: &Facts) -> Option<SecretData> {
    let name = &cache.client_secret(client);
    let address = facts.service_addresses.first().copied();
    let endpoint = match bucket_names::endpoint_for(cache, slice::from_ref(client), address) {
        Some(endpoint) => endpoint.into_bytes(),
        None => facts.entry(name, ENDPOINT_URL)?.to_vec(),
    };
    let key_id = facts.entry_or_random(name, ACCESS_KEY_ID, 10);
    let secret_key = facts.entry_or_random(name, SECRET_ACCESS_KEY, 20);
    Some(SecretData::from([
        (ACCESS_KEY_ID.into(), key_id),
        (SECRET_ACCESS_KEY.into(), secret_key),
        (ENDPOINT_URL.into(), endpoint),
        (REGION.into(), cache.spec.origin.region.clone().into()),
    ]))
}

/// Returns what the agents know pods by. Each entry keeps its last value unless there is a new one.
fn identity_entries(cache: &DataCache, facts: &Facts, previous: Option<&Manifest>) -> SecretData {
    if !cache.admits_pods() {
        return SecretData::new();
    }
    let own = previous.and_then(|manifest| manifest.secrets.get(&cache.config_secret()));
    let mut entries = own.cloned().unwrap_or_default();
    entries.remove(TOKEN_KEY);
    entries
        .entry(SESSION_KEY.into())
        .or_insert_with(|| (facts.random)(32).into());
    if let Some((name, keys)) = facts.issuer.clone() {
        entries.insert(ISSUER_KEY.into(), name.into());
        entries.insert(TOKEN_KEYS_KEY.into(), keys.into());
    }
    entries
}

/// Renders the agents' manifest. Its revision rises when anything else in it changes. The clock
/// keeps it rising even after the rendered Secret has been deleted.
fn render(
    cache: &DataCache,
    secrets: BTreeMap<String, SecretData>,
    token: &[u8],
    facts: &Facts,
) -> Manifest {
    let previous = facts.entry(&cache.config_secret(), MANIFEST_KEY);
    let previous_manifest = previous.and_then(|file| Manifest::parse(file).ok());
    let identity = identity_entries(cache, facts, previous_manifest.as_ref());
    let with_revision = |revision: u64| {
        let mut copy = DataCache::new(cache.name(), cache.spec.clone());
        copy.metadata.namespace = cache.namespace();
        copy.annotations_mut()
            .insert(REVISION_ANNOTATION.into(), revision.to_string());
        if !cache.spec.node_overrides.is_empty() {
            copy.annotations_mut().insert(
                OVERRIDES_ANNOTATION.into(),
                json!(facts.overrides).to_string(),
            );
        }
        let mut manifest = Manifest {
            cache: copy,
            secrets: secrets.clone(),
        };
        manifest.drop_unused_entries();
        let own = manifest.secrets.entry(cache.config_secret()).or_default();
        own.insert(TOKEN_KEY.into(), token.into());
        own.extend(identity.clone());
        manifest
    };
    let revision = previous_manifest
        .as_ref()
        .and_then(Manifest::revision)
        .unwrap_or(0);
    let unchanged = with_revision(revision);
    if previous == Some(unchanged.to_yaml().as_bytes()) {
        unchanged
    } else {
        with_revision(facts.now_unix_millis.max(revision.saturating_add(1)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cache(mut spec: Value) -> DataCache {
        if spec["clients"].is_null() {
            spec["clients"] = json!([{"name": "engines"}]);
        }
        let mut cache = DataCache::new("analytics", serde_json::from_value(spec).unwrap());
        cache.metadata.namespace = Some("lake".into());
        cache.metadata.uid = Some("uid".into());
        cache
    }

    /// Plans on top of what `before` has applied.
    fn plan_after(before: Option<&Plan>, cache: &DataCache) -> Result<Plan, Notice> {
        let applied = before
            .iter()
            .flat_map(|plan| &plan.objects)
            .filter(|object| object.resource.kind == "Secret");
        let secrets = applied
            .map(|secret| {
                (
                    secret.name.clone(),
                    serde_json::from_value(secret.object.clone()).unwrap(),
                )
            })
            .collect();
        let options = Options {
            allowed_host_paths: vec!["/var/lib/datacache".into(), "/mnt".into()],
            ..Default::default()
        };
        plan(
            cache,
            &Facts {
                secrets,
                zones: BTreeMap::new(),
                service_addresses: Vec::from_iter(before.map(|_| [10, 0, 0, 1].into())),
                routing: Routing::PreferSameNode,
                roll: Roll::AfterTheOld { lost: 0 },
                assigns_users: false,
                pods: Vec::new(),
                desired_pods: None,
                overdue: Vec::new(),
                overrides: [("large".into(), 0)].into(),
                issuer: None,
                now_unix_millis: 1000,
                random: crate::random::random_hex,
            },
            &options,
        )
    }

    fn pod(plan: &Plan) -> &Value {
        &plan.objects.last().unwrap().object["spec"]["template"]["spec"]
    }

    #[test]
    fn a_settled_cache_plans_no_change() {
        let first = plan_after(None, &cache(json!({}))).unwrap();
        let second = plan_after(Some(&first), &cache(json!({}))).unwrap();
        assert_eq!(
            (&second.objects, second.obsolete_secrets.len()),
            (&first.objects, 0)
        );
    }

    #[test]
    fn a_change_of_clients_reaches_the_agents_without_new_pods() {
        let first = plan_after(None, &cache(json!({}))).unwrap();
        let second =
            plan_after(Some(&first), &cache(json!({"clients": [{"name": "etl"}]}))).unwrap();
        assert!(second.manifest.revision() > first.manifest.revision());
        assert_eq!(
            (pod(&second), &second.admin_token),
            (pod(&first), &first.admin_token)
        );
        assert_eq!(second.obsolete_secrets, ["analytics-engines"]);
    }

    #[test]
    fn a_secret_waits_for_its_endpoint_and_an_anonymous_client_has_none() {
        let cache = cache(json!({"clients": [
            {"name": "all", "read": ["s3://"]},
            {"name": "public", "anonymous": true, "read": ["s3://open/"]},
        ]}));
        let first = plan_after(None, &cache).unwrap();
        assert!(first.manifest.secrets.len() == 1 && first.bucket_names.is_empty());
        let second = plan_after(Some(&first), &cache).unwrap();
        assert_eq!(
            Vec::from_iter(second.manifest.secrets.keys()),
            ["analytics-all", "analytics.config"]
        );
        let secret: Secret = serde_json::from_value(second.objects[0].object.clone()).unwrap();
        assert_eq!(secret_data(&secret)[ENDPOINT_URL], b"http://10.0.0.1:9000");
        let slice = &second.bucket_names[0].object;
        assert_eq!(slice["endpoints"][0]["hostname"], "open");
    }

    #[test]
    fn the_specs_variables_never_reach_the_container_that_runs_as_root() {
        let variable = json!({"name": "LD_PRELOAD", "value": "/disks/0/a.so"});
        let spec = json!({"agent": {"env": [variable]}, "queryCache": {"enabled": true}});
        let plan = plan_after(None, &cache(spec)).unwrap();
        for container in pod(&plan)["containers"].as_array().unwrap() {
            assert_eq!(container["env"].as_array().unwrap().last(), Some(&variable));
        }
        assert_eq!(pod(&plan)["initContainers"][0]["name"], "prepare-disks");
        assert!(pod(&plan)["initContainers"][0]["env"].is_null());
    }

    #[test]
    fn only_an_allowed_path_is_ever_a_host_path() {
        let with_disk = |path| {
            plan_after(
                None,
                &cache(json!({"blockCache": {"disks": [{"path": path}]}})),
            )
        };
        let plan = with_disk("/mnt//nvme/").unwrap();
        assert_eq!(pod(&plan)["volumes"][0]["hostPath"]["path"], "/mnt");
        assert_eq!(
            pod(&plan)["containers"][0]["volumeMounts"][0]["subPath"],
            "nvme/lake_analytics"
        );
        for (path, reason) in [
            ("/etc", "HostPathNotAllowed"),
            ("/mnt2", "HostPathNotAllowed"),
            ("/mnt/../etc", "InvalidSpec"),
        ] {
            assert_eq!(with_disk(path).err().unwrap().reason, reason, "{path}");
        }
        let memory_only =
            plan_after(None, &cache(json!({"blockCache": {"enabled": false}}))).unwrap();
        assert!(
            !pod(&memory_only).to_string().contains("hostPath")
                && pod(&memory_only)["initContainers"].is_null()
        );
    }

    #[test]
    fn memory_follows_the_page_cache() {
        for (spec, request, limit) in [
            (json!({}), Some("1024Mi"), "2048Mi"),
            (
                json!({"pageCache": {"size": "1Gi"}}),
                Some("1024Mi"),
                "2048Mi",
            ),
            (
                json!({"pageCache": {"size": "8Gi"}}),
                Some("8192Mi"),
                "16384Mi",
            ),
            (
                json!({"agent": {"resources": {"limits": {"memory": "200Mi"}}}}),
                None,
                "200Mi",
            ),
            (
                json!({"agent": {"resources": {"requests": {"memory": "4Gi"}}}}),
                Some("4Gi"),
                "4096Mi",
            ),
        ] {
            let resources =
                pod(&plan_after(None, &cache(spec)).unwrap())["containers"][0]["resources"].clone();
            assert_eq!(
                [
                    &resources["requests"]["memory"],
                    &resources["limits"]["memory"]
                ],
                [&json!(request), &json!(limit)]
            );
        }
    }

    #[test]
    fn an_override_reaches_its_nodes_and_raises_the_limit_for_all() {
        let spec =
            json!({"nodeOverrides": [{"nodeSelector": {"ram": "large"}, "pageCacheSize": "10Gi"}]});
        let plan = plan_after(None, &cache(spec)).unwrap();
        assert!(
            plan.manifest.node_override("large").is_some()
                && plan.manifest.node_override("small").is_none()
        );
        let resources = &pod(&plan)["containers"][0]["resources"];
        assert_eq!(
            [
                &resources["requests"]["memory"],
                &resources["limits"]["memory"]
            ],
            ["1024Mi", "16384Mi"]
        );
    }
}
