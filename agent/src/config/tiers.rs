//! Turns the spec into sizes and rules for the store.

use std::{
    path::Path,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::SystemTime,
};

use datacache_crds::{DataCache, Manifest, Size};
use datacache_store::{
    DiskConfig, EvictAhead, INDEX_BYTES_PER_BLOCK, Levels, Policy, Rules, Scaling, Table,
};

use super::Environment;
use crate::Agent;

impl Agent {
    pub(crate) fn size_tiers(&self, manifest: &Manifest, clear: bool) {
        let (cache, spec, environment) = (&manifest.cache, &manifest.cache.spec, &self.environment);
        let sizes = manifest.node_override(&environment.node);
        let limit = spec
            .agent
            .resources
            .memory_limit()
            .and_then(|limit| limit.bytes());
        let memory = limit.unwrap_or(u64::MAX).min(environment.memory_bytes);
        let page_size = sizes
            .and_then(|sizes| sizes.page_cache_size.as_ref())
            .unwrap_or(&spec.page_cache.size);
        // The operator raises every pod's limit for the largest override, which must not change what a percentage means.
        let whole = if limit.is_none() && manifest.revision().is_some() {
            memory.min(cache.default_memory_limit(false))
        } else {
            memory
        };
        // A pod that awaits its restart has its old limit, which a new size may not fit in.
        let page_bytes = if spec.enabled && spec.page_cache.enabled {
            page_size.of(whole).min(memory / 10 * 9)
        } else {
            0
        };
        self.memory.limit_bytes.store(memory, Relaxed);
        if self.memory.page_cache_bytes.swap(page_bytes, Relaxed) != page_bytes {
            self.cache.pages.resize(page_bytes);
        }

        let disks = cache.active_disks().iter().map(|disk| DiskConfig {
            directory: Path::new(&disk.path)
                .join(cache.directory())
                .join(&environment.node),
            size: of_file_system(
                sizes
                    .and_then(|sizes| sizes.disk_size.as_ref())
                    .unwrap_or(&disk.size),
            ),
            clear,
            faults: environment.disk_faults.clone(),
            clock: Arc::new(SystemTime::now),
        });
        self.cache.blocks.configure(
            disks.collect(),
            rules(cache, self.settings.load().policy(), environment, memory),
        );
    }
}

fn of_file_system(size: &Size) -> datacache_store::Size {
    let size = size.clone();
    Arc::new(move |file_system_bytes| size.of(file_system_bytes))
}

fn rules(cache: &DataCache, policy: Policy, environment: &Environment, memory_bytes: u64) -> Rules {
    let (blocks, scale) = (&cache.spec.block_cache, &cache.spec.block_cache.auto_scale);
    let levels = |[high_percent, safe_percent, low_percent]: [u8; 3]| Levels {
        high_percent,
        safe_percent,
        low_percent,
    };
    let scaling = || Scaling {
        levels: levels(scale.levels()),
        kubelet_levels: levels(scale.kubelet_levels()),
        kubelet_paths: environment.kubelet_paths.clone(),
        interval: scale.interval.duration(),
        expand_after: scale.expand_after.duration(),
        min_size: of_file_system(&scale.min_size),
    };
    let table = |table: &datacache_crds::Table| Table {
        prefix: format!("{}/{}", table.location.bucket(), table.location.prefix()),
        ttl: table.ttl.as_ref().map(|ttl| ttl.duration()),
    };
    let datacache_crds::EvictAhead {
        enabled,
        start_percent,
        stop_percent,
    } = blocks.evict_ahead;
    Rules {
        policy,
        shares: blocks.queues.percents(),
        evict_ahead: enabled.then_some(EvictAhead {
            start_percent,
            stop_percent,
        }),
        tables: cache.spec.tables.iter().map(table).collect(),
        scaling: if scale.enabled {
            scaling()
        } else {
            Scaling::off()
        },
        // The index may take half of the memory.
        max_blocks: memory_bytes / 2 / INDEX_BYTES_PER_BLOCK / blocks.disks.len().max(1) as u64,
    }
}
