//! The running program: its current settings, its caches, and the limits on queries.

use std::{
    convert::Infallible,
    fs,
    io::ErrorKind,
    path::{Path, PathBuf},
    sync::{Arc, Weak},
    time::Duration,
};

use anyhow::Context;
use arc_swap::ArcSwap;
use datacache_crds::Manifest;
use parking_lot::Mutex;
use sysinfo::{Pid, ProcessRefreshKind, ProcessesToUpdate, System};
use tokio::{runtime::Handle, sync::Semaphore, time::sleep};
use tokio_util::sync::CancellationToken;

use crate::{
    context::{QueryContext, QueryOptions, Shared},
    engine::Engine,
    metrics::Readings,
    options::Options,
    settings::Settings,
    sql::Mode,
    table::Catalog,
};

const MAX_RUNNING: usize = 8;
/// The most queries that may be running or waiting.
pub const MAX_ADMITTED: usize = MAX_RUNNING + 256;
const MEMORY_CHECK_INTERVAL: Duration = Duration::from_millis(50);

/// Everything that lives as long as the program.
pub struct Service {
    pub settings: ArcSwap<Settings>,
    engine: ArcSwap<Engine>,
    pub catalog: Catalog,
    pub shared: Arc<Shared>,
    /// The runtime that queries run on.
    pub workers: Handle,
    /// A query holds one of these permits while it waits and while it runs.
    pub admitted: Arc<Semaphore>,
    /// A query holds one of these permits while it runs.
    pub running: Semaphore,
    pub query_timeout: Duration,
    agent_url: String,
    spill_directory: Option<PathBuf>,
    /// The alarm exists only while a running query holds it.
    memory_alarm: Mutex<Weak<CancellationToken>>,
}

impl Service {
    pub fn new(
        manifest: &Manifest,
        options: &Options,
        workers: Handle,
    ) -> anyhow::Result<Arc<Self>> {
        let settings = Settings::new(manifest, &options.agent, None)?;
        let spill_directory = options.spill_dir.as_deref().map(empty_spill_directory);
        let spill_directory = spill_directory.transpose()?;
        let engine = Engine::new(settings.budget(), spill_directory.as_deref())?;
        let service = Self {
            engine: ArcSwap::from_pointee(engine),
            spill_directory,
            settings: ArcSwap::from_pointee(settings),
            catalog: Catalog::default(),
            shared: Arc::default(),
            workers,
            admitted: Arc::new(Semaphore::new(MAX_ADMITTED)),
            running: Semaphore::new(MAX_RUNNING),
            query_timeout: options.time_limit.duration(),
            agent_url: options.agent.clone(),
            memory_alarm: Mutex::default(),
        };
        service.resize_caches();
        Ok(Arc::new(service))
    }

    /// Makes the context for one attempt at a query.
    pub fn context(&self, options: QueryOptions, mode: Mode) -> Arc<QueryContext> {
        QueryContext::new(self.shared.clone(), self.engine.load_full(), options, mode)
    }

    /// Applies a new manifest, or logs why it is refused.
    pub fn reload(&self, file: anyhow::Result<&[u8]>) {
        if let Err(error) = file.and_then(|file| self.apply(file)) {
            tracing::error!(
                error = format!("{error:#}"),
                "refused a new configuration, and kept the last good one"
            );
        }
    }

    fn apply(&self, file: &[u8]) -> anyhow::Result<()> {
        let manifest = Manifest::parse(file)?;
        let current = self.settings.load_full();
        if let Some(revision) = manifest.revision()
            && let Some(current_revision) = current.revision
            && revision <= current_revision
        {
            return Ok(());
        }
        let settings = Settings::new(&manifest, &self.agent_url, Some(&current))?;
        let (new, old) = (settings.budget(), current.budget());
        if (new.work, new.spill) != (old.work, old.spill) {
            let engine = Engine::new(new, self.spill_directory.as_deref())?;
            self.engine.store(engine.into());
        }
        self.settings.store(settings.into());
        self.resize_caches();
        tracing::info!(
            revision = manifest.revision(),
            "applied a new configuration"
        );
        Ok(())
    }

    fn resize_caches(&self) {
        let budget = self.settings.load().budget();
        self.shared.results.resize(budget.results);
        self.catalog.resize(budget.metadata / 2);
        self.shared
            .pages
            .resize(budget.metadata / 2, budget.columns);
    }

    pub fn clear_caches(&self) {
        self.shared.results.clear();
        self.shared.pages.clear();
        self.catalog.clear();
    }

    /// Renders the page that `/metrics` serves.
    pub fn metrics_page(&self) -> String {
        let running = MAX_RUNNING - self.running.available_permits();
        let admitted = MAX_ADMITTED - self.admitted.available_permits();
        self.shared.metrics.encode(&Readings {
            results: self.shared.results.stat(),
            pages: self.shared.pages.usage(),
            running: running as u64,
            waiting: admitted.saturating_sub(running) as u64,
        })
    }

    /// Returns a token that is cancelled if the process comes close to its memory limit while the
    /// token is held.
    pub fn memory_alarm(&self) -> Arc<CancellationToken> {
        let mut current = self.memory_alarm.lock();
        let alarm = current
            .upgrade()
            .filter(|alarm| !alarm.is_cancelled())
            .unwrap_or_default();
        *current = Arc::downgrade(&alarm);
        alarm
    }

    /// Ends the running queries when the process nears its memory limit. Not all that a query
    /// allocates is counted, and being killed would take the agent's pod out of its Service.
    pub async fn watch_memory(&self) -> Infallible {
        let Ok(mut system) = System::new() else {
            tracing::warn!("cannot watch this process's memory");
            return std::future::pending().await;
        };
        loop {
            sleep(MEMORY_CHECK_INTERVAL).await;
            let Some(alarm) = self.memory_alarm.lock().upgrade() else {
                continue;
            };
            let resident = resident_bytes(&mut system);
            let limit = self.settings.load().query_cache().memory_limit_bytes();
            if resident > limit / 10 * 9 && !alarm.is_cancelled() {
                tracing::warn!(
                    resident,
                    limit,
                    "ending the running queries, for want of memory"
                );
                alarm.cancel();
                self.shared.pages.clear();
            }
        }
    }
}

/// Makes a directory below `parent`, without what a process that was killed has left in it.
fn empty_spill_directory(parent: &Path) -> anyhow::Result<PathBuf> {
    let directory = parent.join("datacache-spill");
    let emptied = match fs::remove_dir_all(&directory) {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
        _ => fs::create_dir_all(&directory),
    };
    emptied.with_context(|| format!("cannot spill to {}", directory.display()))?;
    Ok(directory)
}

fn resident_bytes(system: &mut System) -> u64 {
    let pid = Pid::from_u32(std::process::id());
    let memory_only = ProcessRefreshKind::nothing().with_memory();
    system.refresh_processes_specifics(ProcessesToUpdate::Some(&[pid]), false, memory_only);
    system.process(pid).map_or(0, |process| process.memory())
}
