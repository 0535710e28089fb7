//! Builds the agent's parts, and hands each new configuration to them.
//!
//! Invariant: a manifest is applied whole or not at all.

pub mod config;
mod disks;
mod environment;
mod housekeeping;
mod kernel_cache;
pub mod memory;
mod tiers;

use std::{
    collections::HashMap,
    path::PathBuf,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::{Context, ensure};
use arc_swap::ArcSwap;
use datacache_crds::{Manifest, parse_members, peer_key};
use environment::Environment;
use parking_lot::Mutex;
use tokio::time::timeout;

use crate::{
    cache::Cache,
    coherence::Coherence,
    gateway::Gateway,
    hotspots::Hotspots,
    metrics::Metrics,
    peer_api,
    peers::{PeerClient, Peers},
    prefetch::Prefetcher,
    read::ReadPath,
    settings::{CurrentSettings, Settings},
    transfer::Transfers,
    warm_up::WarmUps,
    write_through::WriteThrough,
};

/// An agent with new disks is ready after this long, and takes back the rest while it serves.
const TAKE_BACK_BEFORE_READY: Duration = Duration::from_secs(60);

/// All the parts of one agent. Only the admin API and the server see it whole.
pub struct Agent {
    pub(crate) environment: Environment,
    pub(crate) settings: CurrentSettings,
    /// The manifest in force. Its lock is held while new settings are made.
    manifest: Mutex<Manifest>,
    /// Why the newest configuration was refused, if it was.
    pub(crate) config_error: Mutex<Option<String>>,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) peers: Arc<Peers>,
    pub(crate) cache: Arc<Cache>,
    pub(crate) coherence: Arc<Coherence>,
    pub(crate) read_path: Arc<ReadPath>,
    pub(crate) hotspots: Arc<Hotspots>,
    pub(crate) transfers: Arc<Transfers>,
    pub(crate) write_through: Arc<WriteThrough>,
    pub(crate) warm_ups: WarmUps,
    pub(crate) gateway: Gateway,
    memory: memory::Limits,
    disk_sizes: disks::LastSizes,
    /// How much the spec lets the cache store in each disk's directory.
    configured_sizes: Mutex<HashMap<PathBuf, datacache_store::Size>>,
    is_taking_back: AtomicBool,
    is_draining: AtomicBool,
}

impl Agent {
    /// Builds an agent, which starts to open its disks in the background.
    pub fn new(manifest: &Manifest, environment: Environment) -> anyhow::Result<Arc<Self>> {
        let metrics = Arc::new(Metrics::default());
        disks::require_pod_for_volumes(&manifest.cache, &environment)?;
        let settings = Settings::new(manifest, environment.pod_setup(), None, &metrics)?;
        let settings = Arc::new(ArcSwap::from_pointee(settings));
        let peer_client = new_peer_client(manifest, &environment, None)?;
        let peers = Arc::new(Peers::new(&environment.node, peer_client));
        let cache = Arc::new(Cache::new(metrics.clone()));
        peers.set_scope(manifest.cache.spec.sharing.scope);
        let coherence = Arc::new(Coherence::new(
            cache.clone(),
            peers.clone(),
            metrics.clone(),
        ));
        let prefetcher = Arc::new(Prefetcher::default());
        let read_path = Arc::new(ReadPath::new(
            cache.clone(),
            peers.clone(),
            metrics.clone(),
            prefetcher,
        ));
        let hotspots = Arc::new(Hotspots::default());
        let transfers = Arc::new(Transfers::new(read_path.clone(), settings.clone()));
        let write_through = Arc::new(WriteThrough::new(
            cache.clone(),
            metrics.clone(),
            transfers.clone(),
        ));
        let warm_ups = WarmUps::new(transfers.clone());
        let gateway = Gateway::new(
            settings.clone(),
            read_path.clone(),
            coherence.clone(),
            write_through.clone(),
            hotspots.clone(),
        );
        let agent = Self {
            is_taking_back: environment.pod.is_some().into(),
            environment,
            settings,
            manifest: manifest.clone().into(),
            config_error: Mutex::default(),
            metrics,
            peers,
            cache,
            coherence,
            read_path,
            hotspots,
            transfers,
            write_through,
            warm_ups,
            gateway,
            memory: memory::Limits::default(),
            disk_sizes: disks::LastSizes::default(),
            configured_sizes: Mutex::default(),
            is_draining: AtomicBool::new(false),
        };
        agent.size_tiers(manifest, manifest.cache.spec.block_cache.clear_on_start);
        Ok(Arc::new(agent))
    }

    /// Applies a new manifest, unless it is an older one of the operator's. On an error nothing
    /// changes.
    pub fn reload(&self, manifest: &Manifest) -> anyhow::Result<()> {
        let mut in_force = self.manifest.lock();
        let current = self.settings.load_full();
        if let Some((new, current)) = manifest.revision().zip(current.revision)
            && new <= current
        {
            return Ok(());
        }
        disks::require_pod_for_volumes(&manifest.cache, &self.environment)?;
        let pod = self.environment.pod_setup();
        let settings = Settings::new(manifest, pod, Some(&current), &self.metrics)?;
        let peer_client = self.peers.group().client.clone();
        if let Some(client) = new_peer_client(manifest, &self.environment, peer_client.as_deref())?
        {
            self.peers.set_client(client);
        }
        self.peers.set_scope(manifest.cache.spec.sharing.scope);
        self.settings.store(Arc::new(settings));
        self.size_tiers(manifest, false);
        in_force.clone_from(manifest);
        *self.config_error.lock() = None;
        tracing::info!(
            revision = manifest.revision(),
            "applied a new configuration"
        );
        Ok(())
    }

    /// Makes the settings anew, because a catalog has said where a table is.
    fn relocate_tables(&self) {
        let manifest = self.manifest.lock();
        let current = self.settings.load_full();
        match Settings::new(
            &manifest,
            self.environment.pod_setup(),
            Some(&current),
            &self.metrics,
        ) {
            Ok(settings) => {
                self.settings.store(Arc::new(settings));
                self.size_tiers(&manifest, false);
                tracing::info!("took the tables' locations from their catalogs");
            }
            Err(error) => tracing::warn!(%error, "cannot take the tables' locations"),
        }
    }

    /// Takes the members from a peers file. If this node was one and no longer is, it hands over
    /// what is hot.
    pub fn set_peers(&self, file: &[u8]) -> anyhow::Result<()> {
        let members = parse_members(file)?;
        ensure!(
            self.admin_token(&self.settings.load()).is_some(),
            "agents need the same DATACACHE_ADMIN_TOKEN to trust each other, and it is not set"
        );
        let count = members.len();
        let is_member = members
            .iter()
            .any(|line| line.member.name == self.environment.node);
        self.coherence.set_members(&members);
        let before = self.peers.set_members(members);
        if before.memberships() != self.peers.group().memberships() {
            tracing::info!(members = count, is_member, "the group has changed");
        }
        if let Some(me) = before.own_entry()
            && !is_member
            && self
                .read_path
                .sharing_group(&self.settings.load())
                .is_some()
        {
            self.transfers.start_leaving(me.membership());
        }
        Ok(())
    }

    pub(crate) fn admin_token<'a>(&'a self, settings: &'a Settings) -> Option<&'a String> {
        let of_environment = self.environment.admin_token.as_ref();
        settings.admin_token.as_ref().or(of_environment)
    }

    /// If the pod has new disks, fills them with what the pod before it handed over.
    pub(crate) async fn take_back(&self) {
        let disks = &self.cache.blocks;
        let is_new = disks.is_usable() && (self.environment.has_volumes() || disks.blocks() == 0);
        if !self.is_taking_back() || !is_new {
            self.is_taking_back.store(false, Relaxed);
            return;
        }
        // Which blocks are this node's depends on the other members' sizes.
        self.coherence.await_members().await;
        let mut taking = pin!(self.transfers.take_back());
        let is_done = timeout(TAKE_BACK_BEFORE_READY, &mut taking).await.is_ok();
        self.is_taking_back.store(false, Relaxed);
        if !is_done {
            taking.await;
        }
    }

    /// Whether the agent is not yet ready, because it is taking its blocks back.
    pub(crate) fn is_taking_back(&self) -> bool {
        self.is_taking_back.load(Relaxed)
    }

    /// Returns the routes for other agents.
    pub(crate) fn peer_router(&self) -> axum::Router {
        peer_api::router(
            self.read_path.clone(),
            self.settings.clone(),
            self.transfers.clone(),
            self.coherence.clone(),
        )
    }

    /// Returns the members for want of whose leases every read has asked the origin for `time`.
    pub(crate) fn unheard_peers(&self, time: Duration) -> Vec<String> {
        if !self.settings.load().has_writers {
            return Vec::new();
        }
        self.coherence.unheard_for(time)
    }

    /// Notes that the agent has been told to stop. It goes on serving, but is no longer ready.
    pub(crate) fn begin_draining(&self) {
        self.is_draining.store(true, Relaxed);
        self.warm_ups.end_all();
        if disks::go_with_the_pod(&self.settings.load().cache, &self.environment) {
            self.transfers.start_stopping();
        }
    }

    pub(crate) fn is_draining(&self) -> bool {
        self.is_draining.load(Relaxed)
    }

    pub(crate) async fn save_hotspots(&self) {
        let settings = self.settings.load_full();
        self.hotspots
            .save(&settings.cache, &self.cache.blocks)
            .await;
    }
}

/// Returns a client for the group's agents. It is `None` without an admin token, and if `current`
/// is still right.
fn new_peer_client(
    manifest: &Manifest,
    environment: &Environment,
    current: Option<&PeerClient>,
) -> anyhow::Result<Option<Arc<PeerClient>>> {
    let Some(token) = manifest.admin_token().or(environment.admin_token.clone()) else {
        return Ok(None);
    };
    let key = peer_key(&token);
    let certificate = manifest
        .tls_certificate()
        .and_then(Result::ok)
        .map(<[u8]>::to_vec);
    if current.is_some_and(|client| client.key == key && client.certificate == certificate) {
        return Ok(None);
    }
    let client = PeerClient::new(key, certificate).context("spec.tls.secret")?;
    Ok(Some(Arc::new(client)))
}
