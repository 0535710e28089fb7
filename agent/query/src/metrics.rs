//! The metrics of queries. Labels come from fixed sets.

use std::time::Duration;

use http::StatusCode;
use prometheus_client::{
    encoding::text,
    metrics::{
        counter::{ConstCounter, Counter},
        family::Family,
        gauge::ConstGauge,
        histogram::{Histogram, exponential_buckets},
    },
    registry::Registry,
};

use crate::service::{ADMITTED_AT_ONCE, RUNNING_AT_ONCE, Service};

const RESULTS: [&str; 4] = ["ok", "refused", "failed", "cancelled"];

pub struct Metrics {
    queries: Family<[(&'static str, &'static str); 1], Counter>,
    seconds: Histogram,
    pub populated_files: Counter,
    pub passthrough_files: Counter,
    pub scanned_rows: Counter,
}

impl Default for Metrics {
    fn default() -> Self {
        let (queries, seconds) = (
            Family::default(),
            Histogram::new(exponential_buckets(0.002, 2.5, 13)),
        );
        RESULTS
            .iter()
            .for_each(|&result| drop(queries.get_or_create(&[("result", result)])));
        let [populated_files, passthrough_files, scanned_rows] = Default::default();
        Self {
            queries,
            seconds,
            populated_files,
            passthrough_files,
            scanned_rows,
        }
    }
}

impl Metrics {
    /// A query whose caller has hung up has no status.
    pub fn ended(&self, status: Option<StatusCode>, elapsed: Duration) {
        let result = status.map_or(3, |status| {
            usize::from(status.is_client_error()) + 2 * usize::from(status.is_server_error())
        });
        self.queries
            .get_or_create(&[("result", RESULTS[result])])
            .inc();
        self.seconds.observe(elapsed.as_secs_f64());
    }
}

pub fn encode(service: &Service) -> String {
    let (mut registry, own, stat) = (
        Registry::with_prefix("datacache_query"),
        &service.metrics,
        service.results.stat(),
    );
    registry.register("requests", "Queries that have ended", own.queries.clone());
    registry.register("seconds", "The time that they took", own.seconds.clone());
    let (running, (page_bytes, page_capacity)) = (
        RUNNING_AT_ONCE - service.turns.available_permits(),
        service.pages.usage(),
    );
    for (name, help, value) in [
        (
            "cache_lookups",
            "Files whose result was looked for",
            stat.lookup_count,
        ),
        ("cache_hits", "Files whose result was found", stat.hit_count),
        (
            "cache_populations",
            "Files whose result was stored",
            own.populated_files.get(),
        ),
        (
            "cache_passthroughs",
            "Files whose result was not stored, for its size",
            own.passthrough_files.get(),
        ),
        (
            "scanned_rows",
            "Rows read from files",
            own.scanned_rows.get(),
        ),
    ] {
        registry.register(name, help, ConstCounter::new(value));
    }
    for (name, help, value) in [
        (
            "cache_used_bytes",
            "Memory that the results take",
            stat.usage,
        ),
        (
            "cache_capacity_bytes",
            "Memory that they may take",
            stat.capacity,
        ),
        (
            "page_cache_used_bytes",
            "Memory that footers, page indexes and decoded columns take",
            page_bytes,
        ),
        (
            "page_cache_capacity_bytes",
            "Memory that they may take",
            page_capacity,
        ),
        ("running", "Queries that have a turn", running as u64),
        (
            "waiting",
            "Queries that wait for one",
            (ADMITTED_AT_ONCE - service.admissions.available_permits()).saturating_sub(running)
                as u64,
        ),
    ] {
        registry.register(name, help, ConstGauge::new(value as i64));
    }
    let mut page = String::new();
    text::encode(&mut page, &registry).expect("writing to a string cannot fail");
    page
}
