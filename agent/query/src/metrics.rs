//! The metrics of queries. Labels come from fixed sets.

use std::time::Duration;

use datacache_crds::admin::QueryCacheStat;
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

use crate::lru::Usage;

const RESULTS: [&str; 4] = ["ok", "refused", "failed", "cancelled"];

/// The counters that queries add to.
pub struct Metrics {
    queries: Family<[(&'static str, &'static str); 1], Counter>,
    seconds: Histogram,
    pub populated_files: Counter,
    pub passthrough_files: Counter,
    pub scanned_rows: Counter,
}

/// The figures that other parts keep, read at the time of a scrape.
pub struct Readings {
    pub results: QueryCacheStat,
    pub pages: Usage,
    pub running: u64,
    pub waiting: u64,
}

impl Default for Metrics {
    fn default() -> Self {
        let queries = Family::default();
        // Every series exists from the start, so that its first increase shows in a rate.
        for result in RESULTS {
            drop(queries.get_or_create(&[("result", result)]));
        }
        Self {
            queries,
            seconds: Histogram::new(exponential_buckets(0.002, 2.5, 13)),
            populated_files: Counter::default(),
            passthrough_files: Counter::default(),
            scanned_rows: Counter::default(),
        }
    }
}

impl Metrics {
    /// Counts a query that has ended. One whose caller has hung up has no status.
    pub fn count_query(&self, status: Option<StatusCode>, elapsed: Duration) {
        let result = match status {
            None => "cancelled",
            Some(status) if status.is_server_error() => "failed",
            Some(status) if status.is_client_error() => "refused",
            Some(_) => "ok",
        };
        self.queries.get_or_create(&[("result", result)]).inc();
        self.seconds.observe(elapsed.as_secs_f64());
    }

    /// Renders all metrics in the OpenMetrics format.
    pub fn encode(&self, readings: &Readings) -> String {
        let Readings { results, pages, .. } = readings;
        let mut registry = Registry::with_prefix("datacache_query");
        registry.register("requests", "Queries that have ended", self.queries.clone());
        registry.register("seconds", "The time that they took", self.seconds.clone());

        let mut counter = |name: &str, help: &str, value: u64| {
            registry.register(name, help, ConstCounter::new(value));
        };
        counter(
            "cache_lookups",
            "Files whose result was looked for",
            results.lookup_count,
        );
        counter(
            "cache_hits",
            "Files whose result was found",
            results.hit_count,
        );
        counter(
            "cache_populations",
            "Files whose result was stored",
            self.populated_files.get(),
        );
        counter(
            "cache_passthroughs",
            "Files whose result was not stored, for its size",
            self.passthrough_files.get(),
        );
        counter(
            "scanned_rows",
            "Rows read from files",
            self.scanned_rows.get(),
        );

        let mut gauge = |name: &str, help: &str, value: u64| {
            registry.register(name, help, ConstGauge::new(value as i64));
        };
        gauge(
            "cache_used_bytes",
            "Memory that the results take",
            results.usage,
        );
        gauge(
            "cache_capacity_bytes",
            "Memory that they may take",
            results.capacity,
        );
        gauge(
            "page_cache_used_bytes",
            "Memory that footers, page indexes and decoded columns take",
            pages.used,
        );
        gauge(
            "page_cache_capacity_bytes",
            "Memory that they may take",
            pages.capacity,
        );
        gauge("running", "Queries that have a turn", readings.running);
        gauge("waiting", "Queries that wait for one", readings.waiting);

        let mut page = String::new();
        text::encode(&mut page, &registry).expect("writing to a string cannot fail");
        page
    }
}
