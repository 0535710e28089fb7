//! The answer to `GET /api/report`. An operator reads reports from older and newer agents, so every field has a default
//! and unknown fields are ignored.

use serde::{Deserialize, Serialize};

use crate::{CapacityChange, Usage};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Report {
    pub node: String,
    /// The revision of the operator's manifest that is in force; 0 for a manifest that a user wrote.
    pub revision: u64,
    pub usage: Usage,
    /// Object bytes sent to clients. With `hit_bytes`, it lets the hit ratios of several nodes be merged.
    pub served_bytes: u64,
    /// The part of `served_bytes` that came from the cache.
    pub hit_bytes: u64,
    pub disks: Vec<DiskReport>,
    /// The latest few of each disk, oldest first.
    pub capacity_changes: Vec<CapacityChange>,
    /// Why the origin cannot be used, if it cannot.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub origin_error: Option<String>,
    /// Why the newest configuration was refused, if it was.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub config_error: Option<String>,
}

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
    /// Why the disk is out of use, if it is.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

/// `part` as a percentage of `whole`, to one decimal place; 0 of nothing.
pub fn percent(part: u64, whole: u64) -> f64 {
    if whole == 0 { 0.0 } else { (part as f64 * 1000.0 / whole as f64).round() / 10.0 }
}
