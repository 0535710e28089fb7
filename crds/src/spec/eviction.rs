//! The part of the spec that says what the block cache gives up, and when.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{period::Period, rules::allowed, size::Size};

/// Which block of the normal and index queues goes first. Adaptive keeps what is read again,
/// whatever scans and loops pass through. SLRU protects up to 65% that was read twice. LRU keeps
/// what was read last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum EvictionPolicy {
    Adaptive,
    #[serde(rename = "SLRU")]
    Slru,
    #[serde(rename = "LRU")]
    Lru,
}

/// Each queue's share of a full cache, in percent. Any queue may use free space.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "self.ttl + self.normal + self.index + self.disposable == 100",
    "message": allowed::SHARES,
}]))]
pub struct Queues {
    /// For data that is within its table's ttl.
    #[schemars(with = "i32", range(min = 0, max = 100))]
    pub ttl: u8,
    /// For all other data.
    #[schemars(with = "i32", range(min = 0, max = 100))]
    pub normal: u8,
    /// For the footers and page indexes of Parquet and ORC files, and the metadata of table
    /// formats.
    #[schemars(with = "i32", range(min = 0, max = 100))]
    pub index: u8,
    /// For data that is not expected to be read again.
    #[schemars(with = "i32", range(min = 0, max = 100))]
    pub disposable: u8,
}

impl Default for Queues {
    fn default() -> Self {
        Self {
            ttl: 50,
            normal: 40,
            index: 5,
            disposable: 5,
        }
    }
}

impl Queues {
    /// Returns the shares of the ttl, normal, index and disposable queues, in that order.
    pub fn percents(self) -> [u8; 4] {
        [self.ttl, self.normal, self.index, self.disposable]
    }
}

/// Makes room in the background, so that fills do not wait for evictions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "self.stopPercent < self.startPercent", "message": allowed::AHEAD,
}]))]
pub struct EvictAhead {
    /// When false, blocks are evicted only when the cache is full.
    pub enabled: bool,
    /// Eviction starts above this share of the capacity.
    #[schemars(with = "i32", range(min = 1, max = 100))]
    pub start_percent: u8,
    /// It stops at this share.
    #[schemars(with = "i32", range(min = 1, max = 100))]
    pub stop_percent: u8,
}

impl Default for EvictAhead {
    fn default() -> Self {
        Self {
            enabled: true,
            start_percent: 88,
            stop_percent: 85,
        }
    }
}

/// Fits the capacity to what others leave free on each file system. Levels are percentages of the
/// file system.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "(has(self.lowPercent) ? self.lowPercent : 60) < \
             (has(self.safePercent) ? self.safePercent : 80) && \
             (has(self.safePercent) ? self.safePercent : 80) < \
             (has(self.highPercent) ? self.highPercent : 90)",
    "message": allowed::LEVELS,
}]))]
pub struct AutoScale {
    /// When false, a disk keeps its size until its file system is 99% full.
    pub enabled: bool,
    /// Above this the cache shrinks at once. Unset, it is 90, and 80 on the kubelet's own file
    /// system.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<i32>", range(min = 1, max = 100))]
    pub high_percent: Option<u8>,
    /// The level that the cache shrinks and grows to. Unset, it is 80, and 70 on the kubelet's own
    /// file system.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<i32>", range(min = 1, max = 100))]
    pub safe_percent: Option<u8>,
    /// Below this a full cache grows. Unset, it is 60, and 50 on the kubelet's own file system.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<i32>", range(min = 1, max = 100))]
    pub low_percent: Option<u8>,
    /// How often the levels are checked. While the cache itself grows, that is every second.
    pub interval: Period,
    /// How long the file system must stay below lowPercent before the cache grows.
    pub expand_after: Period,
    /// A disk whose capacity would be less than this is emptied, until there is room again.
    pub min_size: Size,
}

impl Default for AutoScale {
    fn default() -> Self {
        Self {
            enabled: true,
            high_percent: None,
            safe_percent: None,
            low_percent: None,
            interval: Period::literal("10s"),
            expand_after: Period::literal("2h"),
            min_size: Size::literal("0"),
        }
    }
}

impl AutoScale {
    /// Returns the high, the safe and the low level, in that order.
    pub fn levels(&self) -> [u8; 3] {
        self.levels_or([90, 80, 60])
    }

    /// The levels on the kubelet's file system, which collects images at 85%. An unset level that
    /// would be out of order with those that are set keeps its usual default.
    pub fn kubelet_levels(&self) -> [u8; 3] {
        let choices = [[80, 70, 50], [90, 70, 50], [80, 80, 50], [90, 80, 50]]
            .map(|defaults| self.levels_or(defaults));
        choices
            .into_iter()
            .find(|[high, safe, low]| low < safe && safe < high)
            .unwrap_or(self.levels())
    }

    fn levels_or(&self, [high, safe, low]: [u8; 3]) -> [u8; 3] {
        [
            self.high_percent.unwrap_or(high),
            self.safe_percent.unwrap_or(safe),
            self.low_percent.unwrap_or(low),
        ]
    }
}
