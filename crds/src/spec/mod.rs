//! The DataCache resource. Doc comments here become the descriptions in the CRD, so they speak to
//! users.
//!
//! Each CEL rule has a twin in `validate`, which is what applies where there is no API server.

mod catalogs;
mod clients;
mod disks;
mod eviction;
mod origin;
mod origins;
mod pods;
mod query_cache;
mod tables;
mod tiers;

use std::{collections::BTreeSet, time::Duration};

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use catalogs::{Catalog, HiveCatalog, IcebergCatalog};
pub use clients::{Audit, Client, ClientEndpoint};
pub(crate) use disks::MIN_VOLUME_BYTES;
pub use disks::{Claim, Disk, EmptyDir, volume_path};
pub use eviction::{AutoScale, EvictAhead, EvictionPolicy, Queues};
pub use origin::{Addressing, Origin};
pub use origins::{Azure, BucketOrigin, Gcs, Hdfs, OriginKind, WebAccess};
pub use pods::{Agent, Resources};
pub use query_cache::QueryCache;
pub use tables::{Format, Populate, Table};
pub use tiers::{BlockCache, Fill, NodeOverride, PageCache};

use crate::{period::Period, rules::allowed, status::DataCacheStatus};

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
    doc = "A cache between query engines and S3: one agent on every selected node, \
           behind one S3 endpoint.",
    validation = Rule::new("self.metadata.name.matches('^[a-z]([-a-z0-9]{0,61}[a-z0-9])?$')")
        .message(format!("metadata.name {}", allowed::NAME).as_str()),
    printcolumn(
        name = "Ready",
        type_ = "string",
        json_path = ".status.conditions[?(@.type==\"Ready\")].status"
    ),
    printcolumn(
        name = "Reason",
        type_ = "string",
        json_path = ".status.conditions[?(@.type==\"Ready\")].reason"
    ),
    printcolumn(name = "Agents", type_ = "integer", json_path = ".status.agents.ready"),
    printcolumn(name = "Desired", type_ = "integer", json_path = ".status.agents.desired"),
    printcolumn(name = "Hit%", type_ = "number", json_path = ".status.usage.hitPercent"),
    printcolumn(name = "Endpoint", type_ = "string", json_path = ".status.endpoint"),
    printcolumn(
        name = "Used",
        type_ = "integer",
        json_path = ".status.usage.usedBytes",
        priority = 1
    ),
    printcolumn(
        name = "Capacity",
        type_ = "integer",
        json_path = ".status.usage.capacityBytes",
        priority = 1
    ),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp")
)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct DataCacheSpec {
    /// When false, every request passes through to the origin. Signatures and grants are still
    /// checked.
    #[serde(default = "yes")]
    pub enabled: bool,
    #[serde(default)]
    #[schemars(transform = without_bucket)]
    pub origin: Origin,
    /// Buckets that live elsewhere: in another S3, in HDFS, in Azure or in Google Cloud Storage.
    /// All others are at origin.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 32), extend(
        "x-kubernetes-list-type" = "map",
        "x-kubernetes-list-map-keys" = ["bucket"],
    ))]
    pub origins: Vec<BucketOrigin>,
    /// Who may use the endpoint, and for what.
    #[schemars(length(min = 1, max = 64), extend(
        "x-kubernetes-list-type" = "map",
        "x-kubernetes-list-map-keys" = ["name"],
        "x-kubernetes-validations" = [{
            "rule": "self.filter(c, has(c.anonymous) && c.anonymous).size() <= 1",
            "message": allowed::ONE_ANONYMOUS,
        }],
    ))]
    pub clients: Vec<Client>,
    #[serde(default)]
    pub client_endpoint: ClientEndpoint,
    /// Other names by which clients reach the cache, such as an ingress's. BUCKET.DOMAIN then names
    /// a bucket. Add :PORT where an ingress drops that port from Host. The Service's own names need
    /// no entry.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 32), inner(length(max = 259)), extend("x-kubernetes-validations" = [{
        "rule": "self.all(d, d.matches('^[a-z0-9]([-.a-z0-9]*[a-z0-9])?(:[0-9]{1,5})?$'))",
        "message": format!("each entry {}", allowed::DOMAIN),
    }]))]
    pub domains: Vec<String>,
    #[serde(default)]
    pub audit: Audit,
    #[serde(default)]
    pub page_cache: PageCache,
    #[serde(default)]
    pub block_cache: BlockCache,
    #[serde(default)]
    pub prefetch: Prefetch,
    #[serde(default)]
    pub consistency: Consistency,
    #[serde(default)]
    pub sharing: Sharing,
    #[serde(default)]
    pub hotspots: Hotspots,
    #[serde(default)]
    pub query_cache: QueryCache,
    /// Where tables are looked up by name.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 16), extend(
        "x-kubernetes-list-type" = "map",
        "x-kubernetes-list-map-keys" = ["name"],
    ))]
    pub catalogs: Vec<Catalog>,
    /// Rules for the objects under a location. No two locations may overlap.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 100), extend(
        "x-kubernetes-list-type" = "map",
        "x-kubernetes-list-map-keys" = ["name"],
        "x-kubernetes-validations" = [{
            // The API server charges for a comparison by its length. More than one for each pair
            // of 100 long locations would pass its limit.
            "rule": "self.all(a, !has(a.location) || self.exists_one(b, has(b.location) && \
                     a.location.startsWith(b.location) && \
                     (b.location.charAt(size(b.location) - 1) == '/' || \
                     a.location.charAt(size(b.location)) in ['', '/'])))",
            "message": format!("each location {}", allowed::DISJOINT),
        }],
    ))]
    pub tables: Vec<Table>,
    /// Other sizes for some nodes. The first entry that selects a node applies to it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64))]
    pub node_overrides: Vec<NodeOverride>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tls: Option<Tls>,
    #[serde(default)]
    pub agent: Agent,
}

fn yes() -> bool {
    true
}

/// `spec.origin` holds many buckets, so it cannot rename one.
fn without_bucket(schema: &mut schemars::Schema) {
    if let Some(serde_json::Value::Object(properties)) = schema.get_mut("properties") {
        properties.remove("bucket");
    }
}

fn secret_name(schema: &mut schemars::Schema) {
    let rules = serde_json::json!([{
        "rule": "self.matches('^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$')", "message": allowed::SECRET,
    }]);
    schema.insert("maxLength".into(), 253.into());
    schema.insert("x-kubernetes-validations".into(), rules);
}

/// Spends some extra requests and bytes at the origin to make cold reads faster.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
pub struct Prefetch {
    /// When false, an agent fetches only the blocks that are read, and does not hedge slow
    /// requests.
    pub enabled: bool,
}

impl Default for Prefetch {
    fn default() -> Self {
        Self { enabled: true }
    }
}

/// How soon changes that bypass the cache become visible through it. A write through any agent is
/// visible through all of them at once.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
pub struct Consistency {
    /// How long an agent trusts what the origin last said of an object. 0s asks the origin on every
    /// read.
    pub max_staleness: Period,
    /// How long an agent may repeat a listing. Listings stay exact wherever all writers use this
    /// cache. Files that others add stay hidden that long. Commit logs are always listed anew.
    pub listing_staleness: Period,
    /// How much longer than maxStaleness an agent serves what it has cached while the origin is
    /// down.
    pub stale_if_error: Period,
}

impl Default for Consistency {
    fn default() -> Self {
        Self {
            max_staleness: Period::literal("10s"),
            listing_staleness: Period::literal("0s"),
            stale_if_error: Period::literal("0s"),
        }
    }
}

/// Makes the agents one cache: each part of an object has an owner, which the others read it from.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
pub struct Sharing {
    /// When false, each node caches for itself.
    pub enabled: bool,
    /// Group shares blocks among all nodes. Zone shares them within each zone, so that no block's
    /// bytes cross one, and each zone fetches its own.
    pub scope: SharingScope,
    /// For this long after the members change, an owner asks the previous one before the origin.
    pub previous_owner_for: Period,
    /// How long a peer may be silent before it is avoided. Unset it is 1s, and it is kept from
    /// 500ms to 1m.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub peer_timeout: Option<Period>,
}

/// The nodes that one node shares blocks with.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum SharingScope {
    #[default]
    Group,
    Zone,
}

impl Sharing {
    /// Returns `peerTimeout` or its default, kept within its bounds.
    pub fn timeout(&self) -> Duration {
        let given = self
            .peer_timeout
            .as_ref()
            .map_or(Duration::from_secs(1), Period::duration);
        given.clamp(Duration::from_millis(500), Duration::from_secs(60))
    }
}

impl Default for Sharing {
    fn default() -> Self {
        Self {
            enabled: true,
            scope: SharingScope::Group,
            previous_owner_for: Period::literal("10m"),
            peer_timeout: None,
        }
    }
}

/// The tables that are read most, in the status.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Hotspots {
    /// How often the list is renewed.
    pub interval: Period,
}

impl Default for Hotspots {
    fn default() -> Self {
        Self {
            interval: Period::literal("1m"),
        }
    }
}

/// Serves HTTPS on every port. Omit it for plain HTTP.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Tls {
    /// A Secret with tls.crt and tls.key, for the name CACHE.NAMESPACE.svc. A new certificate takes
    /// effect at once.
    #[schemars(transform = secret_name)]
    pub secret: String,
}

impl DataCache {
    pub fn name(&self) -> &str {
        self.metadata.name.as_deref().unwrap_or_default()
    }

    /// A condition of the status, if that describes the present spec.
    pub fn condition(&self, type_: &str) -> Option<&Condition> {
        let status = self
            .status
            .as_ref()
            .filter(|status| Some(status.observed_generation) == self.metadata.generation)?;
        status
            .conditions
            .iter()
            .find(|condition| condition.type_ == type_)
    }

    pub fn namespace_or_default(&self) -> &str {
        self.metadata.namespace.as_deref().unwrap_or("default")
    }

    /// The Secret that holds a client's keys, whether the user or the operator makes it.
    pub fn client_secret(&self, client: &Client) -> String {
        client
            .secret
            .clone()
            .unwrap_or_else(|| format!("{}-{}", self.name(), client.name))
    }

    /// The Secret that the operator renders for the agents. Its name has a dot, which no client's
    /// name has, so it cannot be a client's Secret.
    pub fn config_secret(&self) -> String {
        format!("{}.config", self.name())
    }

    /// The buckets that the clients' grants, the tables and the origins name.
    pub fn named_buckets(&self) -> BTreeSet<&str> {
        let grants = self.spec.clients.iter().flat_map(Client::grants);
        let tables = self.spec.tables.iter().map(|table| &table.location);
        grants
            .chain(tables)
            .filter(|location| !location.is_everything() && !location.is_unknown())
            .map(|location| location.bucket())
            .chain(self.spec.origins.iter().map(|own| own.bucket.as_str()))
            .collect()
    }

    /// The subdirectory of each disk path that belongs to this cache. Neither name can hold an
    /// underscore, so no two caches share one.
    pub fn directory(&self) -> String {
        format!("{}_{}", self.namespace_or_default(), self.name())
    }

    /// The table that holds an object.
    pub fn table_of(&self, bucket: &str, key: &str) -> Option<&Table> {
        self.spec
            .tables
            .iter()
            .find(|table| table.location.holds(bucket, key))
    }

    /// The disks in use: none while the cache or its disk tier is off.
    pub fn active_disks(&self) -> &[Disk] {
        if self.spec.enabled && self.spec.block_cache.enabled {
            &self.spec.block_cache.disks
        } else {
            &[]
        }
    }
}
