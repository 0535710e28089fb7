//! The status of a DataCache. Doc comments here become the descriptions in the CRD.

use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::size::percent;

/// What the operator last saw.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
// Without this default, kstatus takes a resource that no operator has seen for a ready one.
#[schemars(extend("default" = {"observedGeneration": -1}))]
pub struct DataCacheStatus {
    /// The generation of the spec that this status describes.
    #[serde(default = "never_observed")]
    pub observed_generation: i64,
    /// Ready, Reconciling, Stalled and Degraded. Each message says what to fix.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// The S3 endpoint to give to engines.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub endpoint: Option<String>,
    /// How the Service chooses an agent. PreferSameNode and LocalWithFallback choose the one on the
    /// client's node while it is ready, PreferClose one in its zone, and Cluster any.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub routing: Option<String>,
    #[serde(default)]
    pub agents: AgentCounts,
    #[serde(default)]
    pub usage: Usage,
    /// One for each entry of spec.origins.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub origins: Vec<OriginStatus>,
    /// One for each entry of spec.catalogs.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub catalogs: Vec<CatalogStatus>,
    /// At most 20 nodes, those that need attention first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub nodes: Vec<NodeStatus>,
    /// At most 20 tables, those read most in the last day first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub hotspots: Vec<Hotspot>,
}

/// How one entry of spec.origins stands.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct OriginStatus {
    /// The entry's bucket.
    pub bucket: String,
    /// s3, hdfs, azure or gcs.
    pub kind: String,
    /// Available, which is true while every agent that reports can use the origin.
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
}

/// How one entry of spec.catalogs stands.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct CatalogStatus {
    /// The entry's name.
    pub name: String,
    /// Available, which is true while every agent that reports can use the catalog, and finds the
    /// spec's tables in it.
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
}

/// The reads of one table.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Hotspot {
    /// Its name in spec.tables, or else its location.
    pub table: String,
    /// The partition that is read most, if it has partitions.
    pub top_partition: String,
    /// GetObject requests in the last 24 hours.
    #[schemars(with = "i64")]
    pub reads_per_day: u64,
    /// The same in the last 7 days.
    #[schemars(with = "i64")]
    pub reads_per_week: u64,
    /// Their bytes in the last 24 hours.
    #[schemars(with = "i64")]
    pub bytes_per_day: u64,
    /// Their bytes in the last 7 days.
    #[schemars(with = "i64")]
    pub bytes_read: u64,
    /// The reads of each of the last 7 days that had any, oldest first.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub days: Vec<DayReads>,
    /// When it was last read.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_access_time: Option<Time>,
    /// The three clients that read it most.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub top_clients: Vec<String>,
}

/// The reads of one table on one day.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct DayReads {
    /// The day in UTC, as YYYY-MM-DD.
    pub date: String,
    /// GetObject requests.
    #[schemars(with = "i64")]
    pub reads: u64,
    /// Their bytes.
    #[schemars(with = "i64")]
    pub bytes: u64,
}

impl DayReads {
    /// Adds up the entries of each date, and returns the last 7 of those, oldest first.
    pub fn merged<'a>(all: impl IntoIterator<Item = &'a Self>) -> Vec<Self> {
        let mut by_date = BTreeMap::<&str, Self>::new();
        for day in all {
            let sum = by_date.entry(&day.date).or_default();
            sum.date.clone_from(&day.date);
            sum.reads = sum.reads.saturating_add(day.reads);
            sum.bytes = sum.bytes.saturating_add(day.bytes);
        }
        let too_old = by_date.len().saturating_sub(7);
        by_date.into_values().skip(too_old).collect()
    }
}

/// The hit percentage that recent reads would have had in caches of other sizes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct HitEstimate {
    /// At half of the capacity.
    pub half: f64,
    /// At the capacity. Compare the others with this.
    pub current: f64,
    /// At twice the capacity.
    pub twice: f64,
    /// At four times the capacity.
    pub four_times: f64,
}

/// The `observedGeneration` of a resource that no operator has seen.
pub(crate) fn never_observed() -> i64 {
    -1
}

/// The number of agent pods.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct AgentCounts {
    /// Nodes that should run an agent.
    pub desired: i32,
    /// Nodes whose agent is ready.
    pub ready: i32,
    /// Nodes that have an agent and have stopped reporting. They soon leave desired.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lost: Option<i32>,
}

/// How much is cached, and how well it serves.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Usage {
    /// What the block cache may take on disk.
    #[schemars(with = "i64")]
    pub capacity_bytes: u64,
    /// What the block cache takes on disk.
    #[schemars(with = "i64")]
    pub used_bytes: u64,
    /// What the page cache takes in memory.
    #[schemars(with = "i64")]
    pub page_cache_bytes: u64,
    /// The share of object bytes that were served from the cache, since the agents started.
    pub hit_percent: f64,
    /// Object bytes read from the origin, since the agents started.
    #[schemars(with = "i64")]
    pub origin_bytes: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub estimated_hit_percent: Option<HitEstimate>,
    /// What each queue holds: ttl, normal, index and disposable. Without a disk they are in memory.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub queues: BTreeMap<String, QueueUsage>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub query_cache: Option<QueryCacheUsage>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub prefetch: Option<PrefetchUsage>,
}

/// The blocks that were fetched before any read asked for them, since the agents started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct PrefetchUsage {
    /// Their size.
    #[schemars(with = "i64")]
    pub fetched_bytes: u64,
    /// The size of those that were then read.
    #[schemars(with = "i64")]
    pub used_bytes: u64,
    /// The share that was read.
    pub used_percent: f64,
}

impl PrefetchUsage {
    /// Returns the usage, or `None` until something has been prefetched.
    pub fn of(fetched_bytes: u64, used_bytes: u64) -> Option<Self> {
        let used_bytes = used_bytes.min(fetched_bytes);
        (fetched_bytes > 0).then(|| Self {
            fetched_bytes,
            used_bytes,
            used_percent: percent(used_bytes, fetched_bytes),
        })
    }
}

/// What the query cache holds, where it is enabled.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct QueryCacheUsage {
    /// The memory that results may take.
    #[schemars(with = "i64")]
    pub capacity_bytes: u64,
    /// The memory that they take.
    #[schemars(with = "i64")]
    pub used_bytes: u64,
    /// Files whose result was looked for, since the pods started.
    #[schemars(with = "i64")]
    pub lookups: u64,
    /// The share of those that was found.
    pub hit_percent: f64,
}

/// What one queue holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct QueueUsage {
    /// What its blocks take.
    #[schemars(with = "i64")]
    pub used_bytes: u64,
    /// The number of its blocks.
    #[schemars(with = "i64")]
    pub blocks: u64,
}

impl Usage {
    pub fn add_queue(&mut self, name: &str, more: QueueUsage) {
        let queue = self.queues.entry(name.to_owned()).or_default();
        queue.used_bytes = queue.used_bytes.saturating_add(more.used_bytes);
        queue.blocks = queue.blocks.saturating_add(more.blocks);
    }
}

/// A change in what the block cache may take on one disk.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct CapacityChange {
    /// The disk's path.
    pub path: String,
    /// When it happened.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub time: Option<Time>,
    /// The capacity before.
    #[schemars(with = "i64")]
    pub from_bytes: u64,
    /// The capacity since.
    #[schemars(with = "i64")]
    pub to_bytes: u64,
    /// Started, Configured, HighUsage, LowUsage, FileSystemResized, BelowMinSize or Inodes.
    pub reason: String,
}

/// One node's agent.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct NodeStatus {
    /// The node's name.
    pub name: String,
    /// Whether the agent pod is ready.
    pub ready: bool,
    /// What is wrong here, if anything.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub message: Option<String>,
    pub usage: Usage,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_capacity_change: Option<CapacityChange>,
}
