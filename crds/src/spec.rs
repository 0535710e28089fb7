//! The DataCache resource. Doc comments here become the descriptions in the CRD, so they speak to users.
//!
//! Each CEL rule has a twin in `validate`, which is what applies where there is no API server.

use std::collections::BTreeMap;

use k8s_openapi::{
    api::core::v1::{Affinity, Toleration},
    apimachinery::pkg::api::resource::Quantity,
};
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{DataCacheStatus, Location, Period, Size, validate::allowed};

/// A cache between query engines and S3: one agent on every selected node, behind one S3 endpoint.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "datacache.dev",
    version = "v1alpha1",
    kind = "DataCache",
    namespaced,
    status = "DataCacheStatus",
    shortname = "dcache",
    derive = "PartialEq",
    doc = "A cache between query engines and S3: one agent on every selected node, behind one S3 endpoint.",
    validation = Rule::new("self.metadata.name.matches('^[a-z]([-a-z0-9]{0,61}[a-z0-9])?$')")
        .message(format!("metadata.name {}", allowed::NAME).as_str()),
    printcolumn(name = "Ready", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].status"),
    printcolumn(name = "Reason", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].reason"),
    printcolumn(name = "Agents", type_ = "integer", json_path = ".status.agents.ready"),
    printcolumn(name = "Desired", type_ = "integer", json_path = ".status.agents.desired"),
    printcolumn(name = "Hit%", type_ = "number", json_path = ".status.usage.hitPercent"),
    printcolumn(name = "Endpoint", type_ = "string", json_path = ".status.endpoint"),
    printcolumn(name = "Used", type_ = "integer", json_path = ".status.usage.usedBytes", priority = 1),
    printcolumn(name = "Capacity", type_ = "integer", json_path = ".status.usage.capacityBytes", priority = 1),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp")
)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct DataCacheSpec {
    /// When false, every request passes through to the origin. Signatures and grants are still checked.
    #[serde(default = "yes")]
    pub enabled: bool,
    #[serde(default)]
    pub origin: Origin,
    /// Who may use the endpoint, and for what.
    #[schemars(length(min = 1, max = 64), extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["name"]))]
    pub clients: Vec<Client>,
    #[serde(default)]
    pub page_cache: PageCache,
    #[serde(default)]
    pub block_cache: BlockCache,
    #[serde(default)]
    pub consistency: Consistency,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tls: Option<Tls>,
    #[serde(default)]
    pub agent: Agent,
}

fn yes() -> bool {
    true
}

/// The S3 service that holds the data.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
pub struct Origin {
    /// The URL of an S3-compatible service, such as http://s3.storage:8333. Omit it for AWS S3.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 300), extend("x-kubernetes-validations" = [{
        "rule": "self.matches('^https?://[^/?#@ ]+/?$')", "message": allowed::ENDPOINT,
    }]))]
    pub endpoint: Option<String>,
    /// The region that requests to the origin are signed for. A bucket in another region is found and remembered.
    #[schemars(length(max = 63), extend("x-kubernetes-validations" = [{
        "rule": "self.matches('^[A-Za-z0-9_-]+$')", "message": allowed::REGION,
    }]))]
    pub region: String,
    /// A Secret with the AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY for the origin, and AWS_SESSION_TOKEN if they are
    /// temporary. Omit it to use the AWS SDK's chain, which includes IRSA and Pod Identity.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(transform = secret_name)]
    pub credentials_secret: Option<String>,
    /// A Secret whose ca.crt holds the authorities to trust for an HTTPS origin, in place of the system's.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(transform = secret_name)]
    pub ca_secret: Option<String>,
    /// When true, the origin's account agrees to pay for requests to requester-pays buckets.
    pub requester_pays: bool,
}

impl Default for Origin {
    fn default() -> Self {
        Self {
            endpoint: None,
            region: "us-east-1".into(),
            credentials_secret: None,
            ca_secret: None,
            requester_pays: false,
        }
    }
}

fn secret_name(schema: &mut schemars::Schema) {
    let rules = serde_json::json!([{
        "rule": "self.matches('^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$')", "message": allowed::SECRET,
    }]);
    schema.insert("maxLength".into(), 253.into());
    schema.insert("x-kubernetes-validations".into(), rules);
}

/// One pair of keys, and what it may do.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Client {
    /// Names the client in logs and errors.
    #[schemars(length(max = 63), extend("x-kubernetes-validations" = [{
        "rule": "self.matches('^[a-z0-9]([-a-z0-9]*[a-z0-9])?$')", "message": allowed::CLIENT,
    }]))]
    pub name: String,
    /// A Secret with the client's AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY. Omit it, and the operator makes the
    /// Secret CACHE-CLIENT, which also holds AWS_ENDPOINT_URL and AWS_REGION.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(transform = secret_name)]
    pub secret: Option<String>,
    /// The client may get, head and list under these locations. s3:// is every bucket.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64))]
    pub read: Vec<Location>,
    /// The client may put, copy and delete under these locations.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64))]
    pub write: Vec<Location>,
    /// The client may also set ACLs where it may write, and create, delete and configure buckets that it may write to
    /// as a whole.
    #[serde(default)]
    pub manage_buckets: bool,
}

/// The memory tier, for footers and hot ranges.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
pub struct PageCache {
    /// When false, nothing is cached in memory.
    pub enabled: bool,
    /// The most that each agent keeps in memory: a quantity, or a percentage of the agent's memory limit.
    pub size: Size,
}

impl Default for PageCache {
    fn default() -> Self {
        Self { enabled: true, size: Size::literal("20%") }
    }
}

/// The disk tier.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
pub struct BlockCache {
    /// When false, nothing is cached on disk, and the pods mount no host path.
    pub enabled: bool,
    /// The unit in which objects are fetched and stored, from 64Ki to 16Mi. After a change, everything is fetched
    /// again.
    #[schemars(extend("x-kubernetes-validations" = [{
        "rule": "type(self) == int ? self >= 65536 && self <= 16777216 : isQuantity(self) && \
                 !quantity(self).isLessThan(quantity('64Ki')) && !quantity(self).isGreaterThan(quantity('16Mi'))",
        "message": allowed::BLOCK_SIZE,
    }]))]
    pub block_size: Size,
    /// The directories to use on each node. Changing a path restarts the agents.
    #[schemars(length(min = 1, max = 32), extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["path"]))]
    pub disks: Vec<Disk>,
    pub fill: Fill,
    /// When true, an agent empties its disks each time that it starts.
    pub clear_on_start: bool,
}

impl Default for BlockCache {
    fn default() -> Self {
        Self {
            enabled: true,
            block_size: Size::literal("1Mi"),
            disks: vec![Disk { path: "/var/lib/datacache".into(), size: whole_disk() }],
            fill: Fill::Async,
            clear_on_start: false,
        }
    }
}

/// A directory on each node. The agent keeps to a subdirectory of its own.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Disk {
    /// An absolute path on the node, under one of the operator's allowedHostPaths.
    #[schemars(length(max = 1024), extend("x-kubernetes-validations" = [{
        "rule": "self.startsWith('/')", "message": allowed::PATH,
    }]))]
    pub path: String,
    /// The most that the cache stores here: a quantity, or a percentage of the file system. Whatever the size, the agent
    /// leaves a fifth of the space that it could take free.
    #[serde(default = "whole_disk")]
    pub size: Size,
}

fn whole_disk() -> Size {
    Size::literal("100%")
}

/// When a missed block is written to disk. With Async a reply does not wait for the write. With Sync a reply ends only
/// when its blocks are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Fill {
    Async,
    Sync,
}

/// How soon changes that bypass an agent become visible through it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
pub struct Consistency {
    /// How long an agent trusts what the origin last said of an object. 0s asks the origin on every read.
    pub max_staleness: Period,
    /// How much longer than maxStaleness an agent serves what it has cached while the origin is down.
    pub stale_if_error: Period,
}

impl Default for Consistency {
    fn default() -> Self {
        Self { max_staleness: Period::literal("10s"), stale_if_error: Period::literal("0s") }
    }
}

/// Serves HTTPS on every port. Omit it for plain HTTP.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Tls {
    /// A Secret with tls.crt and tls.key, for the name CACHE.NAMESPACE.svc. A new certificate takes effect at once.
    #[schemars(transform = secret_name)]
    pub secret: String,
}

/// Where and how the agent pods run.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
pub struct Agent {
    /// Run only on nodes with these labels.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub node_selector: BTreeMap<String, String>,
    /// The pods' tolerations.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub tolerations: Vec<Toleration>,
    /// The pods' affinity.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub affinity: Option<Affinity>,
    pub resources: Resources,
    /// The agent's image. Omit it to use the operator's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub image: Option<String>,
    /// An existing ServiceAccount, such as one bound to an IAM role. Omit it, and the operator makes one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub service_account_name: Option<String>,
    /// The pods' priority class.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub priority_class_name: Option<String>,
    /// Labels to add to the pods.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub pod_labels: BTreeMap<String, String>,
    /// Annotations to add to the pods.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub pod_annotations: BTreeMap<String, String>,
}

/// The agent container's resources.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Resources {
    /// Where unset, cpu is 100m, and memory is the page cache's size plus 256Mi.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub requests: BTreeMap<String, Quantity>,
    /// Where unset, memory is 2Gi, or more if the page cache's size or the memory request needs it.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub limits: BTreeMap<String, Quantity>,
}

impl Resources {
    pub fn memory_request(&self) -> Option<Size> {
        self.requests.get("memory")?.0.parse().ok()
    }

    pub fn memory_limit(&self) -> Option<Size> {
        self.limits.get("memory")?.0.parse().ok()
    }
}

impl DataCache {
    pub fn name(&self) -> &str {
        self.metadata.name.as_deref().unwrap_or_default()
    }

    pub fn namespace_or_default(&self) -> &str {
        self.metadata.namespace.as_deref().unwrap_or("default")
    }

    /// The Secret that holds a client's keys, whether the user or the operator makes it.
    pub fn client_secret(&self, client: &Client) -> String {
        client.secret.clone().unwrap_or_else(|| format!("{}-{}", self.name(), client.name))
    }

    /// The subdirectory of each disk path that belongs to this cache. Neither name can hold an underscore, so no two
    /// caches share one.
    pub fn directory(&self) -> String {
        format!("{}_{}", self.namespace_or_default(), self.name())
    }

    /// The disks in use: none while the cache or its disk tier is off.
    pub fn active_disks(&self) -> &[Disk] {
        if self.spec.enabled && self.spec.block_cache.enabled { &self.spec.block_cache.disks } else { &[] }
    }
}
