//! The part of the spec that shapes `datacache-query`.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::size::Size;

const LEAST_DEFAULT_LIMIT_BYTES: u64 = 2 << 30;

/// Read-only SQL on the tables, at ports 9002 (HTTP) and 5432 (PostgreSQL), which caches each file's partial aggregates.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
pub struct QueryCache {
    /// When true, each agent pod has a second container that answers queries. A change restarts the
    /// pods.
    pub enabled: bool,
    /// The memory for cached results on each node: at least 4Mi, and at most half of memoryLimit.
    pub size: Size,
    /// A query stores no more results once one file's is larger than this. With 0, none is ever
    /// stored.
    pub entry_max_bytes: Size,
    /// The same for its rows.
    #[schemars(with = "i64", range(min = 0))]
    pub entry_max_rows: u64,
    /// That container's memory limit, of which it requests half. Unset, it is 2Gi, doubled until it
    /// is four times the size.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub memory_limit: Option<Size>,
    /// The most that queries spill to the node's ephemeral storage. A percentage refers to
    /// memoryLimit. Unset, it is four times that; with 0, nothing spills.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub spill_limit: Option<Size>,
}

impl Default for QueryCache {
    fn default() -> Self {
        Self {
            enabled: false,
            size: Size::literal("512Mi"),
            entry_max_bytes: Size::literal("4Mi"),
            entry_max_rows: 409_600,
            memory_limit: None,
            spill_limit: None,
        }
    }
}

impl QueryCache {
    /// Returns the query container's memory limit, as given or by default.
    pub fn memory_limit_bytes(&self) -> u64 {
        let default = || {
            (self.size.of(0).min(1 << 60) * 4)
                .next_power_of_two()
                .max(LEAST_DEFAULT_LIMIT_BYTES)
        };
        self.memory_limit
            .as_ref()
            .and_then(Size::bytes)
            .unwrap_or_else(default)
    }

    /// Returns `size` in bytes. A percentage refers to the memory limit.
    pub fn size_bytes(&self) -> u64 {
        self.size.of(self.memory_limit_bytes())
    }

    /// Returns `spillLimit` in bytes, as given or by default.
    pub fn spill_bytes(&self) -> u64 {
        let memory = self.memory_limit_bytes();
        let given = self.spill_limit.as_ref().map(|limit| limit.of(memory));
        given.unwrap_or(memory.saturating_mul(4))
    }

    /// Returns `entryMaxBytes` in bytes. A percentage refers to the size.
    pub fn entry_bytes(&self) -> u64 {
        self.entry_max_bytes.of(self.size_bytes())
    }
}
