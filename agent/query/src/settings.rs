//! What one manifest means here. A query keeps the settings that it began with.

use std::sync::Arc;

use anyhow::ensure;
use datacache_common::pinned_tls;
use datacache_crds::{Client, DataCache, Keys, Manifest};
use subtle::ConstantTimeEq;
use tokio_rustls::TlsAcceptor;

use crate::s3;

pub struct Settings {
    pub cache: DataCache,
    pub revision: Option<u64>,
    pub tls: Option<TlsAcceptor>,
    pub agent: s3::Agent,
    clients: Vec<Arc<Caller>>,
}

pub struct Caller {
    pub spec: Client,
    pub keys: Keys,
}

/// How the memory limit is divided.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Budget {
    pub results: u64,
    pub metadata: u64,
    pub columns: u64,
    /// For all running queries together.
    pub work: u64,
}

impl Settings {
    pub fn new(manifest: &Manifest, agent_url: &str) -> anyhow::Result<Self> {
        let certificate = manifest.tls_certificate().transpose()?;
        ensure!(
            certificate.is_some() == agent_url.starts_with("https:"),
            "--agent must be https if the DataCache has spec.tls, and otherwise http"
        );
        let tls = certificate
            .zip(manifest.tls_key().transpose()?)
            .map(|(chain, key)| pinned_tls::server_config(chain, key));
        let usable = manifest
            .client_keys()
            .into_iter()
            .filter_map(|(spec, keys)| {
                Some(Caller {
                    spec: spec.clone(),
                    keys: keys.ok()?,
                })
            });
        Ok(Self {
            cache: manifest.cache.clone(),
            revision: manifest.revision(),
            tls: tls.transpose()?.map(|config| Arc::new(config).into()),
            agent: s3::Agent::new(agent_url, certificate)?,
            clients: usable.map(Arc::new).collect(),
        })
    }

    pub fn caller(&self, id: &str, secret: &str) -> Option<Arc<Caller>> {
        let found = self.clients.iter().find(|it| it.keys.access_key_id == id)?;
        bool::from(
            found
                .keys
                .secret_access_key
                .as_bytes()
                .ct_eq(secret.as_bytes()),
        )
        .then(|| found.clone())
    }

    /// A quarter of what the results leave is for the program itself, and for what DataFusion does not count.
    pub fn budget(&self) -> Budget {
        let spec = &self.cache.spec.query_cache;
        let (results, rest) = (
            spec.size_bytes(),
            spec.memory_limit_bytes().saturating_sub(spec.size_bytes()),
        );
        Budget {
            results,
            metadata: rest / 12,
            columns: rest / 6,
            work: rest / 2,
        }
    }
}
