//! Turns a manifest into what the agent runs with.
//!
//! Invariant: a manifest is applied whole or not at all, and a request keeps the settings that it began with.

pub(crate) mod members;
mod sources;
mod tiers;
pub(crate) mod tls;

use std::{collections::HashMap, env, path::PathBuf, sync::Arc, time::Duration};

use anyhow::{Context, bail};
use datacache_crds::{DataCache, EvictionPolicy, Fill, Manifest};
use datacache_store::{FaultHook, Label, ObjectId, Policy};
pub use sources::{Sources, check, follow, load, load_peers};
use sysinfo::{MemoryRefreshKind, RefreshKind, System};
use tokio_rustls::TlsAcceptor;

use crate::{
    Agent,
    gateway::Client,
    origin::{Origin, OriginConfig},
};

const STRIPE_BYTES: u32 = 4 << 20;

/// What does not come from the manifest, and is fixed for the life of the process.
pub struct Environment {
    pub node: String,
    pub admin_token: Option<String>,
    /// The memory that this process may use, unless the manifest names a limit.
    pub memory_bytes: u64,
    /// Paths on the file systems that the kubelet watches.
    pub kubelet_paths: Vec<PathBuf>,
    pub disk_faults: Option<FaultHook>,
}

impl Environment {
    pub fn of_process(node: String) -> anyhow::Result<Self> {
        let system = System::new_with_specifics(
            RefreshKind::nothing().with_memory(MemoryRefreshKind::nothing().with_ram()),
        )
        .context("cannot read the size of the memory")?;
        let token = env::var("DATACACHE_ADMIN_TOKEN").unwrap_or_default();
        // The operator passes the container's limit, which is right under either version of cgroups.
        let given = env::var("DATACACHE_MEMORY_LIMIT_BYTES")
            .ok()
            .and_then(|bytes| bytes.parse().ok());
        let cgroup = system
            .cgroup_limits()
            .map_or(u64::MAX, |limits| limits.total_memory);
        // In a pod, the first is a file in the kubelet's directory, and the root lies with the images.
        let in_pod = env::var_os("KUBERNETES_SERVICE_HOST").is_some();
        let kubelet_paths: &[&str] = if in_pod {
            &["/dev/termination-log", "/"]
        } else {
            &["/var/lib/kubelet"]
        };
        Ok(Self {
            node,
            admin_token: Some(token.trim().to_owned()).filter(|token| !token.is_empty()),
            memory_bytes: given.unwrap_or(cgroup).min(system.total_memory()),
            kubelet_paths: kubelet_paths.iter().map(PathBuf::from).collect(),
            disk_faults: None,
        })
    }
}

pub(crate) struct Settings {
    pub cache: DataCache,
    pub revision: Option<u64>,
    /// By access key id.
    pub clients: HashMap<String, Client>,
    pub origin: Arc<Origin>,
    pub tls: Option<TlsAcceptor>,
    /// False when every read passes through.
    pub caching: bool,
    pub block_bytes: u32,
    pub fill: Fill,
    pub max_staleness: Duration,
    pub stale_if_error: Duration,
}

impl Settings {
    pub fn new(manifest: &Manifest, previous: Option<&Self>) -> anyhow::Result<Self> {
        let (spec, revision) = (&manifest.cache.spec, manifest.revision());
        // The operator reports a missing Secret itself, and its agents go on with the keys that remain, so that deleting
        // a Secret revokes it. In a user's file it is a mistake to point out.
        let errors = manifest.secret_errors();
        if revision.is_none() && !errors.is_empty() {
            bail!(
                "{}",
                errors
                    .iter()
                    .map(ToString::to_string)
                    .collect::<Vec<_>>()
                    .join("; ")
            );
        }
        let mut clients = HashMap::new();
        for (client, keys) in manifest.client_keys() {
            match keys {
                Ok(keys) => {
                    _ = clients.insert(
                        keys.access_key_id,
                        Client::new(client.clone(), &keys.secret_access_key),
                    )
                }
                Err(error) => {
                    tracing::warn!(client = client.name, %error, "the client has no keys")
                }
            }
        }
        let config = OriginConfig::of(manifest);
        let origin = match previous.filter(|previous| *previous.origin.config() == config) {
            Some(previous) => previous.origin.clone(),
            None => Arc::new(Origin::new(config)?),
        };
        Ok(Self {
            cache: manifest.cache.clone(),
            revision,
            clients,
            origin,
            tls: tls::acceptor(manifest).context("spec.tls.secret")?,
            caching: spec.enabled && (spec.page_cache.enabled || spec.block_cache.enabled),
            block_bytes: spec.block_cache.block_size.of(0) as u32,
            fill: spec.block_cache.fill,
            max_staleness: spec.consistency.max_staleness.duration(),
            stale_if_error: spec.consistency.stale_if_error.duration(),
        })
    }

    pub fn id_of(&self, label: &Label) -> ObjectId {
        ObjectId::new(self.origin.identity(), self.block_bytes, label)
    }

    /// A stripe has one owner, and is the most that one request to the origin asks for.
    pub fn stripe_blocks(&self) -> u32 {
        (STRIPE_BYTES / self.block_bytes).max(1)
    }

    /// The first block of the next stripe.
    pub fn stripe_end(&self, block: u32) -> u32 {
        (block - block % self.stripe_blocks()).saturating_add(self.stripe_blocks())
    }

    pub fn prefetches(&self) -> bool {
        self.cache.spec.prefetch.enabled
    }

    pub fn previous_owner_for(&self) -> Duration {
        self.cache.spec.sharing.previous_owner_for.duration()
    }

    pub fn policy(&self) -> Policy {
        match self.cache.spec.block_cache.eviction_policy {
            EvictionPolicy::Adaptive => Policy::Adaptive,
            EvictionPolicy::Slru => Policy::Slru,
            EvictionPolicy::Lru => Policy::Lru,
        }
    }
}

impl Agent {
    /// Applies a new manifest, unless it is an older one of the operator's. On an error nothing changes.
    pub fn reload(&self, manifest: &Manifest) -> anyhow::Result<()> {
        let current = self.settings.load_full();
        if manifest
            .revision()
            .zip(current.revision)
            .is_some_and(|(new, current)| new <= current)
        {
            return Ok(());
        }
        let settings = Settings::new(manifest, Some(&current))?;
        let link = members::link(
            manifest,
            &self.environment,
            self.sharing.group().link.as_deref(),
        )?;
        self.sharing.change(None, link);
        self.settings.store(Arc::new(settings));
        self.size_tiers(manifest, false);
        *self.config_error.lock() = None;
        tracing::info!(
            revision = manifest.revision(),
            "applied a new configuration"
        );
        Ok(())
    }
}
