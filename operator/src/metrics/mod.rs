//! The operator's metrics page.

mod resources;

use datacache_crds::WarmUpJob;
use kube::runtime::reflector::Store;
use parking_lot::Mutex;
use prometheus_client::{
    encoding::text,
    metrics::{
        counter::Counter,
        family::Family,
        gauge::Gauge,
        histogram::{Histogram, exponential_buckets},
    },
    registry::Registry,
};
use resources::ResourceGauges;

use crate::guarded::{GuardedCache, GuardedJob};

type Labels = Vec<(&'static str, String)>;

/// The resources of one scope, as its watches have them.
struct Watches {
    caches: Store<GuardedCache>,
    jobs: Store<GuardedJob>,
}

/// The figures of the operator itself, and the watches that those of its resources come from.
pub struct Metrics {
    registry: Registry,
    pub leader: Gauge,
    pub pending_sweeps: Gauge,
    pub sweep_failures: Counter,
    /// Reconciliations that succeeded.
    pub successes: Counter,
    /// Reconciliations that failed.
    pub failures: Counter,
    pub reconcile_seconds: Histogram,
    watches: Mutex<Vec<Watches>>,
}

impl Default for Metrics {
    fn default() -> Self {
        let leader = Gauge::default();
        let results = Family::<Labels, Counter>::default();
        let reconcile_seconds = Histogram::new(exponential_buckets(0.01, 4.0, 7));
        let pending_sweeps = Gauge::default();
        let sweep_failures = Counter::default();

        let mut registry = Registry::with_prefix("datacache_operator");
        registry.register("leader", "1 in the operator that leads", leader.clone());
        registry.register(
            "reconciliations",
            "Reconciliations of DataCaches",
            results.clone(),
        );
        registry.register(
            "reconcile_seconds",
            "The time that they took",
            reconcile_seconds.clone(),
        );
        registry.register(
            "pending_sweeps",
            "Nodes that hold files which are to be removed",
            pending_sweeps.clone(),
        );
        registry.register(
            "sweep_failures",
            "Tries to remove them that failed",
            sweep_failures.clone(),
        );
        let with_result = |name: &str| {
            results
                .get_or_create(&vec![("result", name.into())])
                .clone()
        };
        Self {
            registry,
            leader,
            pending_sweeps,
            sweep_failures,
            successes: with_result("ok"),
            failures: with_result("error"),
            reconcile_seconds,
            watches: Mutex::default(),
        }
    }
}

impl Metrics {
    /// Adds the resources of one scope to the page.
    pub fn add_watches(&self, caches: Store<GuardedCache>, jobs: Store<GuardedJob>) {
        self.watches.lock().push(Watches { caches, jobs });
    }

    /// Returns the page, in the OpenMetrics format.
    pub fn encode(&self) -> String {
        let mut gauges = ResourceGauges::new();
        for watches in self.watches.lock().iter() {
            for guarded in watches.caches.state() {
                if let Ok(cache) = &guarded.0 {
                    gauges.add_cache(cache);
                }
            }
            let guarded = watches.jobs.state();
            let jobs: Vec<&WarmUpJob> = guarded
                .iter()
                .filter_map(|job| job.0.as_ref().ok())
                .collect();
            gauges.add_jobs(jobs);
        }
        let mut page = String::new();
        text::encode_registry(&mut page, &self.registry).expect("writing to a string cannot fail");
        text::encode(&mut page, &gauges.registry).expect("writing to a string cannot fail");
        page
    }
}
