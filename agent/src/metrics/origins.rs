//! Counts the traffic with each origin, beside the sums over all of them.

use std::{sync::Arc, time::Duration};

use prometheus_client::{
    metrics::{counter::Counter, family::Family},
    registry::Registry,
};

use super::{Metrics, register};

/// This is the label of `spec.origin`. No bucket can have it as its name.
pub const DEFAULT_ORIGIN: &str = "*";

type Label = [(&'static str, String); 1];

pub(super) struct OriginFamilies {
    requests: Family<Label, Counter>,
    failures: Family<Label, Counter>,
    bytes: Family<Label, Counter>,
    read_seconds: Family<Label, Counter<f64>>,
}

impl OriginFamilies {
    pub(super) fn new(r: &mut Registry) -> Self {
        Self {
            requests: register(r, "per_origin_requests", "Requests sent to each origin"),
            failures: register(
                r,
                "per_origin_failures",
                "Those that broke, or that it could not serve",
            ),
            bytes: register(r, "per_origin_bytes", "Object bytes read from each origin"),
            read_seconds: register(
                r,
                "per_origin_read_wait_seconds",
                "Time until each origin began to answer requests other than writes",
            ),
        }
    }
}

/// The counters of one origin.
#[derive(Clone)]
pub struct OriginMetrics {
    pub all: Arc<Metrics>,
    requests: Counter,
    failures: Counter,
    bytes: Counter,
    read_seconds: Counter<f64>,
}

impl OriginMetrics {
    /// `name` is a bucket's, which needs no escaping, or [`DEFAULT_ORIGIN`].
    pub fn new(all: &Arc<Metrics>, name: &str) -> Self {
        let label = [("origin", name.to_owned())];
        let families = &all.origins;
        Self {
            all: all.clone(),
            requests: families.requests.get_or_create(&label).clone(),
            failures: families.failures.get_or_create(&label).clone(),
            bytes: families.bytes.get_or_create(&label).clone(),
            read_seconds: families.read_seconds.get_or_create(&label).clone(),
        }
    }

    pub fn count_request(&self) {
        self.all.origin_requests.inc();
        self.requests.inc();
    }

    pub fn count_failure(&self) {
        self.all.origin_failures.inc();
        self.failures.inc();
    }

    pub fn count_bytes(&self, bytes: u64) {
        self.all.origin_bytes.inc_by(bytes);
        self.bytes.inc_by(bytes);
    }

    pub fn count_read_wait(&self, waited: Duration) {
        self.all.origin_read_seconds.inc_by(waited.as_secs_f64());
        self.read_seconds.inc_by(waited.as_secs_f64());
    }
}
