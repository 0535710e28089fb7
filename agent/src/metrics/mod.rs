//! The agent's metrics.
//!
//! Every series is made at the start, or with its origin, so counting takes no lock.

mod disks;
mod labels;
mod latency;
mod origins;

use std::time::Duration;

use datacache_store::{DiskStats, Event};
pub use disks::disk_path;
use http::StatusCode;
pub use labels::{RequestKind, SkipReason, Source};
use latency::Latency;
use origins::OriginFamilies;
pub use origins::{DEFAULT_ORIGIN, OriginMetrics};
use prometheus_client::{
    encoding::text,
    metrics::{counter::Counter, family::Family, gauge::Gauge},
    registry::{Metric, Registry},
};

type Labels = Vec<(&'static str, &'static str)>;

const STATUS_CLASSES: [&str; 4] = ["2xx", "3xx", "4xx", "5xx"];

/// Every counter and gauge of one agent.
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
    origins: OriginFamilies,
    origin_requests: Counter,
    origin_failures: Counter,
    pub origin_bytes: Counter,
    pub origin_read_seconds: Counter<f64>,
    pub repeatable_listings: Counter,
    pub listing_seconds: Counter<f64>,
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
    pub dropped_audit_lines: Counter,
    pub peers: PeerCounters,
    pub gauges: Gauges,
}

/// Counts the reads between this agent and its peers.
pub struct PeerCounters {
    pub reads: Counter,
    pub failures: Counter,
    pub seconds: Counter<f64>,
    pub write_wait_seconds: Counter<f64>,
    pub lookups: Counter,
    pub received_bytes: Counter,
    pub cross_zone_bytes: Counter,
    pub missed_bytes: Counter,
    pub sent_bytes: Counter,
}

/// These are set just before each scrape.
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
    pub unheard_peers: Gauge,
}

fn register<M: Default + Clone + Metric>(to: &mut Registry, name: &str, help: &str) -> M {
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
            requests: RequestKind::ALL
                .map(|kind| STATUS_CLASSES.map(|class| request(kind.name(), class))),
            served_bytes: Source::ALL.map(|source| {
                served
                    .get_or_create(&vec![("source", source.name())])
                    .clone()
            }),
            skipped_fills: SkipReason::ALL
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
            origins: OriginFamilies::new(r),
            origin_requests: register(r, "origin_requests", "Requests sent to the origin"),
            origin_failures: register(
                r,
                "origin_failures",
                "Origin requests that broke or got a 5xx or 429 answer",
            ),
            origin_bytes: register(r, "origin_bytes", "Object bytes read from the origin"),
            origin_read_seconds: register(
                r,
                "origin_read_wait_seconds",
                "Time until the origin began to answer requests other than writes",
            ),
            repeatable_listings: register(
                r,
                "origin_listings",
                "Listings sent to the origin, of the kind that listingStaleness keeps",
            ),
            listing_seconds: register(
                r,
                "origin_listing_wait_seconds",
                "Time until the origin began to answer those listings",
            ),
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
            dropped_audit_lines: register(
                r,
                "audit_dropped_lines",
                "Lines of the audit that were dropped, because nothing read them in time",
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
                write_wait_seconds: register(
                    r,
                    "peer_write_wait_seconds",
                    "Time that writes have waited for the group to hear of them",
                ),
                lookups: register(
                    r,
                    "peer_lookups",
                    "Versions of objects taken from their owners",
                ),
                received_bytes: register(r, "peer_received_bytes", "Object bytes read from peers"),
                cross_zone_bytes: register(
                    r,
                    "peer_cross_zone_bytes",
                    "Object bytes read from peers in other zones",
                ),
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
                unheard_peers: register(
                    r,
                    "peers_unheard",
                    "Members without whose lease every read asks the origin",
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
    pub fn count_request(&self, kind: RequestKind, status: StatusCode, elapsed: Duration) {
        let class = usize::from(status.as_u16() / 100).clamp(2, 5) - 2;
        self.requests[kind as usize][class].inc();
        if kind == RequestKind::Get {
            self.first_byte.observe(elapsed);
        }
    }

    pub fn count_served(&self, source: Source, bytes: u64) {
        self.served_bytes[source.index()].inc_by(bytes);
        if source == Source::PeerMiss {
            self.peers.missed_bytes.inc_by(bytes);
        }
    }

    pub fn count_skipped_fill(&self, reason: SkipReason) {
        self.skipped_fills[reason as usize].inc();
    }

    pub fn count_store_event(&self, event: Event) {
        match event {
            Event::Stored { bytes } => self.stored_bytes.inc_by(bytes),
            Event::Evicted => self.evictions.inc(),
            Event::Damaged => self.damaged.inc(),
            Event::Failed => self.disk_failures.inc(),
        };
    }

    /// Returns the object bytes that have been sent to clients, from all sources.
    pub fn served_bytes(&self) -> u64 {
        self.served_bytes.iter().map(Counter::get).sum()
    }

    /// Returns how many of those the origin had to give, to this node or to a peer.
    pub fn missed_bytes(&self) -> u64 {
        self.served_bytes[Source::Origin.index()].get() + self.peers.missed_bytes.get()
    }

    /// Renders the metrics page. `is_slow` says whether hits are avoiding a disk.
    pub fn encode(&self, disks: &[DiskStats], is_slow: impl Fn(&DiskStats) -> bool) -> String {
        let mut page = String::new();
        text::encode_registry(&mut page, &self.registry)
            .and_then(|()| text::encode(&mut page, &disks::registry(disks, is_slow)))
            .expect("writing to a string cannot fail");
        page
    }
}
