//! Which of a Hudi table's writes have been committed, and which file groups they have replaced.

use std::collections::{BTreeMap, HashMap, HashSet};

use anyhow::{Context, Result};
use apache_avro::types::Value;
use futures::TryStreamExt;
use serde::Deserialize;

use crate::{
    avro,
    finder::Finder,
    lake::{File, list_all, read_and_parse},
};

const WRITES: [&str; 6] = [
    "commit",
    "deltacommit",
    "replacecommit",
    "compaction",
    "logcompaction",
    "clustering",
];

/// The active timeline. An instant is a time in digits, and instants are ordered as text.
#[derive(Default)]
pub struct Timeline {
    /// When each write that is done was completed. Before table version 8 that is its instant.
    completed: BTreeMap<String, String>,
    /// Every instant before this has been archived, and so was completed or rolled back.
    first: Option<String>,
    /// Before table version 8, new logs are named after a compaction as soon as it is planned.
    compactions: HashSet<String>,
    replacements: Vec<File>,
    /// The files of the completed writes, which readers look at.
    pub files: Vec<File>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Replacement {
    partition_to_replace_file_ids: Option<HashMap<String, Vec<String>>>,
}

impl Timeline {
    /// `directory` is a key that ends in a slash.
    pub async fn list(finder: &Finder, directory: &str) -> Result<Self> {
        let mut timeline = Self::default();
        let mut files = list_all(
            &finder.lake,
            &finder.table.bucket,
            directory,
            &format!("{directory}/"),
        );
        while let Some(file) = files.try_next().await? {
            let name = file
                .key
                .strip_prefix(directory)
                .unwrap_or_default()
                .to_owned();
            // Instants begin with digits, and what follows them is the metadata table or the like.
            if *name > *":" && !crate::is_directory_bucket(&file.bucket) {
                break;
            }
            timeline.add(&name, file);
        }
        Ok(timeline)
    }

    /// A name is `INSTANT[_COMPLETION].ACTION[.STATE]`, or for an open commit `INSTANT.inflight`.
    pub fn add(&mut self, name: &str, file: File) {
        let mut parts = name.split('.');
        let times = parts.next().unwrap_or_default();
        let (instant, completion) = times.split_once('_').unwrap_or((times, times));
        let action = parts.next().unwrap_or_default();
        if !instant.bytes().all(|byte| byte.is_ascii_digit()) || !WRITES.contains(&action) {
            return;
        }
        if self.first.as_deref().is_none_or(|first| instant < first) {
            self.first = Some(instant.into());
        }
        if action == "compaction" {
            self.compactions.insert(instant.into());
        }
        if parts.next().is_none() {
            self.completed.insert(instant.into(), completion.into());
            if action == "replacecommit" {
                self.replacements.push(file.clone());
            }
            self.files.push(file);
        }
    }

    pub fn version(&self) -> String {
        format!(
            "{} {:?}",
            self.completed.len(),
            self.completed.values().max()
        )
    }

    /// Returns when the write of this instant was completed, or `None` if it has not been.
    pub fn completion<'a>(&'a self, instant: &'a str) -> Option<&'a str> {
        let is_archived = self.first.as_deref().is_some_and(|first| instant < first);
        let completed = self.completed.get(instant).map(String::as_str);
        completed.or(is_archived.then_some(instant))
    }

    pub fn is_compaction(&self, instant: &str) -> bool {
        self.compactions.contains(instant)
    }

    /// Returns the partition and the id of each file group that clustering or an overwrite replaced.
    pub async fn replaced(&self, finder: &Finder) -> Result<HashSet<(String, String)>> {
        let mut groups = HashSet::new();
        for file in self.replacements.iter().filter(|file| file.size > 0) {
            for (partition, ids) in
                read_and_parse(&finder.lake, file, |bytes| replaced_in(bytes)).await?
            {
                groups.extend(ids.into_iter().map(|id| (partition.clone(), id)));
            }
        }
        Ok(groups)
    }
}

/// A commit is JSON before table version 8, and Avro from then on.
fn replaced_in(commit: &[u8]) -> Result<HashMap<String, Vec<String>>> {
    if !commit.starts_with(avro::MAGIC) {
        let replacement: Replacement = serde_json::from_slice(commit)?;
        return Ok(replacement
            .partition_to_replace_file_ids
            .unwrap_or_default());
    }
    let read = |record: &Value| {
        Ok(match avro::field(record, "partitionToReplaceFileIds") {
            Value::Map(ids) => ids
                .iter()
                .map(|(partition, ids)| (partition.clone(), avro::texts(ids)))
                .collect(),
            _ => HashMap::new(),
        })
    };
    avro::records(commit, read)?
        .pop()
        .context("it holds no record")
}
