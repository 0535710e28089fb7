//! The agent: an S3 endpoint that caches objects in memory and on local disks.
//!
//! This library exists for the binary, its tests and the fuzzers. It is not a stable API.

mod admin;
mod admission;
mod body;
pub mod config;
mod error;
#[doc(hidden)]
pub mod fuzzing;
mod gateway;
mod headers;
mod hotspots;
mod housekeeping;
pub mod memory;
mod metrics;
mod origin;
mod prefetch;
mod read;
pub mod server;
mod sharing;
mod target;
mod warm_up;
mod write_through;

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicUsize},
};

use arc_swap::ArcSwap;
use datacache_crds::Manifest;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio_util::task::TaskTracker;

use crate::{
    admission::{Profiles, Scans},
    config::{Environment, Settings},
    gateway::{Buffers, Writes},
    hotspots::Hotspots,
    metrics::Metrics,
    prefetch::Prefetcher,
    read::Cache,
    sharing::Sharing,
    warm_up::WarmUps,
    write_through::WriteThrough,
};

/// Everything that the S3 port and the admin port share.
pub struct Agent {
    environment: Environment,
    settings: ArcSwap<Settings>,
    /// Why the newest configuration was refused, if it was.
    config_error: Mutex<Option<String>>,
    cache: Cache,
    prefetcher: Prefetcher,
    memory: memory::Limits,
    sharing: Sharing,
    warm_ups: WarmUps,
    handovers: TaskTracker,
    hotspots: Hotspots,
    scans: Scans,
    profiles: Profiles,
    write_through: WriteThrough,
    clearings: Arc<Semaphore>,
    buffers: Buffers,
    writes: Writes,
    metrics: Arc<Metrics>,
    /// Open connections on the S3 port.
    connections: AtomicUsize,
    /// Set when the agent has been told to stop. It goes on serving, but is no longer ready.
    draining: AtomicBool,
}

impl Agent {
    /// Starts to open the disks in the background.
    pub fn new(manifest: &Manifest, environment: Environment) -> anyhow::Result<Arc<Self>> {
        let (settings, metrics) = (Settings::new(manifest, None)?, Arc::new(Metrics::default()));
        let agent = Self {
            sharing: Sharing::new(
                &environment.node,
                config::members::link(manifest, &environment, None)?,
            ),
            warm_ups: WarmUps::default(),
            handovers: TaskTracker::new(),
            hotspots: Hotspots::default(),
            environment,
            settings: ArcSwap::from_pointee(settings),
            config_error: Mutex::default(),
            cache: Cache::new(metrics.clone()),
            prefetcher: Prefetcher::default(),
            memory: memory::Limits::default(),
            scans: Scans::default(),
            profiles: Profiles::default(),
            write_through: WriteThrough::default(),
            clearings: Arc::new(Semaphore::new(admin::MAX_CLEARINGS)),
            buffers: Buffers::default(),
            writes: Writes::default(),
            metrics,
            connections: AtomicUsize::new(0),
            draining: AtomicBool::new(false),
        };
        agent.size_tiers(manifest, manifest.cache.spec.block_cache.clear_on_start);
        Ok(Arc::new(agent))
    }
}
