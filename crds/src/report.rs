//! The answer to `GET /api/report`. An operator reads reports from older and newer agents, so every
//! field has a default and unknown fields are ignored.

use std::collections::BTreeMap;

use k8s_openapi::{apimachinery::pkg::apis::meta::v1::Time, jiff::Timestamp};
use serde::{Deserialize, Serialize};

use crate::{
    size::percent,
    status::{CapacityChange, HitEstimate, Hotspot, Usage},
};

/// What one agent says of its configuration, its contents and its troubles.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Report {
    pub node: String,
    /// The revision of the operator's manifest that is in force; 0 for a manifest that a user
    /// wrote.
    pub revision: u64,
    /// The group as this agent knows it, as a digest of the peers file.
    pub peers_digest: String,
    /// The first 20 members that this agent avoids, because they failed or were slow.
    pub avoided_peers: Vec<String>,
    /// The first 20 members whose writes this agent may have missed. While there are any, it asks
    /// the origin on every read.
    pub unheard_peers: Vec<String>,
    pub origin_time: OriginTime,
    pub usage: Usage,
    pub sizing: Sizing,
    /// At most 20 tables, those read most in the last day first.
    pub hotspots: Vec<TableReport>,
    /// Object bytes sent to clients. With `hit_bytes`, it lets the hit ratios of several nodes be
    /// merged.
    pub served_bytes: u64,
    /// The part of `served_bytes` that came from the cache.
    pub hit_bytes: u64,
    pub disks: Vec<DiskReport>,
    /// The latest few changes of each disk's capacity, oldest first.
    pub capacity_changes: Vec<CapacityChange>,
    /// Why `spec.origin` cannot be used, if it cannot.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub origin_error: Option<String>,
    /// One for each entry of `spec.origins`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub origins: Vec<OriginReport>,
    /// Whether every bucket that is in use has an entry of `spec.origins`.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub default_origin_unused: bool,
    /// One for each entry of `spec.catalogs`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub catalogs: Vec<CatalogReport>,
    /// Why the newest configuration was refused, if it was.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub config_error: Option<String>,
}

/// How one entry of `spec.origins` stands for one agent.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct OriginReport {
    pub bucket: String,
    /// The name of the entry's field: s3, hdfs, azure or gcs.
    pub kind: String,
    /// Why it cannot be used, if it cannot.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

/// How one entry of `spec.catalogs` stands for one agent.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct CatalogReport {
    pub name: String,
    /// Why it cannot be used, if it cannot.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    /// What is wrong with the first of the spec's tables in it that cannot be used.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub table_error: Option<String>,
}

/// How long an agent has waited for the origin to begin its answers, since it started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct OriginTime {
    /// For all requests but writes.
    pub read_seconds: f64,
    /// For the listings among them that `listingStaleness` could have spared.
    pub listing_seconds: f64,
    /// The number of those listings.
    pub listings: u64,
}

/// The size and the health of one of an agent's disks.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct DiskReport {
    pub path: String,
    pub capacity_bytes: u64,
    pub used_bytes: u64,
    pub blocks: u64,
    pub file_system_bytes: u64,
    pub available_bytes: u64,
    /// Whether the lower default levels of `autoScale` apply.
    pub shared_with_kubelet: bool,
    /// Whether it is out of use because another agent has it, as the pod before this one may.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub locked: bool,
    /// Why the disk is out of use, if it is.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

/// The sums behind a [`HitEstimate`]. Unlike percentages, those of several nodes can be added.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Sizing {
    pub read_bytes: u64,
    /// The bytes that would have missed at half, once, twice and four times the capacity.
    pub missed_bytes: [u64; 4],
}

impl Sizing {
    pub fn plus(self, other: Self) -> Self {
        let missed_bytes =
            std::array::from_fn(|at| self.missed_bytes[at].saturating_add(other.missed_bytes[at]));
        Self {
            read_bytes: self.read_bytes.saturating_add(other.read_bytes),
            missed_bytes,
        }
    }

    /// Returns the hit percentages, or `None` if nothing has been read.
    pub fn estimate(self) -> Option<HitEstimate> {
        let [half, current, twice, four_times] = self
            .missed_bytes
            .map(|missed| percent(self.read_bytes.saturating_sub(missed), self.read_bytes));
        (self.read_bytes > 0).then_some(HitEstimate {
            half,
            current,
            twice,
            four_times,
        })
    }
}

/// The reads of one table on one node, with the parts that a merge over nodes needs.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct TableReport {
    #[serde(flatten)]
    pub hotspot: Hotspot,
    /// The five partitions that are read most.
    pub partitions: BTreeMap<String, Reads>,
    /// The five clients that read most.
    pub clients: BTreeMap<String, Reads>,
}

/// Counts of reads, with the meanings that they have in a [`Hotspot`]. A greater value is a hotter
/// one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Reads {
    pub reads_per_day: u64,
    pub reads_per_week: u64,
    pub bytes_per_day: u64,
    pub bytes_read: u64,
    pub last_access_unix_seconds: u64,
}

impl Reads {
    pub fn plus(self, other: Self) -> Self {
        Self {
            reads_per_day: self.reads_per_day.saturating_add(other.reads_per_day),
            reads_per_week: self.reads_per_week.saturating_add(other.reads_per_week),
            bytes_per_day: self.bytes_per_day.saturating_add(other.bytes_per_day),
            bytes_read: self.bytes_read.saturating_add(other.bytes_read),
            last_access_unix_seconds: self
                .last_access_unix_seconds
                .max(other.last_access_unix_seconds),
        }
    }

    /// Returns the `count` hottest entries, hottest first.
    pub fn top<'a>(
        all: impl IntoIterator<Item = (&'a str, Self)>,
        count: usize,
    ) -> Vec<(&'a str, Self)> {
        let mut all: Vec<_> = all.into_iter().collect();
        all.sort_unstable_by_key(|&(name, reads)| (std::cmp::Reverse(reads), name));
        all.truncate(count);
        all
    }
}

impl TableReport {
    /// Keeps the hottest of `partitions` and `clients`.
    pub fn new<'a>(
        table: &str,
        reads: Reads,
        partitions: impl IntoIterator<Item = (&'a str, Reads)>,
        clients: impl IntoIterator<Item = (&'a str, Reads)>,
    ) -> Self {
        let partitions = Reads::top(partitions, 5);
        let clients = Reads::top(clients, 5);
        let hotspot = Hotspot {
            table: table.to_owned(),
            top_partition: partitions
                .first()
                .map(|&(name, _)| name.to_owned())
                .unwrap_or_default(),
            reads_per_day: reads.reads_per_day,
            reads_per_week: reads.reads_per_week,
            bytes_per_day: reads.bytes_per_day,
            bytes_read: reads.bytes_read,
            days: Vec::new(),
            last_access_time: Timestamp::from_second(reads.last_access_unix_seconds as i64)
                .ok()
                .map(Time),
            top_clients: clients
                .iter()
                .take(3)
                .map(|&(name, _)| name.to_owned())
                .collect(),
        };
        let by_name = |top: Vec<(&str, Reads)>| {
            top.into_iter()
                .map(|(name, reads)| (name.to_owned(), reads))
                .collect()
        };
        Self {
            hotspot,
            partitions: by_name(partitions),
            clients: by_name(clients),
        }
    }

    pub fn reads(&self) -> Reads {
        let Hotspot {
            reads_per_day,
            reads_per_week,
            bytes_per_day,
            bytes_read,
            ref last_access_time,
            ..
        } = self.hotspot;
        let last_access_unix_seconds = last_access_time
            .as_ref()
            .map_or(0, |time| time.0.as_second() as u64);
        Reads {
            reads_per_day,
            reads_per_week,
            bytes_per_day,
            bytes_read,
            last_access_unix_seconds,
        }
    }
}
