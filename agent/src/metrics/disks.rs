//! The metrics of each disk and queue. Disks come and go with the spec, so these are made anew for
//! each scrape.

use datacache_store::{Cause, DiskStats, Queue, Reason};
use prometheus_client::{
    metrics::{counter::Counter, family::Family, gauge::Gauge},
    registry::Registry,
};

use super::register;

type Labels = Vec<(&'static str, String)>;
type Gauges = Family<Labels, Gauge>;
type Counters = Family<Labels, Counter>;

/// Returns a disk's path as the spec has it, without the directories of the cache and the node.
pub fn disk_path(disk: &DiskStats) -> String {
    let path = disk.directory.ancestors().nth(2).unwrap_or(&disk.directory);
    path.display().to_string()
}

pub fn registry(disks: &[DiskStats], is_slow: impl Fn(&DiskStats) -> bool) -> Registry {
    let mut registry = Registry::with_prefix("datacache");
    add_sizes(&mut registry, disks, is_slow);
    add_queues(&mut registry, disks);
    add_scaling(&mut registry, disks);
    registry
}

fn labels(disk: &DiskStats, more: &[(&'static str, &str)]) -> Labels {
    let mut labels = vec![("disk", disk_path(disk))];
    labels.extend(more.iter().map(|&(name, value)| (name, value.to_owned())));
    labels
}

fn add_sizes(registry: &mut Registry, disks: &[DiskStats], is_slow: impl Fn(&DiskStats) -> bool) {
    let mut add = |name, help, value_of: &dyn Fn(&DiskStats) -> u64| {
        let family: Gauges = register(registry, name, help);
        for disk in disks {
            family
                .get_or_create(&labels(disk, &[]))
                .set(value_of(disk) as i64);
        }
    };
    add(
        "disk_capacity_bytes",
        "Space that the cache may take on a disk",
        &|disk| disk.capacity_bytes,
    );
    add(
        "disk_used_bytes",
        "Space that the cache takes on a disk",
        &|disk| disk.used_bytes,
    );
    add(
        "disk_file_system_bytes",
        "The size of a disk's file system",
        &|disk| disk.file_system.total_bytes,
    );
    add(
        "disk_available_bytes",
        "Free space on a disk's file system",
        &|disk| disk.file_system.available_bytes,
    );
    add(
        "disk_slow",
        "1 while the I/O adaptor finds a disk slower than the origin",
        &|disk| is_slow(disk).into(),
    );
}

fn add_queues(registry: &mut Registry, disks: &[DiskStats]) {
    let bytes: Gauges = register(
        registry,
        "queue_used_bytes",
        "Space that a queue takes on a disk",
    );
    let blocks: Gauges = register(registry, "queue_blocks", "Blocks in a queue on a disk");
    let evictions: Counters = register(
        registry,
        "queue_evictions",
        "Blocks that left a queue, by cause",
    );
    let yields: Counters = register(
        registry,
        "queue_yields",
        "Blocks evicted from a queue, by the queue that gained",
    );
    for disk in disks {
        for queue in Queue::ALL {
            let of_queue = ("queue", queue.name());
            let plain = labels(disk, &[of_queue]);
            bytes
                .get_or_create(&plain)
                .set(disk.queue_bytes[queue as usize] as i64);
            blocks
                .get_or_create(&plain)
                .set(disk.queue_blocks[queue as usize] as i64);
            for cause in Cause::ALL {
                let labels = labels(disk, &[of_queue, ("cause", cause.name())]);
                evictions
                    .get_or_create(&labels)
                    .inc_by(disk.evictions.by_cause(queue, cause));
            }
            for gainer in Queue::ALL {
                let labels = labels(disk, &[of_queue, ("gainer", gainer.name())]);
                yields
                    .get_or_create(&labels)
                    .inc_by(disk.evictions.by_gainer(queue, gainer));
            }
        }
    }
}

fn add_scaling(registry: &mut Registry, disks: &[DiskStats]) {
    let changes: Counters = register(
        registry,
        "disk_capacity_changes",
        "Changes to a disk's capacity, by reason",
    );
    let watermarks: Gauges = register(
        registry,
        "disk_watermark_bytes",
        "A level of autoScale, on a disk's file system",
    );
    for disk in disks {
        let levels = [
            ("high", disk.levels.high_percent),
            ("safe", disk.levels.safe_percent),
            ("low", disk.levels.low_percent),
        ];
        for (name, percent) in levels {
            let bytes = disk.file_system.total_bytes / 100 * u64::from(percent);
            watermarks
                .get_or_create(&labels(disk, &[("level", name)]))
                .set(bytes as i64);
        }
        for reason in Reason::ALL {
            let labels = labels(disk, &[("reason", reason.name())]);
            changes
                .get_or_create(&labels)
                .inc_by(disk.change_counts[reason as usize]);
        }
    }
}
