//! `GET /api/report`: what the operator merges into a DataCache's status.

use std::sync::Arc;

use axum::{Json, extract::State};
use datacache_crds::{
    CapacityChange, DiskReport, PrefetchUsage, QueueUsage, Report, Sizing, Usage, percent,
};
use datacache_store::{DiskStats, Queue};
use k8s_openapi::{apimachinery::pkg::apis::meta::v1::Time, jiff::Timestamp};

use super::disk_path;
use crate::{Agent, metrics::Source};

pub async fn report(State(agent): State<Arc<Agent>>) -> Json<Report> {
    let settings = agent.settings.load_full();
    let origin_error = settings.origin.problem().await;
    let disks = agent.cache.blocks.stats();
    let served_bytes = Source::ALL
        .iter()
        .map(|&source| agent.metrics.served(source).get())
        .sum::<u64>();
    let hit_bytes = served_bytes.saturating_sub(
        agent.metrics.served(Source::Origin).get() + agent.metrics.peers.missed_bytes.get(),
    );
    let ((read_bytes, missed_bytes), group) =
        (agent.cache.estimator.bytes(), agent.sharing.group());
    let sizing = Sizing {
        read_bytes,
        missed_bytes,
    };
    let mut usage = Usage {
        capacity_bytes: disks.iter().map(|disk| disk.capacity_bytes).sum(),
        used_bytes: disks.iter().map(|disk| disk.used_bytes).sum(),
        page_cache_bytes: agent.cache.pages.used(),
        hit_percent: percent(hit_bytes, served_bytes),
        origin_bytes: agent.metrics.origin_bytes.get(),
        estimated_hit_percent: sizing.estimate(),
        prefetch: PrefetchUsage::of(
            agent.metrics.prefetched_bytes.get(),
            agent.metrics.used_prefetched_bytes.get(),
        ),
        ..Usage::default()
    };
    for (disk, queue) in disks
        .iter()
        .flat_map(|disk| Queue::ALL.map(|queue| (disk, queue)))
    {
        let (used_bytes, blocks) = (
            disk.queue_bytes[queue as usize],
            disk.queue_blocks[queue as usize],
        );
        usage.add_queue(queue.name(), QueueUsage { used_bytes, blocks });
    }
    let mut capacity_changes: Vec<_> = disks.iter().flat_map(changes).collect();
    capacity_changes.sort_by_key(|change| change.time.clone());
    Json(Report {
        node: agent.environment.node.clone(),
        revision: settings.revision.unwrap_or(0),
        peers_digest: group.digest.clone(),
        avoided_peers: group
            .peers
            .iter()
            .filter(|peer| peer.is_avoided())
            .take(20)
            .map(|peer| peer.member.name.clone())
            .collect(),
        usage,
        sizing,
        hotspots: agent.hotspots.report(&settings.cache),
        served_bytes,
        hit_bytes,
        disks: disks.into_iter().map(describe).collect(),
        capacity_changes,
        origin_error,
        config_error: agent.config_error.lock().clone(),
    })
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
        error: disk.error,
    }
}

fn changes(disk: &DiskStats) -> impl Iterator<Item = CapacityChange> {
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
