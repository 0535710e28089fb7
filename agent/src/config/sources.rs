//! Where manifests and peers come from: files, and in a cluster also the Secret that the files are mounted from.

use std::{
    fs::File,
    future,
    io::Read,
    path::{Path, PathBuf},
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::{Context, anyhow};
use datacache_crds::{MANIFEST_KEY, Manifest, PEERS_KEY};
use futures::StreamExt;
use k8s_openapi::api::core::v1::Secret;
use kube::{
    Api,
    runtime::{WatchStreamExt, watcher},
};

use super::Settings;
use crate::Agent;

const POLL: Duration = Duration::from_millis(500);

fn read(path: &Path) -> anyhow::Result<Vec<u8>> {
    let mut file = Vec::new();
    let read = File::open(path).and_then(|open| open.take(Manifest::MAX_BYTES as u64 + 1).read_to_end(&mut file));
    read.with_context(|| format!("cannot read {}", path.display()))?;
    Ok(file)
}

/// The file, and the manifest in it.
pub fn load(path: &Path) -> anyhow::Result<(Vec<u8>, Manifest)> {
    let file = read(path)?;
    let manifest = Manifest::parse(&file).with_context(|| path.display().to_string())?;
    Ok((file, manifest))
}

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
    let file = read(&path)?;
    agent.set_peers(&file).with_context(|| path.display().to_string())?;
    Ok((path, file))
}

/// Applies each new manifest and list of peers. It returns only if it can no longer do so.
pub async fn follow(agent: &Arc<Agent>, Sources { config, peers, secret }: Sources) -> anyhow::Error {
    // A list of peers has no revision, so a mounted file that lags must not undo what the watch has brought.
    let is_watching = AtomicBool::new(false);
    let watch = async {
        if let Some(name) = secret
            && let Err(error) = follow_secret(agent, &name, &is_watching).await
        {
            tracing::warn!(%error, "cannot watch the configuration Secret; changes will come through the file");
        }
        future::pending().await
    };
    let follow_peers = async {
        let Some(peers) = peers else { return future::pending().await };
        follow_file(peers, |file| {
            if !is_watching.load(Relaxed) {
                apply_peers(agent, file)
            }
        })
        .await
    };
    tokio::select! {
        error = follow_file(config, |file| apply(agent, file)) => error,
        error = follow_peers => error,
        error = watch => error,
    }
}

async fn follow_file((path, file): (PathBuf, Vec<u8>), apply: impl Fn(anyhow::Result<&[u8]>)) -> anyhow::Error {
    let (mut tried, mut seen) = (Ok(file.clone()), Ok(file));
    loop {
        tokio::time::sleep(POLL).await;
        let path = path.clone();
        let file = match tokio::task::spawn_blocking(move || read(&path)).await {
            Ok(file) => file.map_err(|error| format!("{error:#}")),
            Err(error) => return error.into(),
        };
        // Half of a file may be valid, so act only on what two reads in a row agree on.
        if file == seen && file != tried {
            apply(file.as_deref().map_err(|error| anyhow!("{error}")));
            tried = file.clone();
        }
        seen = file;
    }
}

async fn follow_secret(agent: &Arc<Agent>, name: &str, is_watching: &AtomicBool) -> kube::Result<()> {
    let secrets = Api::<Secret>::default_namespaced(kube::Client::try_default().await?);
    let only_ours = watcher::Config::default().fields(&format!("metadata.name={name}"));
    let mut changes = pin!(watcher(secrets, only_ours).default_backoff().applied_objects());
    while let Some(change) = changes.next().await {
        match change.map(|secret| secret.data.unwrap_or_default()) {
            Ok(data) => {
                data.get(MANIFEST_KEY).inspect(|file| apply(agent, Ok(&file.0)));
                data.get(PEERS_KEY).inspect(|file| apply_peers(agent, Ok(&file.0)));
                is_watching.store(true, Relaxed);
            }
            Err(error) => tracing::warn!(%error, "the watch on the configuration Secret failed, and will be retried"),
        }
    }
    Ok(())
}

fn apply(agent: &Agent, file: anyhow::Result<&[u8]>) {
    if let Err(error) = file.and_then(|file| agent.reload(&Manifest::parse(file)?)) {
        let error = format!("{error:#}");
        tracing::error!(error, "refused a new configuration, and kept the last good one");
        agent.metrics.config_failures.inc();
        *agent.config_error.lock() = Some(error);
    }
}

fn apply_peers(agent: &Arc<Agent>, file: anyhow::Result<&[u8]>) {
    if let Err(error) = file.and_then(|file| agent.set_peers(file)) {
        tracing::error!(error = format!("{error:#}"), "refused a new peers file, and kept the last good one");
        agent.metrics.config_failures.inc();
    }
}
