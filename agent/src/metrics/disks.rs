//! The metrics of each disk and queue. Disks come and go with the spec, so these are made anew for each scrape.

use datacache_store::{Cause, DiskStats, Levels, Queue, Reason};
use prometheus_client::{
    metrics::{counter::Counter, family::Family, gauge::Gauge},
    registry::Registry,
};

use super::register;
use crate::{admin::disk_path, read::Adaptor};

type Labels = Vec<(&'static str, String)>;

pub fn registry(disks: &[DiskStats], adaptor: &Adaptor) -> Registry {
    let mut registry = Registry::with_prefix("datacache");
    let labels = |disk: &DiskStats, more: &[(&'static str, &str)]| -> Labels {
        [("disk", disk_path(disk))]
            .into_iter()
            .chain(more.iter().map(|&(name, value)| (name, value.to_owned())))
            .collect()
    };
    let mut by_disk = |name, help, of: &dyn Fn(&DiskStats) -> u64| {
        let family: Family<Labels, Gauge> = register(&mut registry, name, help);
        disks.iter().for_each(|disk| {
            _ = family
                .get_or_create(&labels(disk, &[]))
                .set(of(disk) as i64)
        });
    };
    by_disk(
        "disk_capacity_bytes",
        "Space that the cache may take on a disk",
        &|disk| disk.capacity_bytes,
    );
    by_disk(
        "disk_used_bytes",
        "Space that the cache takes on a disk",
        &|disk| disk.used_bytes,
    );
    by_disk(
        "disk_file_system_bytes",
        "The size of a disk's file system",
        &|disk| disk.file_system.total_bytes,
    );
    by_disk(
        "disk_available_bytes",
        "Free space on a disk's file system",
        &|disk| disk.file_system.available_bytes,
    );
    by_disk(
        "disk_slow",
        "1 while the I/O adaptor finds a disk slower than the origin",
        &|disk| adaptor.is_slow(disk.id).into(),
    );

    let r = &mut registry;
    let bytes: Family<Labels, Gauge> =
        register(r, "queue_used_bytes", "Space that a queue takes on a disk");
    let blocks: Family<Labels, Gauge> = register(r, "queue_blocks", "Blocks in a queue on a disk");
    let evictions: Family<Labels, Counter> =
        register(r, "queue_evictions", "Blocks that left a queue, by cause");
    let gains: Family<Labels, Counter> = register(
        r,
        "queue_yields",
        "Blocks evicted from a queue, by the queue that gained",
    );
    let changes: Family<Labels, Counter> = register(
        r,
        "disk_capacity_changes",
        "Changes to a disk's capacity, by reason",
    );
    let levels: Family<Labels, Gauge> = register(
        r,
        "disk_watermark_bytes",
        "A level of autoScale, on a disk's file system",
    );
    for disk in disks {
        let Levels {
            high_percent,
            safe_percent,
            low_percent,
        } = disk.levels;
        for (name, percent) in [
            ("high", high_percent),
            ("safe", safe_percent),
            ("low", low_percent),
        ] {
            let bytes = disk.file_system.total_bytes / 100 * u64::from(percent);
            levels
                .get_or_create(&labels(disk, &[("level", name)]))
                .set(bytes as i64);
        }
        for queue in Queue::ALL {
            let with = |more: &[(&'static str, &str)]| {
                labels(disk, &[&[("queue", queue.name())], more].concat())
            };
            bytes
                .get_or_create(&with(&[]))
                .set(disk.queue_bytes[queue as usize] as i64);
            blocks
                .get_or_create(&with(&[]))
                .set(disk.queue_blocks[queue as usize] as i64);
            for cause in Cause::ALL {
                evictions
                    .get_or_create(&with(&[("cause", cause.name())]))
                    .inc_by(disk.evictions.by_cause(queue, cause));
            }
            for gainer in Queue::ALL {
                gains
                    .get_or_create(&with(&[("gainer", gainer.name())]))
                    .inc_by(disk.evictions.by_gainer(queue, gainer));
            }
        }
        for reason in Reason::ALL {
            changes
                .get_or_create(&labels(disk, &[("reason", reason.name())]))
                .inc_by(disk.change_counts[reason as usize]);
        }
    }
    registry
}
