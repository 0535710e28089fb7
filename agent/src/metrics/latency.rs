//! A histogram of atomics. The library's own takes a lock for each observation.

use std::{
    fmt,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use prometheus_client::{
    encoding::{EncodeMetric, MetricEncoder, NoLabelSet},
    metrics::MetricType,
};

const BOUNDS_MICROS: [u64; 12] = [
    50, 100, 250, 1000, 2500, 10_000, 25_000, 50_000, 100_000, 250_000, 1_000_000, 10_000_000,
];

/// Counts durations in fixed buckets. Its clones share the counts.
#[derive(Clone, Debug, Default)]
pub struct Latency {
    counts: Arc<[AtomicU64; BOUNDS_MICROS.len() + 1]>,
    sum_nanos: Arc<AtomicU64>,
}

impl Latency {
    pub fn observe(&self, elapsed: Duration) {
        let nanos = elapsed.as_nanos() as u64;
        let bucket = BOUNDS_MICROS.partition_point(|&bound| bound * 1000 < nanos);
        self.counts[bucket].fetch_add(1, Relaxed);
        self.sum_nanos.fetch_add(nanos, Relaxed);
    }
}

impl EncodeMetric for Latency {
    fn encode(&self, mut encoder: MetricEncoder) -> fmt::Result {
        let bounds = BOUNDS_MICROS
            .iter()
            .map(|&micros| micros as f64 / 1e6)
            .chain([f64::INFINITY]);
        let counts = self.counts.iter().map(|count| count.load(Relaxed));
        let buckets: Vec<_> = bounds.zip(counts).collect();
        let count = buckets.iter().map(|(_, count)| count).sum();
        let sum_seconds = self.sum_nanos.load(Relaxed) as f64 / 1e9;
        encoder.encode_histogram::<NoLabelSet>(sum_seconds, count, &buckets, None)
    }

    fn metric_type(&self) -> MetricType {
        MetricType::Histogram
    }
}
