//! The metrics of DataCaches and WarmUpJobs. They are made anew for each scrape, so none outlives
//! its resource.

use std::{cmp::Reverse, collections::HashMap, sync::atomic::AtomicU64};

use datacache_crds::{DataCache, Phase, WarmUpJob};
use kube::ResourceExt;
use prometheus_client::{
    metrics::{family::Family, gauge::Gauge},
    registry::Registry,
};

use super::Labels;
use crate::job_phase::is_busy;

/// The most jobs of one DataCache that have metrics. Unfinished and newer jobs come first.
const MAX_JOBS: usize = 20;

/// The gauges of one scrape.
pub struct ResourceGauges {
    pub registry: Registry,
    families: HashMap<&'static str, Family<Labels, Gauge<f64, AtomicU64>>>,
}

fn with_label(labels: &Labels, name: &'static str, value: &str) -> Labels {
    let mut labels = labels.clone();
    labels.push((name, value.into()));
    labels
}

impl ResourceGauges {
    pub fn new() -> Self {
        Self {
            registry: Registry::with_prefix("datacache"),
            families: HashMap::new(),
        }
    }

    fn set(&mut self, name: &'static str, help: &str, labels: &Labels, value: f64) {
        let family = self.families.entry(name).or_insert_with(|| {
            let family = Family::default();
            self.registry.register(name, help, family.clone());
            family
        });
        family.get_or_create(labels).set(value);
    }

    pub fn add_cache(&mut self, cache: &DataCache) {
        let Some(status) = &cache.status else {
            return;
        };
        let labels = vec![
            ("namespace", cache.namespace_or_default().into()),
            ("cache", cache.name().into()),
        ];
        let agents = status.agents;
        self.set(
            "agents_desired",
            "Nodes that should run an agent",
            &labels,
            agents.desired.into(),
        );
        self.set(
            "agents_ready",
            "Nodes whose agent is ready",
            &labels,
            agents.ready.into(),
        );
        self.set(
            "agents_lost",
            "Nodes with an agent that have stopped reporting",
            &labels,
            agents.lost.unwrap_or(0).into(),
        );
        for condition in &status.conditions {
            let labels = with_label(&labels, "condition", &condition.type_);
            let holds = f64::from(condition.status == "True");
            self.set("condition", "1 while a condition holds", &labels, holds);
        }
        if let Some(hits) = status.usage.estimated_hit_percent {
            for (size, percent) in [
                ("0.5", hits.half),
                ("1", hits.current),
                ("2", hits.twice),
                ("4", hits.four_times),
            ] {
                let help = "The hit ratio at a multiple of the capacity";
                let labels = with_label(&labels, "size", size);
                self.set("estimated_hit_ratio", help, &labels, percent / 100.0);
            }
        }
        for hotspot in &status.hotspots {
            let labels = with_label(&labels, "table", &hotspot.table);
            for (window, reads, bytes) in [
                ("1d", hotspot.reads_per_day, hotspot.bytes_per_day),
                ("7d", hotspot.reads_per_week, hotspot.bytes_read),
            ] {
                let labels = with_label(&labels, "window", window);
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

    pub fn add_jobs(&mut self, mut jobs: Vec<&WarmUpJob>) {
        let cache_of = |job: &WarmUpJob| (job.namespace(), job.spec.cache.clone());
        jobs.sort_by_cached_key(|job| {
            let rank = match job.status.as_ref().map(|status| status.phase) {
                Some(Phase::Running) => 0,
                Some(Phase::Pending) => 1,
                _ => 2,
            };
            (cache_of(job), rank, Reverse(job.creation_timestamp()))
        });
        for jobs_of_cache in jobs.chunk_by(|a, b| cache_of(a) == cache_of(b)) {
            for job in jobs_of_cache.iter().take(MAX_JOBS) {
                self.add_job(job);
            }
        }
    }

    fn add_job(&mut self, job: &WarmUpJob) {
        let Some(status) = &job.status else { return };
        let labels = vec![
            ("namespace", job.namespace().unwrap_or_default()),
            ("cache", job.spec.cache.clone()),
            ("warm_up", job.name_any()),
        ];
        let with_phase = with_label(&labels, "phase", &format!("{:?}", status.phase));
        self.set("warm_up_phase", "1 for a job's phase", &with_phase, 1.0);
        self.set(
            "warm_up_size_bytes",
            "What a job has to load",
            &labels,
            status.figures.total_bytes as f64,
        );
        self.set(
            "warm_up_warmed_bytes",
            "What it has in the cache",
            &labels,
            status.figures.warmed_bytes as f64,
        );
        self.set(
            "warm_up_busy",
            "1 while a job should be making progress",
            &labels,
            is_busy(job, status).into(),
        );
    }
}
