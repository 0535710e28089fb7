//! The spec, resolved for this node: its clients, its origins and its certificate, ready to use.
//!
//! Invariant: settings never change. A new manifest gives new ones, and a request keeps those that
//! it began with.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, bail};
use arc_swap::ArcSwap;
use datacache_common::{listen::Schemes, pinned_tls};
use datacache_crds::{DataCache, EvictionPolicy, Fill, Manifest, PodSetup, identity::SessionKey};
use datacache_store::{Label, ObjectId, Policy};
use tokio_rustls::TlsAcceptor;

use crate::{
    auth::{AccessKeys, Authenticator, Pods, web_identity::Issuer},
    catalog::Catalogs,
    metrics::Metrics,
    origin::Origins,
    s3::hosts::Hosts,
};

const STRIPE_BYTES: u32 = 4 << 20;

/// A handle on whichever settings are in force.
pub type CurrentSettings = Arc<ArcSwap<Settings>>;

/// What the agent runs with, from one manifest.
pub struct Settings {
    /// Its tables have the locations that their catalogs last gave.
    pub cache: DataCache,
    /// The operator numbers its manifests. A user's own file has no revision.
    pub revision: Option<u64>,
    pub hosts: Hosts,
    pub authenticator: Box<dyn Authenticator>,
    /// What pods' tokens are verified with, and their keys made with, if any client has pods.
    pub pod_identity: Option<(Issuer, SessionKey)>,
    pub origins: Origins,
    pub catalogs: Catalogs,
    pub schemes: Schemes,
    /// The operator's manifests have the admin token, which then replaces the environment's.
    pub admin_token: Option<String>,
    /// When this is false, every read passes through.
    pub caching: bool,
    /// Whether any client may write. If none may, no lease is needed to trust what is known.
    pub has_writers: bool,
    pub block_bytes: u32,
    pub fill: Fill,
    pub max_staleness: Duration,
    pub stale_if_error: Duration,
}

impl Settings {
    /// Each origin of `previous` is kept, with its connections, if nothing about it has changed.
    pub fn new(
        manifest: &Manifest,
        pod: Option<&PodSetup>,
        previous: Option<&Self>,
        metrics: &Arc<Metrics>,
    ) -> anyhow::Result<Self> {
        let spec = &manifest.cache.spec;
        let revision = manifest.revision();
        // The operator reports a missing Secret itself, and its agents go on with the keys that
        // remain, so that deleting a Secret revokes it. In a user's file it is a mistake to point
        // out.
        let errors: Vec<_> = manifest
            .secret_errors()
            .iter()
            .map(ToString::to_string)
            .collect();
        if revision.is_none() && !errors.is_empty() {
            bail!("{}", errors.join("; "));
        }
        let mut pod_identity = None;
        let mut access_keys = access_keys(manifest);
        if let Some(Ok(identity)) = manifest.pod_identity() {
            access_keys.pods = Some(Pods::new(identity.sessions.clone(), spec));
            pod_identity = Some((Issuer::new(&identity)?, identity.sessions));
        }
        let catalogs = Catalogs::new(manifest, previous.map(|old| &old.catalogs))?;
        Ok(Self {
            cache: catalogs.with_locations(&manifest.cache),
            catalogs,
            pod_identity,
            revision,
            hosts: Hosts::of(&manifest.cache),
            authenticator: Box::new(access_keys),
            origins: Origins::new(manifest, previous.map(|old| &old.origins), metrics)?,
            schemes: Schemes::new(
                tls_acceptor(manifest).context("spec.tls.secret")?,
                pod.map(|pod| pod.tls),
                previous.map(|previous| &previous.schemes),
            ),
            admin_token: manifest.admin_token(),
            caching: spec.enabled && (spec.page_cache.enabled || spec.block_cache.enabled),
            has_writers: spec.clients.iter().any(|client| !client.write.is_empty()),
            block_bytes: spec.block_cache.block_size.of(0) as u32,
            fill: spec.block_cache.fill,
            max_staleness: spec.consistency.max_staleness.duration(),
            stale_if_error: spec.consistency.stale_if_error.duration(),
        })
    }

    /// Returns the name that a version's blocks have under its origin and this block size.
    pub fn id_of(&self, label: &Label) -> ObjectId {
        let origin = self.origins.of_name(&label.name);
        ObjectId::new(origin.identity(), self.block_bytes, label)
    }

    /// Returns the blocks in a stripe. A stripe has one owner, and is the most that one request to
    /// the origin asks for.
    pub fn stripe_blocks(&self) -> u32 {
        (STRIPE_BYTES / self.block_bytes).max(1)
    }

    pub fn stripe_bytes(&self) -> u64 {
        u64::from(self.stripe_blocks()) * u64::from(self.block_bytes)
    }

    /// Returns the first block of the stripe after the one that `block` is in.
    pub fn stripe_end(&self, block: u32) -> u32 {
        (block - block % self.stripe_blocks()).saturating_add(self.stripe_blocks())
    }

    pub fn prefetches(&self) -> bool {
        self.cache.spec.prefetch.enabled
    }

    /// Returns how long after a change of members a stripe's earlier owners are asked for it.
    pub fn previous_owner_for(&self) -> Duration {
        self.cache.spec.sharing.previous_owner_for.duration()
    }

    pub fn eviction_policy(&self) -> Policy {
        match self.cache.spec.block_cache.eviction_policy {
            EvictionPolicy::Adaptive => Policy::Adaptive,
            EvictionPolicy::Slru => Policy::Slru,
            EvictionPolicy::Lru => Policy::Lru,
        }
    }
}

fn access_keys(manifest: &Manifest) -> AccessKeys {
    let mut access_keys = AccessKeys::new(&manifest.cache.spec);
    for (client, keys) in manifest.client_keys() {
        match keys {
            Ok(keys) => access_keys.add(client.clone(), keys),
            Err(_) if client.secret.is_none() && !client.service_accounts.is_empty() => {}
            Err(error) => tracing::warn!(client = client.name, %error, "the client has no keys"),
        }
    }
    access_keys
}

/// Both ports serve the same certificate.
fn tls_acceptor(manifest: &Manifest) -> anyhow::Result<Option<TlsAcceptor>> {
    let Some((chain, key)) = manifest.tls_certificate().zip(manifest.tls_key()) else {
        return Ok(None);
    };
    let config = pinned_tls::server_config(chain?, key?)?;
    Ok(Some(Arc::new(config).into()))
}
