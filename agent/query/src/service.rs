//! Everything that queries share.

use std::{
    convert::Infallible,
    env,
    sync::{Arc, Weak},
    time::Duration,
};

use arc_swap::ArcSwap;
use datacache_crds::Manifest;
use parking_lot::Mutex;
use sysinfo::{Pid, ProcessRefreshKind, ProcessesToUpdate, System};
use tokio::{runtime::Handle, sync::Semaphore, time::sleep};
use tokio_util::sync::CancellationToken;

use crate::{
    Options, cache::Results, engine::Engine, metrics::Metrics, scan::Pages, settings::Settings,
    table::Catalog,
};

pub const RUNNING_AT_ONCE: usize = 8;
/// With those that run.
pub const ADMITTED_AT_ONCE: usize = RUNNING_AT_ONCE + 256;
const MEMORY_CHECK_EVERY: Duration = Duration::from_millis(50);

pub struct Service {
    pub settings: ArcSwap<Settings>,
    pub engine: ArcSwap<Engine>,
    pub catalog: Catalog,
    pub pages: Pages,
    pub results: Results,
    pub metrics: Metrics,
    pub workers: Handle,
    pub admissions: Arc<Semaphore>,
    pub turns: Semaphore,
    pub time_limit: Duration,
    pub admin_token: Option<String>,
    agent_url: String,
    /// Running queries hold it.
    memory_alarm: Mutex<Weak<CancellationToken>>,
}

impl Service {
    pub fn new(
        manifest: &Manifest,
        options: &Options,
        workers: Handle,
    ) -> anyhow::Result<Arc<Self>> {
        let settings = Settings::new(manifest, &options.agent)?;
        let service = Self {
            engine: ArcSwap::from_pointee(Engine::new(settings.budget().work)?),
            settings: ArcSwap::from_pointee(settings),
            catalog: Catalog::default(),
            pages: Pages::default(),
            results: Results::default(),
            metrics: Metrics::default(),
            workers,
            admissions: Arc::new(Semaphore::new(ADMITTED_AT_ONCE)),
            turns: Semaphore::new(RUNNING_AT_ONCE),
            time_limit: options.time_limit.duration(),
            admin_token: env::var("DATACACHE_ADMIN_TOKEN")
                .ok()
                .map(|it| it.trim().into())
                .filter(|it: &String| !it.is_empty()),
            agent_url: options.agent.clone(),
            memory_alarm: Mutex::default(),
        };
        service.resize();
        Ok(Arc::new(service))
    }

    pub fn reload(&self, file: anyhow::Result<&[u8]>) {
        let apply = || {
            let (manifest, current) = (Manifest::parse(file?)?, self.settings.load_full());
            if manifest
                .revision()
                .zip(current.revision)
                .is_none_or(|(new, current)| new > current)
            {
                let settings = Settings::new(&manifest, &self.agent_url)?;
                if settings.budget().work != current.budget().work {
                    self.engine
                        .store(Engine::new(settings.budget().work)?.into());
                }
                self.settings.store(settings.into());
                self.resize();
                tracing::info!(
                    revision = manifest.revision(),
                    "applied a new configuration"
                );
            }
            anyhow::Ok(())
        };
        if let Err(error) = apply() {
            tracing::error!(
                error = format!("{error:#}"),
                "refused a new configuration, and kept the last good one"
            );
        }
    }

    fn resize(&self) {
        let budget = self.settings.load().budget();
        self.results.entries.resize(budget.results);
        self.catalog.resize(budget.metadata / 2);
        self.pages.resize(budget.metadata / 2, budget.columns);
    }

    /// Is cancelled if the process comes close to its memory limit while this is held.
    pub fn memory_alarm(&self) -> Arc<CancellationToken> {
        let mut current = self.memory_alarm.lock();
        let alarm = current
            .upgrade()
            .filter(|alarm| !alarm.is_cancelled())
            .unwrap_or_default();
        *current = Arc::downgrade(&alarm);
        alarm
    }

    /// Not all that a query allocates is counted, and being killed would take the agent's pod out of its Service.
    pub async fn watch_memory(&self) -> Infallible {
        let (Ok(mut system), own) = (System::new(), Pid::from_u32(std::process::id())) else {
            tracing::warn!("cannot watch this process's memory");
            return std::future::pending().await;
        };
        loop {
            sleep(MEMORY_CHECK_EVERY).await;
            let Some(alarm) = self.memory_alarm.lock().upgrade() else {
                continue;
            };
            system.refresh_processes_specifics(
                ProcessesToUpdate::Some(&[own]),
                false,
                ProcessRefreshKind::nothing().with_memory(),
            );
            let (resident, limit) = (
                system.process(own).map_or(0, |it| it.memory()),
                self.settings
                    .load()
                    .cache
                    .spec
                    .query_cache
                    .memory_limit_bytes(),
            );
            if resident > limit / 10 * 9 && !alarm.is_cancelled() {
                tracing::warn!(
                    resident,
                    limit,
                    "ending the running queries, for want of memory"
                );
                alarm.cancel();
                self.pages.clear();
            }
        }
    }
}
