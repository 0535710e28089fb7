//! Reads a manifest's file, and follows its changes: in the file, and in the Secret that it is mounted from.

use std::{
    collections::BTreeMap,
    convert::Infallible,
    fs::File,
    future,
    io::Read,
    path::{Path, PathBuf},
    pin::pin,
    time::Duration,
};

use anyhow::{Context, anyhow};
use futures::StreamExt;
use k8s_openapi::{ByteString, api::core::v1::Secret};
use kube::{
    Api,
    runtime::{WatchStreamExt, watcher},
};

use crate::Manifest;

const POLL: Duration = Duration::from_millis(500);

pub fn read(path: &Path) -> anyhow::Result<Vec<u8>> {
    let mut file = Vec::new();
    let read = File::open(path).and_then(|open| {
        open.take(Manifest::MAX_BYTES as u64 + 1)
            .read_to_end(&mut file)
    });
    read.with_context(|| format!("cannot read {}", path.display()))?;
    Ok(file)
}

/// The file, and the manifest in it.
pub fn load(path: &Path) -> anyhow::Result<(Vec<u8>, Manifest)> {
    let file = read(path)?;
    let manifest = Manifest::parse(&file).with_context(|| path.display().to_string())?;
    Ok((file, manifest))
}

/// Gives `apply` each content that differs from the one given. It returns only if it can no longer do so.
pub async fn file(
    (path, file): (PathBuf, Vec<u8>),
    apply: impl Fn(anyhow::Result<&[u8]>),
) -> anyhow::Error {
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

/// Gives `apply` each content of a Secret of the pod's namespace, if one is named.
pub async fn secret(
    name: Option<&str>,
    apply: impl Fn(BTreeMap<String, ByteString>),
) -> Infallible {
    let Some(name) = name else {
        return future::pending().await;
    };
    match kube::Client::try_default().await {
        Ok(client) => {
            let only_it = watcher::Config::default().fields(&format!("metadata.name={name}"));
            let mut changes = pin!(
                watcher(Api::<Secret>::default_namespaced(client), only_it)
                    .default_backoff()
                    .applied_objects()
            );
            while let Some(change) = changes.next().await {
                match change {
                    Ok(secret) => apply(secret.data.unwrap_or_default()),
                    Err(error) => {
                        tracing::warn!(%error, "the watch on the configuration Secret failed, and will be retried")
                    }
                }
            }
        }
        Err(error) => {
            tracing::warn!(%error, "cannot watch the configuration Secret; changes will come through the file")
        }
    }
    future::pending().await
}
