//! Where manifests and peers come from: files, and in a cluster also the Secret that the files are mounted from.

use std::{
    future,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use anyhow::Context;
use datacache_common::follow;
use datacache_crds::{MANIFEST_KEY, Manifest, PEERS_KEY};

use super::Settings;
use crate::Agent;

/// The manifest in the file, if `serve` would accept it.
pub fn check(path: &Path) -> anyhow::Result<Manifest> {
    let (_, manifest) = load(path)?;
    Settings::new(&manifest, None).with_context(|| path.display().to_string())?;
    Ok(manifest)
}

/// Where changes come from.
pub struct Sources {
    /// With the content that is in force.
    pub config: (PathBuf, Vec<u8>),
    pub peers: Option<(PathBuf, Vec<u8>)>,
    /// The Secret that both files are mounted from.
    pub secret: Option<String>,
}

/// Reads a peers file, and applies it.
pub fn load_peers(agent: &Arc<Agent>, path: PathBuf) -> anyhow::Result<(PathBuf, Vec<u8>)> {
    let file = follow::read(&path)?;
    agent
        .set_peers(&file)
        .with_context(|| path.display().to_string())?;
    Ok((path, file))
}

/// Applies each new manifest and list of peers. It returns only if it can no longer do so.
pub async fn follow(
    agent: &Arc<Agent>,
    Sources {
        config,
        peers,
        secret,
    }: Sources,
) -> anyhow::Error {
    // A list of peers has no revision, so a mounted file that lags must not undo what the watch has brought.
    let is_watching = AtomicBool::new(false);
    let watch = follow::secret(secret.as_deref(), |data| {
        data.get(MANIFEST_KEY)
            .inspect(|file| apply(agent, Ok(&file.0)));
        data.get(PEERS_KEY)
            .inspect(|file| apply_peers(agent, Ok(&file.0)));
        is_watching.store(true, Relaxed);
    });
    let follow_peers = async {
        let Some(peers) = peers else {
            return future::pending().await;
        };
        follow::file(peers, |file| {
            if !is_watching.load(Relaxed) {
                apply_peers(agent, file)
            }
        })
        .await
    };
    tokio::select! {
        error = follow::file(config, |file| apply(agent, file)) => error,
        error = follow_peers => error,
        never = watch => match never {},
    }
}

fn apply(agent: &Agent, file: anyhow::Result<&[u8]>) {
    if let Err(error) = file.and_then(|file| agent.reload(&Manifest::parse(file)?)) {
        let error = format!("{error:#}");
        tracing::error!(
            error,
            "refused a new configuration, and kept the last good one"
        );
        agent.metrics.config_failures.inc();
        *agent.config_error.lock() = Some(error);
    }
}

fn apply_peers(agent: &Arc<Agent>, file: anyhow::Result<&[u8]>) {
    if let Err(error) = file.and_then(|file| agent.set_peers(file)) {
        tracing::error!(
            error = format!("{error:#}"),
            "refused a new peers file, and kept the last good one"
        );
        agent.metrics.config_failures.inc();
    }
}

pub fn load(path: &std::path::Path) -> anyhow::Result<(Vec<u8>, Manifest)> {
    follow::load(path, Manifest::parse)
}
