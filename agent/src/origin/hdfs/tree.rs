//! The directory of HDFS that is a bucket: its paths, and the directories that writes make.
//!
//! Invariant: a directory is removed for being empty only if the agent made it. It gets its mark
//! under a temporary name, so one that somebody else has made meanwhile is never marked.

use std::time::{Duration, SystemTime};

use datacache_hdfs::{Batch, Error, Namespace, Status, walk};
use futures::future::try_join_all;

/// What is being written has a name that begins like this. Hadoop's engines pass over such names,
/// and listings leave them out.
pub const TEMPORARY: &str = ".datacache-upload-";
/// The name of the extended attribute that marks a directory as the agent's.
const MADE: &str = "datacache.made";
/// A temporary file of this age is from an agent that died, and a listing deletes it.
const ABANDONED_AFTER: Duration = Duration::from_secs(24 * 3600);

/// Directories are named by their keys, which end in a slash. The top one is the empty key.
pub struct Tree {
    pub names: Namespace,
    /// This has no slash at its end.
    pub root: String,
}

/// Returns the directories that a key lies in, from the top down.
pub fn ancestors(key: &str) -> Vec<&str> {
    let slashes = key.trim_end_matches('/').match_indices('/');
    let below_top = slashes.map(|(at, _)| &key[..=at]);
    [""].into_iter().chain(below_top).collect()
}

pub fn time_of(unix_millis: u64) -> SystemTime {
    // HTTP has no date after the year 9999.
    SystemTime::UNIX_EPOCH + Duration::from_millis(unix_millis.min(253_402_300_799_000))
}

impl Tree {
    pub fn path(&self, key: &str) -> String {
        let path = format!("{}/{key}", self.root);
        match path.trim_end_matches('/') {
            "" => "/".into(),
            path => path.into(),
        }
    }

    pub fn temporary_path(&self, directory: &str) -> String {
        self.path(&format!(
            "{directory}{TEMPORARY}{:032x}",
            fastrand::u128(..)
        ))
    }

    /// Returns how many of `directories`, which go from the top down, exist.
    pub async fn count_existing(&self, directories: &[&str]) -> Result<usize, Error> {
        let paths: Vec<_> = directories.iter().map(|key| self.path(key)).collect();
        let statuses = try_join_all(paths.iter().map(|path| self.names.status(path))).await?;
        if statuses.iter().flatten().any(|status| !status.is_directory) {
            return Err(Error::NotADirectory);
        }
        Ok(statuses
            .iter()
            .take_while(|status| status.is_some())
            .count())
    }

    /// Makes each of `directories` after the first, which exists.
    pub async fn make(&self, directories: &[&str]) -> Result<(), Error> {
        for [parent, directory] in directories.array_windows() {
            let temporary = self.temporary_path(parent);
            self.names.make_directory(&temporary).await?;
            // Without extended attributes the directory only stays when it is empty.
            let _ = self.names.set_attribute(&temporary, MADE, b"").await;
            if let Err(error) = self
                .names
                .rename(&temporary, &self.path(directory), false)
                .await
            {
                self.names.delete(&temporary).await?;
                if error != Error::Exists {
                    return Err(error);
                }
            }
        }
        Ok(())
    }

    /// Removes the agent's own directories above `key` for as long as they are empty, as they would
    /// vanish in S3.
    pub async fn prune_above(&self, key: &str) {
        for directory in ancestors(key).into_iter().skip(1).rev() {
            let path = self.path(directory);
            let is_ours = matches!(self.names.attribute(&path, MADE).await, Ok(Some(_)));
            if !is_ours || self.names.delete(&path).await.is_err() {
                return;
            }
        }
    }
}

impl walk::Tree for Tree {
    async fn list(&self, directory: &str, after: &[u8]) -> Result<Option<Batch>, Error> {
        let Some(mut batch) = self.names.list(&self.path(directory), after).await? else {
            return Ok(None);
        };
        let is_temporary = |entry: &mut Status| entry.name.starts_with(TEMPORARY);
        let is_abandoned = |entry: &Status| {
            let age = time_of(entry.version.modified_millis).elapsed();
            age.is_ok_and(|age| age > ABANDONED_AFTER)
        };
        let abandoned = batch
            .entries
            .extract_if(.., is_temporary)
            .filter(is_abandoned)
            .last();
        if let Some(entry) = abandoned {
            // An agent that may only read cannot, and another listing takes the next one.
            let _ = self
                .names
                .delete(&self.path(&format!("{directory}{}", entry.name)))
                .await;
        }
        Ok(Some(batch))
    }
}
