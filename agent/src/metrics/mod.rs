//! The agent's metrics. Every series is made at the start, so counting takes no lock and labels are a fixed set.

mod disks;

use std::{
    fmt,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use datacache_store::{DiskStats, Event};
use http::StatusCode;
use prometheus_client::{
    encoding::{EncodeMetric, MetricEncoder, NoLabelSet, text},
    metrics::{MetricType, counter::Counter, family::Family, gauge::Gauge},
    registry::Registry,
};

use crate::read::Adaptor;

type Labels = Vec<(&'static str, &'static str)>;

/// Where bytes came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Memory,
    Disk,
    Peer,
    Origin,
    /// A peer that had to ask the origin. It is shown as a peer, and is no hit.
    PeerMiss,
}

impl Source {
    /// Its place in `ALL`.
    pub fn index(self) -> usize {
        if self == Self::PeerMiss {
            Self::Peer as usize
        } else {
            self as usize
        }
    }

    pub const ALL: [Self; 4] = [Self::Memory, Self::Disk, Self::Peer, Self::Origin];

    pub fn name(self) -> &'static str {
        ["memory", "disk", "peer", "origin"][self.index()]
    }
}

/// Why bytes that passed through were not cached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Skip {
    Never,
    /// The queue's share, the quota or the capacity left none.
    NoRoom,
    /// The memory for fills was in use, or the client was too slow for the cache to hold its blocks.
    Busy,
}

impl Skip {
    pub const ALL: [Self; 3] = [Self::Never, Self::NoRoom, Self::Busy];

    pub fn name(self) -> &'static str {
        ["never", "no_room", "busy"][self as usize]
    }
}

/// The kind of a request, coarse enough for a label.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Get,
    Head,
    List,
    Write,
    Other,
}

const KINDS: [&str; 5] = ["get", "head", "list", "write", "other"];
const STATUS_CLASSES: [&str; 4] = ["2xx", "3xx", "4xx", "5xx"];

pub struct Metrics {
    registry: Registry,
    requests: [[Counter; 4]; 5],
    first_byte: Latency,
    served_bytes: [Counter; 4],
    skipped_fills: [Counter; 3],
    pub diverted_reads: Counter,
    stored_bytes: Counter,
    evictions: Counter,
    damaged: Counter,
    disk_failures: Counter,
    pub origin_requests: Counter,
    pub origin_failures: Counter,
    pub origin_bytes: Counter,
    pub hedges: Counter,
    pub won_hedges: Counter,
    pub prefetched_bytes: Counter,
    pub used_prefetched_bytes: Counter,
    pub listing_hits: Counter,
    pub revalidations: Counter,
    pub stale_reads: Counter,
    pub broken_replies: Counter,
    pub refused_connections: Counter,
    pub config_failures: Counter,
    pub warmed_bytes: Counter,
    pub peers: PeerCounters,
    pub gauges: Gauges,
}

pub struct PeerCounters {
    pub reads: Counter,
    pub failures: Counter,
    pub seconds: Counter<f64>,
    pub received_bytes: Counter,
    pub missed_bytes: Counter,
    pub sent_bytes: Counter,
}

/// Set just before each scrape.
pub struct Gauges {
    pub page_used_bytes: Gauge,
    pub page_capacity_bytes: Gauge,
    pub disk_used_bytes: Gauge,
    pub disk_capacity_bytes: Gauge,
    pub blocks: Gauge,
    pub disks_out_of_use: Gauge,
    pub fill_bytes: Gauge,
    pub connections: Gauge,
    pub members: Gauge,
    pub avoided_peers: Gauge,
}

fn register<M: Default + Clone + prometheus_client::registry::Metric>(
    to: &mut Registry,
    name: &str,
    help: &str,
) -> M {
    let metric = M::default();
    to.register(name, help, metric.clone());
    metric
}

impl Default for Metrics {
    fn default() -> Self {
        let mut registry = Registry::with_prefix("datacache");
        let r = &mut registry;
        let requests: Family<Labels, Counter> = register(r, "requests", "S3 requests answered");
        let served: Family<Labels, Counter> =
            register(r, "served_bytes", "Object bytes sent to clients");
        let skipped: Family<Labels, Counter> =
            register(r, "skipped_fills", "Misses and writes that were not cached");
        let request = |kind, class| {
            requests
                .get_or_create(&vec![("operation", kind), ("status", class)])
                .clone()
        };
        Self {
            requests: KINDS.map(|kind| STATUS_CLASSES.map(|class| request(kind, class))),
            served_bytes: Source::ALL.map(|source| {
                served
                    .get_or_create(&vec![("source", source.name())])
                    .clone()
            }),
            skipped_fills: Skip::ALL
                .map(|why| skipped.get_or_create(&vec![("reason", why.name())]).clone()),
            diverted_reads: register(
                r,
                "diverted_reads",
                "Hits that the I/O adaptor sent to the origin",
            ),
            first_byte: register(
                r,
                "get_first_byte_seconds",
                "Time until a GetObject has its first byte",
            ),
            stored_bytes: register(
                r,
                "block_cache_written_bytes",
                "Object bytes written to disk",
            ),
            evictions: register(r, "block_cache_evictions", "Blocks evicted to make room"),
            damaged: register(
                r,
                "block_cache_corruptions",
                "Blocks and cache files found changed or missing",
            ),
            disk_failures: register(r, "disk_failures", "Times that a disk went out of use"),
            origin_requests: register(r, "origin_requests", "Requests sent to the origin"),
            origin_failures: register(
                r,
                "origin_failures",
                "Origin requests that broke or got a 5xx or 429 answer",
            ),
            origin_bytes: register(r, "origin_bytes", "Object bytes read from the origin"),
            hedges: register(
                r,
                "origin_hedges",
                "Slow origin requests that were sent a second time",
            ),
            won_hedges: register(
                r,
                "origin_hedges_won",
                "Second requests that answered before the first",
            ),
            prefetched_bytes: register(
                r,
                "prefetched_bytes",
                "Bytes of blocks fetched before any read asked for them",
            ),
            used_prefetched_bytes: register(
                r,
                "prefetch_used_bytes",
                "Bytes of prefetched blocks that were then read",
            ),
            listing_hits: register(
                r,
                "listing_hits",
                "Listings answered from memory under listingStaleness",
            ),
            revalidations: register(
                r,
                "revalidations",
                "Times that the origin was asked whether an object changed",
            ),
            stale_reads: register(r, "stale_reads", "Reads served under staleIfError"),
            broken_replies: register(
                r,
                "broken_replies",
                "Replies cut off because the object changed or the origin failed",
            ),
            refused_connections: register(
                r,
                "refused_connections",
                "Connections refused at the limit",
            ),
            config_failures: register(
                r,
                "config_reload_failures",
                "New configurations that were refused",
            ),
            warmed_bytes: register(
                r,
                "warmed_bytes",
                "Object bytes loaded by warm-ups and handovers",
            ),
            peers: PeerCounters {
                reads: register(r, "peer_reads", "Reads sent to peers"),
                failures: register(
                    r,
                    "peer_failures",
                    "Reads that a peer broke, damaged or left unanswered",
                ),
                seconds: register(
                    r,
                    "peer_wait_seconds",
                    "Time that reads have waited for peers",
                ),
                received_bytes: register(r, "peer_received_bytes", "Object bytes read from peers"),
                missed_bytes: register(
                    r,
                    "peer_missed_bytes",
                    "Bytes served from peers that had to fetch them first",
                ),
                sent_bytes: register(r, "peer_sent_bytes", "Object bytes sent to peers"),
            },
            gauges: Gauges {
                members: register(
                    r,
                    "group_members",
                    "Members of the group, as this agent knows it",
                ),
                avoided_peers: register(
                    r,
                    "peers_avoided",
                    "Members that are avoided until they answer a probe",
                ),
                page_used_bytes: register(
                    r,
                    "page_cache_used_bytes",
                    "Memory that the page cache takes",
                ),
                page_capacity_bytes: register(
                    r,
                    "page_cache_capacity_bytes",
                    "Memory that the page cache may take",
                ),
                disk_used_bytes: register(
                    r,
                    "block_cache_used_bytes",
                    "Space that the block cache takes",
                ),
                disk_capacity_bytes: register(
                    r,
                    "block_cache_capacity_bytes",
                    "Space that the block cache may take",
                ),
                blocks: register(r, "block_cache_blocks", "Blocks on disk"),
                disks_out_of_use: register(
                    r,
                    "disks_out_of_use",
                    "Disks that have failed and are being probed",
                ),
                fill_bytes: register(
                    r,
                    "fill_buffer_bytes",
                    "Memory reserved for blocks on their way from the origin",
                ),
                connections: register(r, "connections", "Open connections on the S3 port"),
            },
            registry,
        }
    }
}

impl Metrics {
    pub fn answered(&self, kind: Kind, status: StatusCode, elapsed: Duration) {
        self.requests[kind as usize][usize::from(status.as_u16() / 100).clamp(2, 5) - 2].inc();
        if kind == Kind::Get {
            self.first_byte.observe(elapsed);
        }
    }

    pub fn served(&self, source: Source) -> &Counter {
        &self.served_bytes[source.index()]
    }

    pub fn count_served(&self, source: Source, bytes: u64) {
        self.served(source).inc_by(bytes);
        if source == Source::PeerMiss {
            self.peers.missed_bytes.inc_by(bytes);
        }
    }

    pub fn skipped(&self, why: Skip) -> &Counter {
        &self.skipped_fills[why as usize]
    }

    pub fn store_event(&self, event: Event) {
        match event {
            Event::Stored { bytes } => self.stored_bytes.inc_by(bytes),
            Event::Evicted => self.evictions.inc(),
            Event::Damaged => self.damaged.inc(),
            Event::Failed => self.disk_failures.inc(),
        };
    }

    pub fn encode(&self, disks: &[DiskStats], adaptor: &Adaptor) -> String {
        let mut page = String::new();
        let written = text::encode_registry(&mut page, &self.registry);
        written
            .and_then(|()| text::encode(&mut page, &disks::registry(disks, adaptor)))
            .expect("writing to a string cannot fail");
        page
    }
}

const BOUNDS_MICROS: [u64; 12] = [
    50, 100, 250, 1000, 2500, 10_000, 25_000, 50_000, 100_000, 250_000, 1_000_000, 10_000_000,
];

/// A histogram of atomics. The library's own takes a lock for each observation.
#[derive(Clone, Debug, Default)]
struct Latency {
    counts: Arc<[AtomicU64; BOUNDS_MICROS.len() + 1]>,
    sum_nanos: Arc<AtomicU64>,
}

impl Latency {
    fn observe(&self, elapsed: Duration) {
        let nanos = elapsed.as_nanos() as u64;
        self.counts[BOUNDS_MICROS.partition_point(|&bound| bound * 1000 < nanos)]
            .fetch_add(1, Relaxed);
        self.sum_nanos.fetch_add(nanos, Relaxed);
    }
}

impl EncodeMetric for Latency {
    fn encode(&self, mut encoder: MetricEncoder) -> fmt::Result {
        let bounds = BOUNDS_MICROS
            .iter()
            .map(|&micros| micros as f64 / 1e6)
            .chain([f64::INFINITY]);
        let buckets: Vec<_> = bounds
            .zip(self.counts.iter().map(|count| count.load(Relaxed)))
            .collect();
        let count = buckets.iter().map(|(_, count)| count).sum();
        encoder.encode_histogram::<NoLabelSet>(
            self.sum_nanos.load(Relaxed) as f64 / 1e9,
            count,
            &buckets,
            None,
        )
    }

    fn metric_type(&self) -> MetricType {
        MetricType::Histogram
    }
}
