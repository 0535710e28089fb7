//! Where manifests come from: a file, and in a cluster also the Secret that the file is mounted from.

use std::{
    fs::File,
    future,
    io::Read,
    path::{Path, PathBuf},
    pin::pin,
    time::Duration,
};

use anyhow::{Context, anyhow};
use datacache_crds::{MANIFEST_KEY, Manifest};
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

/// Applies each new manifest, where `file` is the one in force. It returns only if it can no longer do so.
pub async fn follow(agent: &Agent, path: &Path, file: Vec<u8>, secret: Option<&str>) -> anyhow::Error {
    let watch = async {
        if let Some(name) = secret
            && let Err(error) = follow_secret(agent, name).await
        {
            tracing::warn!(%error, "cannot watch the configuration Secret; changes will come through the file");
        }
        future::pending().await
    };
    tokio::select! {
        error = follow_file(agent, path.to_owned(), file) => error,
        error = watch => error,
    }
}

async fn follow_file(agent: &Agent, path: PathBuf, file: Vec<u8>) -> anyhow::Error {
    let (mut tried, mut seen) = (Ok(file.clone()), Ok(file));
    loop {
        tokio::time::sleep(POLL).await;
        let path = path.clone();
        let file = match tokio::task::spawn_blocking(move || read(&path)).await {
            Ok(file) => file.map_err(|error| format!("{error:#}")),
            Err(error) => return error.into(),
        };
        // Half of a file may be a valid manifest, so act only on what two reads in a row agree on.
        if file == seen && file != tried {
            apply(agent, file.as_deref().map_err(|error| anyhow!("{error}")));
            tried = file.clone();
        }
        seen = file;
    }
}

async fn follow_secret(agent: &Agent, name: &str) -> kube::Result<()> {
    let secrets = Api::<Secret>::default_namespaced(kube::Client::try_default().await?);
    let only_ours = watcher::Config::default().fields(&format!("metadata.name={name}"));
    let mut changes = pin!(watcher(secrets, only_ours).default_backoff().applied_objects());
    while let Some(change) = changes.next().await {
        match change.as_ref().map(|secret| secret.data.as_ref()?.get(MANIFEST_KEY)) {
            Ok(Some(file)) => apply(agent, Ok(&file.0)),
            Ok(None) => {}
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
