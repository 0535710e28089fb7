//! What one manifest means here. A query keeps the settings that it began with.

use std::{env, sync::Arc, time::UNIX_EPOCH};

use anyhow::{Context, ensure};
use datacache_common::{listen::Schemes, pinned_tls};
use datacache_crds::{DataCache, Manifest, PodSetup, QueryCache, identity::SessionKey};
use subtle::ConstantTimeEq;

use crate::s3::{self, Caller};

/// One manifest, with its keys and its certificate resolved.
pub struct Settings {
    pub cache: DataCache,
    pub revision: Option<u64>,
    pub schemes: Schemes,
    pub admin_token: Option<String>,
    pub agent: s3::Agent,
    clients: Vec<Arc<Caller>>,
    sessions: Option<SessionKey>,
}

/// How the memory limit is divided, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Budget {
    pub results: u64,
    pub metadata: u64,
    pub columns: u64,
    /// All running queries share this much.
    pub work: u64,
    /// They also share this much of the disk.
    pub spill: u64,
}

impl Settings {
    pub fn new(
        manifest: &Manifest,
        agent_url: &str,
        previous: Option<&Self>,
    ) -> anyhow::Result<Self> {
        let pod = PodSetup::of_process().context(PodSetup::VARIABLE)?;
        let certificate = manifest.tls_certificate().transpose()?;
        ensure!(
            pod.is_some() || certificate.is_some() == agent_url.starts_with("https:"),
            "--agent must be https if the DataCache has spec.tls, and otherwise http"
        );
        // Until a pod is replaced after TLS is turned on or off, its agent speaks both.
        let agent_url = match certificate {
            Some(_) => agent_url.to_owned(),
            None => agent_url.replacen("https:", "http:", 1),
        };
        let token_of_environment = env::var("DATACACHE_ADMIN_TOKEN")
            .ok()
            .map(|token| token.trim().to_owned())
            .filter(|token| !token.is_empty());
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
                    service_account: None,
                })
            });
        Ok(Self {
            cache: manifest.cache.clone(),
            revision: manifest.revision(),
            schemes: Schemes::new(
                tls.transpose()?.map(|config| Arc::new(config).into()),
                pod.map(|pod| pod.tls),
                previous.map(|previous| &previous.schemes),
            ),
            admin_token: manifest.admin_token().or(token_of_environment),
            agent: s3::Agent::new(&agent_url, certificate)?,
            clients: usable.map(Arc::new).collect(),
            sessions: manifest
                .pod_identity()
                .and_then(Result::ok)
                .map(|it| it.sessions),
        })
    }

    /// Finds the client that has these keys. Temporary ones come with their token.
    pub fn caller(&self, id: &str, secret: &str, token: Option<&str>) -> Option<Arc<Caller>> {
        let client = self.owner(id, token)?;
        let expected = client.keys.secret_access_key.as_bytes();
        let is_right = bool::from(expected.ct_eq(secret.as_bytes()));
        is_right.then_some(client)
    }

    /// Finds the client that has this key id. Whoever has sent it is yet to prove the secret key.
    pub fn owner(&self, id: &str, token: Option<&str>) -> Option<Arc<Caller>> {
        let own = self.clients.iter().find(|it| it.keys.access_key_id == id);
        own.cloned().or_else(|| self.pod(id, token?))
    }

    fn pod(&self, id: &str, token: &str) -> Option<Arc<Caller>> {
        let (lease, keys) = self.sessions.as_ref()?.open(id, token)?;
        let spec = self.cache.spec.clients.iter().find(|it| lease.is_for(it))?;
        let is_valid = UNIX_EPOCH.elapsed().ok()?.as_secs() < lease.expires_unix_seconds;
        is_valid.then(|| {
            Arc::new(Caller {
                spec: spec.clone(),
                keys,
                service_account: Some(lease.service_account),
            })
        })
    }

    pub fn query_cache(&self) -> &QueryCache {
        &self.cache.spec.query_cache
    }

    /// Says whether a result of this size may be stored.
    pub fn fits_an_entry(&self, bytes: u64, rows: u64) -> bool {
        let limits = self.query_cache();
        bytes <= limits.entry_bytes() && rows <= limits.entry_max_rows
    }

    /// With either limit at 0, no result is stored or found.
    pub fn keeps_results(&self) -> bool {
        self.fits_an_entry(1, 1)
    }

    /// Divides the memory limit. A quarter of what the results leave is for the program itself, and
    /// for what DataFusion does not count.
    pub fn budget(&self) -> Budget {
        let spec = self.query_cache();
        let results = spec.size_bytes();
        let rest = spec.memory_limit_bytes().saturating_sub(results);
        Budget {
            results,
            metadata: rest / 12,
            columns: rest / 6,
            work: rest / 2,
            spill: spec.spill_bytes(),
        }
    }
}
