//! The operator's metrics. Those of resources are made for each scrape from the watches, so none outlives its resource.

use std::{cmp::Reverse, collections::HashMap, sync::atomic::AtomicU64, time::Duration};

use datacache_crds::{DataCache, Phase, WarmUpJob};
use kube::{ResourceExt, core::DeserializeGuard, runtime::reflector::Store};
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

/// For each DataCache, unfinished and newer jobs first.
const MAX_JOBS: usize = 20;

type Labels = Vec<(&'static str, String)>;
type Watches = (
    Store<DeserializeGuard<DataCache>>,
    Store<DeserializeGuard<WarmUpJob>>,
);

pub struct Metrics {
    registry: Registry,
    pub leader: Gauge,
    pub pending_sweeps: Gauge,
    pub sweep_failures: Counter,
    reconciliations: [Counter; 2],
    reconcile_seconds: Histogram,
    watches: Mutex<Vec<Watches>>,
}

impl Default for Metrics {
    fn default() -> Self {
        let (mut registry, results) = (
            Registry::with_prefix("datacache_operator"),
            Family::<Labels, Counter>::default(),
        );
        let (leader, pending_sweeps, sweep_failures): (Gauge, Gauge, Counter) = Default::default();
        let reconcile_seconds = Histogram::new(exponential_buckets(0.01, 4.0, 7));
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
        let reconciliations = ["error", "ok"].map(|name| {
            results
                .get_or_create(&vec![("result", name.into())])
                .clone()
        });
        let watches = Mutex::default();
        Self {
            registry,
            leader,
            pending_sweeps,
            sweep_failures,
            reconciliations,
            reconcile_seconds,
            watches,
        }
    }
}

impl Metrics {
    pub fn show(&self, watches: Watches) {
        self.watches.lock().push(watches);
    }

    pub fn reconciled(&self, is_ok: bool, elapsed: Duration) {
        self.reconciliations[usize::from(is_ok)].inc();
        self.reconcile_seconds.observe(elapsed.as_secs_f64());
    }

    pub fn encode(&self) -> String {
        let mut gauges = Gauges {
            registry: Registry::with_prefix("datacache"),
            families: HashMap::new(),
        };
        for (caches, jobs) in self.watches.lock().iter() {
            caches
                .state()
                .iter()
                .flat_map(|cache| &cache.0)
                .for_each(|cache| gauges.cache(cache));
            gauges.jobs(jobs.state().iter().flat_map(|job| &job.0).collect());
        }
        let mut page = String::new();
        text::encode_registry(&mut page, &self.registry)
            .and_then(|()| text::encode(&mut page, &gauges.registry))
            .expect("writing to a string cannot fail");
        page
    }
}

struct Gauges {
    registry: Registry,
    families: HashMap<&'static str, Family<Labels, Gauge<f64, AtomicU64>>>,
}

impl Gauges {
    fn set(
        &mut self,
        name: &'static str,
        help: &str,
        labels: &[&[(&'static str, &str)]],
        value: f64,
    ) {
        let family = self.families.entry(name).or_insert_with(|| {
            let family = Family::default();
            self.registry.register(name, help, family.clone());
            family
        });
        let label = |(name, value): (&'static str, &str)| (name, value.to_owned());
        family
            .get_or_create(&labels.concat().into_iter().map(label).collect())
            .set(value);
    }

    fn cache(&mut self, cache: &DataCache) {
        let (Some(status), of) = (
            &cache.status,
            &[
                ("namespace", cache.namespace_or_default()),
                ("cache", cache.name()),
            ],
        ) else {
            return;
        };
        self.set(
            "agents_desired",
            "Nodes that should run an agent",
            &[of],
            status.agents.desired.into(),
        );
        self.set(
            "agents_ready",
            "Nodes whose agent is ready",
            &[of],
            status.agents.ready.into(),
        );
        self.set(
            "agents_lost",
            "Nodes with an agent that have stopped reporting",
            &[of],
            status.agents.lost.unwrap_or(0).into(),
        );
        for condition in &status.conditions {
            let holds = f64::from(condition.status == "True");
            self.set(
                "condition",
                "1 while a condition holds",
                &[of, &[("condition", &condition.type_)]],
                holds,
            );
        }
        if let Some(hits) = status.usage.estimated_hit_percent {
            for (size, percent) in [
                ("0.5", hits.half),
                ("1", hits.current),
                ("2", hits.twice),
                ("4", hits.four_times),
            ] {
                let help = "The hit ratio at a multiple of the capacity";
                self.set(
                    "estimated_hit_ratio",
                    help,
                    &[of, &[("size", size)]],
                    percent / 100.0,
                );
            }
        }
        for hot in &status.hotspots {
            for (window, reads, bytes) in [
                ("1d", hot.reads_per_day, hot.bytes_per_day),
                ("7d", hot.reads_per_week, hot.bytes_read),
            ] {
                let labels = [&of[..], &[("table", &hot.table), ("window", window)]];
                self.set(
                    "table_reads",
                    "Reads of one of the hottest tables",
                    &labels,
                    reads as f64,
                );
                self.set(
                    "table_read_bytes",
                    "The bytes of those reads",
                    &labels,
                    bytes as f64,
                );
            }
        }
    }

    fn jobs(&mut self, mut jobs: Vec<&WarmUpJob>) {
        let phase = |job: &WarmUpJob| job.status.as_ref().map(|status| status.phase);
        jobs.sort_by_cached_key(|job| {
            let rank = [Some(Phase::Pending), Some(Phase::Running)]
                .iter()
                .position(|live| *live == phase(job));
            (
                job.namespace(),
                job.spec.cache.clone(),
                Reverse((rank, job.creation_timestamp())),
            )
        });
        let by_cache =
            jobs.chunk_by(|a, b| (a.namespace(), &a.spec.cache) == (b.namespace(), &b.spec.cache));
        for job in by_cache.flat_map(|jobs| jobs.iter().take(MAX_JOBS)) {
            let Some(status) = &job.status else { continue };
            let (namespace, name, figures) = (
                job.namespace().unwrap_or_default(),
                job.name_any(),
                &status.figures,
            );
            let of = &[
                ("namespace", &*namespace),
                ("cache", &job.spec.cache),
                ("warm_up", &name),
            ];
            self.set(
                "warm_up_phase",
                "1 for a job's phase",
                &[of, &[("phase", &format!("{:?}", status.phase))]],
                1.0,
            );
            self.set(
                "warm_up_size_bytes",
                "What a job has to load",
                &[of],
                figures.total_bytes as f64,
            );
            self.set(
                "warm_up_warmed_bytes",
                "What it has in the cache",
                &[of],
                figures.warmed_bytes as f64,
            );
            let is_busy = f64::from(crate::jobs::is_busy(job, status));
            self.set(
                "warm_up_busy",
                "1 while a job should be making progress",
                &[of],
                is_busy,
            );
        }
    }
}
