//! `GET /api/report` gives what the operator merges into a DataCache's status.

use std::{sync::Arc, time::Duration};

use axum::{Json, extract::State};
use datacache_crds::{
    CapacityChange, DiskReport, OriginKind, OriginReport, OriginTime, PrefetchUsage, QueueUsage,
    Report, Sizing, Usage, percent,
};
use datacache_store::{DiskStats, Queue};
use futures::future::{OptionFuture, join_all};
use k8s_openapi::{apimachinery::pkg::apis::meta::v1::Time, jiff::Timestamp};
use tokio::time::timeout;

use crate::{agent::Agent, metrics::disk_path, origin::Origin};

const PROBE_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_NAMED_PEERS: usize = 20;
/// A member that restarts is unheard for less than this, which is not worth reporting.
const UNHEARD_GRACE: Duration = Duration::from_secs(5);

pub async fn report(State(agent): State<Arc<Agent>>) -> Json<Report> {
    let settings = agent.settings.load_full();
    let default_origin_unused = !settings.cache.uses_default_origin();
    let of_default = (!default_origin_unused).then(|| problem(&**settings.origins.default()));
    let of_each = settings
        .cache
        .spec
        .origins
        .iter()
        .map(async |entry| OriginReport {
            bucket: entry.bucket.clone(),
            kind: entry.kinds().map(OriginKind::name).collect(),
            error: problem(&**settings.origins.of(&entry.bucket)).await,
        });
    let (origin_error, origins) = tokio::join!(OptionFuture::from(of_default), join_all(of_each));
    let metrics = &agent.metrics;
    let disks = agent.cache.blocks.stats();
    let served_bytes = metrics.served_bytes();
    let hit_bytes = served_bytes.saturating_sub(metrics.missed_bytes());
    let (read_bytes, missed_bytes) = agent.cache.estimator.bytes();
    let sizing = Sizing {
        read_bytes,
        missed_bytes,
    };
    let mut usage = Usage {
        page_cache_bytes: agent.cache.pages.used(),
        hit_percent: percent(hit_bytes, served_bytes),
        origin_bytes: metrics.origin_bytes.get(),
        estimated_hit_percent: sizing.estimate(),
        prefetch: PrefetchUsage::of(
            metrics.prefetched_bytes.get(),
            metrics.used_prefetched_bytes.get(),
        ),
        ..usage_of(&disks)
    };
    if !agent.cache.blocks.is_usable() && agent.cache.pages.capacity() > 0 {
        let held = agent.cache.pages.queues();
        for queue in Queue::ALL {
            let in_memory = QueueUsage {
                used_bytes: held.bytes[queue as usize],
                blocks: held.pages[queue as usize],
            };
            usage.add_queue(queue.name(), in_memory);
        }
    }
    let mut capacity_changes: Vec<_> = disks.iter().flat_map(capacity_changes).collect();
    capacity_changes.sort_by_key(|change| change.time.clone());
    let group = agent.peers.group();
    let avoided = group.avoided().take(MAX_NAMED_PEERS);
    let mut unheard_peers = agent.unheard_peers(UNHEARD_GRACE);
    unheard_peers.truncate(MAX_NAMED_PEERS);
    Json(Report {
        node: agent.environment.node.clone(),
        revision: settings.revision.unwrap_or(0),
        peers_digest: group.digest.clone(),
        avoided_peers: avoided.map(|peer| peer.member.name.clone()).collect(),
        unheard_peers,
        origin_time: OriginTime {
            read_seconds: metrics.origin_read_seconds.get(),
            listing_seconds: metrics.listing_seconds.get(),
            listings: metrics.repeatable_listings.get(),
        },
        usage,
        sizing,
        hotspots: agent.hotspots.report(&settings.cache),
        served_bytes,
        hit_bytes,
        disks: disks.into_iter().map(describe).collect(),
        capacity_changes,
        origin_error: origin_error.flatten(),
        origins,
        default_origin_unused,
        catalogs: settings.catalogs.report(&settings.cache),
        config_error: agent.config_error.lock().clone(),
    })
}

/// Says why an origin cannot be used now, if it cannot.
async fn problem(origin: &dyn Origin) -> Option<String> {
    match timeout(PROBE_TIMEOUT, origin.probe()).await {
        Ok(outcome) => outcome.err().map(|error| error.to_string()),
        Err(_) => Some(format!(
            "no credentials or no connection within {} s",
            PROBE_TIMEOUT.as_secs()
        )),
    }
}

fn usage_of(disks: &[DiskStats]) -> Usage {
    let mut usage = Usage::default();
    for disk in disks {
        usage.capacity_bytes += disk.capacity_bytes;
        usage.used_bytes += disk.used_bytes;
        for queue in Queue::ALL {
            let held = QueueUsage {
                used_bytes: disk.queue_bytes[queue as usize],
                blocks: disk.queue_blocks[queue as usize],
            };
            usage.add_queue(queue.name(), held);
        }
    }
    usage
}

fn describe(disk: DiskStats) -> DiskReport {
    DiskReport {
        path: disk_path(&disk),
        capacity_bytes: disk.capacity_bytes,
        used_bytes: disk.used_bytes,
        blocks: disk.blocks,
        file_system_bytes: disk.file_system.total_bytes,
        available_bytes: disk.file_system.available_bytes,
        shared_with_kubelet: disk.file_system.is_kubelets,
        locked: disk.is_locked(),
        error: disk.error,
    }
}

fn capacity_changes(disk: &DiskStats) -> impl Iterator<Item = CapacityChange> {
    disk.changes.iter().map(|change| CapacityChange {
        path: disk_path(disk),
        time: Timestamp::from_microsecond(change.unix_micros as i64)
            .ok()
            .map(Time),
        from_bytes: change.from_bytes,
        to_bytes: change.to_bytes,
        reason: change.reason.name().into(),
    })
}
