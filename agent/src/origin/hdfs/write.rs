//! Writes a file under a temporary name, and renames it when it is whole.
//!
//! The temporary file is in the deepest directory on its way that exists. So it inherits what it
//! would in its own, and a write that fails has made no directory.

use std::{iter, sync::Arc};

use datacache_hdfs::{Error, Version};
use futures::{StreamExt, stream};
use http::{HeaderMap, header};
use parking_lot::Mutex;

use super::{DIRECTORY_ETAG, HEADERS, HdfsStore, etag_for, tree::ancestors};
use crate::origin::store::{Condition, Content, Destination, StoreError, StoreResult, is_stored};

/// Deletes may prune a new directory this many times before its file is in it.
const MAX_RENAMES: usize = 20;

impl HdfsStore {
    pub(super) async fn write(&self, to: &Destination, content: Content) -> StoreResult<String> {
        if matches!(to.condition, Condition::HasEtag(_)) {
            return Err(no_compare_and_swap());
        }
        let mut directories = ancestors(&to.key);
        let is_directory = to.key.ends_with('/');
        if is_directory {
            directories.push(&to.key);
        }
        let path = self.tree.path(&to.key);
        let (existing, present) = tokio::try_join!(
            self.tree.count_existing(&directories),
            self.tree.names.status(&path)
        )?;
        let Some(mut deepest) = existing.checked_sub(1) else {
            return Err(self.no_root());
        };
        if is_directory {
            if content.length > 0 {
                return Err(StoreError::unsupported(
                    "In HDFS a key that ends in / is a directory, and has no bytes.",
                ));
            }
            if present.is_some() && to.condition == Condition::Absent {
                return Err(StoreError::precondition_failed());
            }
            self.tree.make(&directories[deepest..]).await?;
            return Ok(DIRECTORY_ETAG.into());
        }
        if present.is_some_and(|present| present.is_directory) {
            return Err(StoreError::unsupported(
                "HDFS has a directory of this name, so it can have no such file.",
            ));
        }

        let unread = Arc::new(Mutex::new(Some(content.pieces)));
        let outcome = loop {
            let temporary = self.tree.temporary_path(directories[deepest]);
            let pieces = unread.clone();
            let pieces = stream::iter(iter::from_fn(move || pieces.lock().take())).flatten();
            let content = Content {
                length: content.length,
                pieces: pieces.boxed(),
            };
            let written = async {
                let version = self.write_temporary(&temporary, to, content).await?;
                self.move_into_place(&temporary, to, &directories, deepest)
                    .await?;
                Ok::<_, Error>(etag_for(version))
            };
            let outcome = written.await;
            if outcome.is_err() {
                let _ = self.tree.names.delete(&temporary).await;
            }
            // A delete may have pruned the directory before the temporary file was in it.
            if outcome != Err(Error::NotFound) || deepest == 0 || unread.lock().is_none() {
                break outcome;
            }
            deepest -= 1;
        };
        outcome.map_err(|error| match error {
            Error::Exists if to.condition == Condition::Absent => StoreError::precondition_failed(),
            Error::NotFound => {
                Error::Unavailable("its directory was deleted meanwhile".into()).into()
            }
            error => error.into(),
        })
    }

    async fn write_temporary(
        &self,
        path: &str,
        to: &Destination,
        content: Content,
    ) -> Result<Version, Error> {
        self.blocks
            .write(path, content.length, content.pieces)
            .await?;
        let version = self
            .tree
            .names
            .status(path)
            .await?
            .ok_or(Error::NotFound)?
            .version;
        if let Some(value) = encode_attributes(version.id, &to.attributes) {
            self.tree.names.set_attribute(path, HEADERS, &value).await?;
        }
        Ok(version)
    }

    async fn move_into_place(
        &self,
        temporary: &str,
        to: &Destination,
        directories: &[&str],
        deepest: usize,
    ) -> Result<(), Error> {
        let path = self.tree.path(&to.key);
        let overwrites = to.condition == Condition::None;
        let rename = async || {
            self.tree.make(&directories[deepest..]).await?;
            self.tree.names.rename(temporary, &path, overwrites).await
        };
        for _ in 1..MAX_RENAMES {
            match rename().await {
                Err(Error::NotFound) => {}
                outcome => return outcome,
            }
        }
        rename().await
    }
}

pub fn no_compare_and_swap() -> StoreError {
    StoreError::unsupported(
        "HDFS cannot check a file's version and change it in one step, so If-Match is not safe there.",
    )
}

/// Returns the value of the extended attribute, or `None` if there is nothing worth one. It begins
/// with the file's id, because it is read by path beside the file's status.
fn encode_attributes(id: u64, attributes: &HeaderMap) -> Option<Vec<u8>> {
    let mut lines = Vec::new();
    for (name, value) in attributes {
        if name != header::CONTENT_TYPE || !value.as_bytes().ends_with(b"/octet-stream") {
            lines.extend([b"\n", name.as_str().as_bytes(), b":", value.as_bytes()].concat());
        }
    }
    (!lines.is_empty()).then(|| [id.to_string().into_bytes(), lines].concat())
}

pub fn decode_attributes(id: u64, value: &[u8]) -> HeaderMap {
    let text = String::from_utf8_lossy(value);
    let mut lines = text.lines();
    if lines.next() != Some(&id.to_string()) {
        return HeaderMap::new();
    }
    let pairs = lines.filter_map(|line| line.split_once(':'));
    let stored = pairs.filter(|(name, _)| is_stored(name));
    stored
        .filter_map(|(name, value)| name.parse().ok().zip(value.parse().ok()))
        .collect()
}
