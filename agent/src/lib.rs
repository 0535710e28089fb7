//! The agent: an S3 endpoint that caches objects in memory and on local disks.
//!
//! This library exists for the binary, its tests and the fuzzers. It is not a stable API.

mod admin;
mod body;
pub mod config;
mod error;
#[doc(hidden)]
pub mod fuzzing;
mod gateway;
pub mod memory;
mod metrics;
mod origin;
mod read;
pub mod server;
mod target;

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicU64, AtomicUsize},
};

use arc_swap::ArcSwap;
use datacache_crds::Manifest;
use parking_lot::Mutex;

use crate::{
    config::{Environment, Settings},
    gateway::{Buffers, Writes},
    metrics::Metrics,
    read::Cache,
};

/// Everything that the S3 port and the admin port share.
pub struct Agent {
    environment: Environment,
    settings: ArcSwap<Settings>,
    /// Why the newest configuration was refused, if it was.
    config_error: Mutex<Option<String>>,
    cache: Cache,
    /// The configured size. The capacity in force is lower while the process is short of memory.
    page_cache_bytes: AtomicU64,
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
            environment,
            settings: ArcSwap::from_pointee(settings),
            config_error: Mutex::default(),
            cache: Cache::new(metrics.clone()),
            page_cache_bytes: AtomicU64::new(0),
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
