//! The admin API's answers, other than the report. Readers ignore fields that they do not know.

use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use serde::{Deserialize, Serialize};

use crate::{
    spec::Populate,
    warm_up::{Figures, Phase, WarmUpJobSpec},
};

/// The answer to `GET /api/explain`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Explanation {
    pub url: String,
    pub node: String,
    /// The node that owns the object's first stripe.
    pub owner: String,
    /// By node, the bytes that it owns, where the size is known and the node has peers.
    pub owners: BTreeMap<String, u64>,
    /// Whether this node holds any of the object.
    pub cached: bool,
    /// In a sentence, why it does or does not.
    pub reason: String,
    pub rule: Rule,
    /// The queue that holds most of it, or else the one that a read would fill.
    pub queue: Option<String>,
    pub ttl_until: Option<Time>,
    /// The ETag, and the version id where there is one.
    pub version: Option<String>,
    pub size: Option<u64>,
    /// Bytes that are on disk, in memory or both.
    pub cached_bytes: u64,
    /// The first 1,000 ranges that are cached.
    pub ranges: Vec<CachedRange>,
}

/// What the spec says of an object.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Rule {
    pub table: Option<String>,
    pub populate: Populate,
    pub ttl: Option<String>,
    pub immutable: bool,
}

/// Adjacent bytes of an object that one tier holds.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct CachedRange {
    pub start: u64,
    /// The offset after the range's last byte.
    pub end: u64,
    /// `memory` or `disk`.
    pub tier: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub queue: Option<String>,
}

/// The answer to `GET /api/profile/ID`: one query's reads and writes on one node.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Profile {
    pub id: String,
    pub node: String,
    /// The reads by their source: `memory`, `disk`, `peer` or `origin`.
    pub sources: BTreeMap<String, SourceProfile>,
    /// The bytes that the query brought into the cache.
    pub written_bytes: u64,
    /// The blocks and pages that those bytes were written in.
    pub writes: u64,
    /// The time that those writes took, with their wait for a disk. They may overlap.
    pub write_seconds: f64,
    /// Blocks that it missed and that were not cached, by reason.
    pub fills_skipped: BTreeMap<String, u64>,
}

/// What one query read from one source.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct SourceProfile {
    pub bytes: u64,
    /// Requests that got any bytes from this source.
    pub reads: u64,
    /// The time that those requests waited for it.
    pub seconds: f64,
}

/// The `profile` in the answer to `POST /api/query`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct QueryProfile {
    pub id: String,
    pub seconds: f64,
    /// Files whose partial result was cached.
    pub probe: QueryStage,
    /// Files whose partial result was computed and stored.
    pub populate: QueryStage,
    /// Files whose partial result was computed and not stored.
    pub passthrough: QueryStage,
    /// What was read of the files themselves. Its bytes leave out columns that were in the page
    /// cache.
    pub scan: QueryStage,
    /// For each aggregation, whether the query cache was used, and why.
    pub query_cache: Vec<String>,
    /// For each scan, whether it filled the block cache, and why.
    pub block_cache: Vec<String>,
    /// The agent's profile of the query. It is missing if the agent could not be asked.
    pub agent: Option<Profile>,
}

/// The work that one stage of a query did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct QueryStage {
    pub files: u64,
    pub rows: u64,
    pub bytes: u64,
    pub batches: u64,
    /// The time is added up over files, which may overlap in time.
    pub seconds: f64,
}

impl QueryStage {
    pub fn plus(self, other: Self) -> Self {
        Self {
            files: self.files + other.files,
            rows: self.rows + other.rows,
            bytes: self.bytes + other.bytes,
            batches: self.batches + other.batches,
            seconds: self.seconds + other.seconds,
        }
    }
}

/// The answer to `GET /api/query_cache/stat`. The counts are of files.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct QueryCacheStat {
    pub capacity: u64,
    pub usage: u64,
    pub usage_ratio: f64,
    pub lookup_count: u64,
    pub hit_count: u64,
    pub hit_ratio: f64,
}

impl QueryCacheStat {
    pub fn new(usage: u64, capacity: u64, lookup_count: u64, hit_count: u64) -> Self {
        let usage_ratio = usage as f64 / capacity.max(1) as f64;
        let hit_ratio = hit_count as f64 / lookup_count.max(1) as f64;
        Self {
            capacity,
            usage,
            usage_ratio,
            lookup_count,
            hit_count,
            hit_ratio,
        }
    }
}

/// The answer to `/api/file_cache?op=clear`. The figures are 0 unless it waited.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Clearing {
    pub finished: bool,
    pub blocks: u64,
    pub disk_bytes: u64,
    pub memory_bytes: u64,
}

/// One entry of the answer to `GET /api/origin_check`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct OriginCheck {
    /// A location that some client may read.
    pub location: String,
    /// Where its origin's settings stand in the spec, unless that is `spec.origin`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub origin: Option<String>,
    /// Why the agent cannot list it, if it cannot.
    pub error: Option<String>,
}

/// The answer to `/api/origin_conditions`: whether the origin acts on the headers that make a
/// request conditional.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct OriginConditions {
    /// What the origin does with `If-Match` on a read.
    pub if_match: ConditionCheck,
    /// What it does with `If-None-Match: *` on a write. Only a POST, which writes, finds that out.
    pub if_none_match: Option<ConditionCheck>,
}

/// What an origin did with a condition that does not hold.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", tag = "result", content = "cause")]
pub enum ConditionCheck {
    Honoured,
    Ignored,
    /// It could not be found out, for this reason.
    Unknown(String),
}

/// The body of `PUT /api/warmups/ID`, which has an agent lead a run, or go on leading it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct WarmUpOrder {
    pub spec: WarmUpJobSpec,
    /// The agent answers 409 until its manifest has this revision.
    #[serde(default)]
    pub revision: u64,
    /// The agent answers 409 until it knows the group by this digest.
    #[serde(default)]
    pub peers_digest: Option<String>,
    /// Whether the run has had a leader before. A job that follows need then no longer fit as a
    /// whole.
    #[serde(default)]
    pub is_resumed: bool,
    /// By name, the groups that `fromCache` names.
    #[serde(default)]
    pub groups: BTreeMap<String, Group>,
}

/// How to reach another DataCache's agents.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Group {
    /// The group's peers file.
    pub peers: String,
    /// The same with the members' zones. An agent that does not know of zones reads `peers`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub members: Option<String>,
    /// The key that signs requests to the group, from [`peer_key`](crate::peers::peer_key).
    pub key: String,
    /// The agents' certificate in PEM, if they serve TLS.
    #[serde(default)]
    pub certificate: Option<String>,
}

/// The answer to `PUT /api/warmups/ID`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct WarmUpProgress {
    pub phase: Phase,
    /// In one word, the step that it is in or the way that it ended.
    pub reason: String,
    pub message: String,
    #[serde(flatten)]
    pub figures: Figures,
    pub bytes_per_second: u64,
}
