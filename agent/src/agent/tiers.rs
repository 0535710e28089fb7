//! Turns the spec into sizes and rules for the store.

use std::{
    path::Path,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::SystemTime,
};

use datacache_crds::{AutoScale, DataCache, Manifest, Size};
use datacache_store::{
    DiskConfig, EvictAhead, INDEX_BYTES_PER_BLOCK, Levels, Rules, Scaling, Table,
};

use super::{Agent, Environment, disks};
use crate::peers::Capacity;

/// The size of some file systems drifts with their use, and a drift this small moves no stripe.
const DRIFT_PERCENT: u64 = 5;

impl Agent {
    /// Gives both tiers the sizes that the manifest has for this node. With `clear`, the disks
    /// start empty.
    pub(super) fn size_tiers(&self, manifest: &Manifest, clear: bool) {
        let cache = &manifest.cache;
        let environment = &self.environment;
        let memory_bytes = named_memory_limit(cache)
            .unwrap_or(u64::MAX)
            .min(environment.memory_bytes);
        self.memory.limit_bytes.store(memory_bytes, Relaxed);
        let page_bytes = page_cache_bytes(manifest, &environment.node, memory_bytes);
        if self.memory.page_cache_bytes.swap(page_bytes, Relaxed) != page_bytes {
            self.cache.pages.resize(page_bytes);
        }

        let mut configs = Vec::new();
        for (path, size) in disks::in_use(manifest, environment, &self.disk_sizes) {
            configs.push(DiskConfig {
                directory: Path::new(&path)
                    .join(cache.directory())
                    .join(&environment.node),
                size,
                clear,
                faults: environment.disk_faults.clone(),
                clock: Arc::new(SystemTime::now),
            });
        }
        let rules = self.rules(cache, memory_bytes, configs.len());
        let sizes = configs
            .iter()
            .map(|disk| (disk.directory.clone(), disk.size.clone()));
        *self.configured_sizes.lock() = sizes.collect();
        self.cache.pages.configure(&rules);
        self.cache.blocks.configure(configs, rules);
    }

    /// Tells the group by what size this node takes its share of the stripes. That is what the spec
    /// gives it, whatever the watermarks leave of that.
    pub(crate) fn publish_capacity(&self) {
        let sizes = self.configured_sizes.lock();
        let mut bytes = 0;
        for disk in self.cache.blocks.stats() {
            let whole = disk.file_system.total_bytes;
            if let Some(size) = sizes.get(&disk.directory) {
                bytes += size(whole).min(whole);
            }
        }
        if sizes.is_empty() {
            bytes = self.memory.page_cache_bytes.load(Relaxed);
        } else if bytes == 0 {
            // No disk has been measured yet.
            return;
        }
        let is_close = |known: u64| known.abs_diff(bytes) <= known / 100 * DRIFT_PERCENT;
        if !self.peers.own_capacity().is_some_and(is_close) {
            let me = self.peers.group().me;
            self.peers.set_capacity(me, Capacity::Bytes(bytes));
        }
    }

    fn rules(&self, cache: &DataCache, memory_bytes: u64, disks: usize) -> Rules {
        let spec = &cache.spec.block_cache;
        let settings = self.settings.load();
        let tables = settings.cache.spec.tables.iter();
        let tables = tables
            .filter(|table| !table.location.is_unknown())
            .map(|table| Table {
                prefix: format!("{}/{}", table.location.bucket(), table.location.prefix()),
                ttl: table.ttl.as_ref().map(|ttl| ttl.duration()),
            });
        let evict_ahead = EvictAhead {
            start_percent: spec.evict_ahead.start_percent,
            stop_percent: spec.evict_ahead.stop_percent,
        };
        Rules {
            policy: settings.eviction_policy(),
            shares: spec.queues.percents(),
            evict_ahead: spec.evict_ahead.enabled.then_some(evict_ahead),
            tables: tables.collect(),
            scaling: scaling(&spec.auto_scale, &self.environment),
            // The index may take half of the memory.
            max_blocks: memory_bytes / 2 / INDEX_BYTES_PER_BLOCK / disks.max(1) as u64,
        }
    }
}

fn named_memory_limit(cache: &DataCache) -> Option<u64> {
    cache.spec.agent.resources.memory_limit()?.bytes()
}

fn page_cache_bytes(manifest: &Manifest, node: &str, memory_bytes: u64) -> u64 {
    let cache = &manifest.cache;
    if !cache.spec.enabled || !cache.spec.page_cache.enabled {
        return 0;
    }
    let overridden = manifest
        .node_override(node)
        .and_then(|sizes| sizes.page_cache_size.as_ref());
    let size = overridden.unwrap_or(&cache.spec.page_cache.size);
    // The operator raises every pod's limit for the largest override, which must not change what a
    // percentage means.
    let has_operators_limit = named_memory_limit(cache).is_none() && manifest.revision().is_some();
    let whole = if has_operators_limit {
        memory_bytes.min(cache.default_memory_limit(false))
    } else {
        memory_bytes
    };
    // A pod that awaits its restart has its old limit, which a new size may not fit in.
    size.of(whole).min(memory_bytes / 10 * 9)
}

fn of_file_system(size: &Size) -> datacache_store::Size {
    let size = size.clone();
    Arc::new(move |file_system_bytes| size.of(file_system_bytes))
}

fn scaling(spec: &AutoScale, environment: &Environment) -> Scaling {
    if !spec.enabled {
        return Scaling::off();
    }
    let levels = |[high_percent, safe_percent, low_percent]: [u8; 3]| Levels {
        high_percent,
        safe_percent,
        low_percent,
    };
    Scaling {
        levels: levels(spec.levels()),
        kubelet_levels: levels(spec.kubelet_levels()),
        kubelet_paths: environment.kubelet_paths.clone(),
        interval: spec.interval.duration(),
        expand_after: spec.expand_after.duration(),
        min_size: of_file_system(&spec.min_size),
    }
}
