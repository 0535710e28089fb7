//! Keeps multipart uploads in the store itself, so that any agent can take their next step.
//!
//! An upload is a record and its parts, all of them ordinary objects under [`STAGING`]. Their names
//! hold a hash of the key, so an upload's id is of no use with another key.
//!
//! Invariant: the record goes first and is checked last. So a part that arrives during an abort is
//! either seen by the abort, or sees that the record is gone.

use std::{collections::BTreeMap, time::SystemTime};

use futures::{StreamExt, TryStreamExt, stream};
use http::HeaderMap;
use serde::{Deserialize, Serialize};

use super::{
    backend::Backend,
    delete::DELETES_AT_ONCE,
    list::{self, MAX_KEYS, Position},
};
use crate::{
    origin::{
        OriginError, Pace,
        store::{
            Condition, Content, Destination, Entry, Read, STAGING, StoreError, StoreResult, Stored,
        },
    },
    s3::{Code, Target},
};

pub const MAX_PARTS: u32 = 10_000;
/// A listing of uploads reads every record, so it fails if there are more than this.
const MAX_LISTED_UPLOADS: usize = 2000;
/// A request's headers take half of this at most.
const MAX_RECORD_BYTES: u64 = 64 << 10;
const RECORDS_AT_ONCE: usize = 16;

/// What CreateMultipartUpload said.
#[derive(Serialize, Deserialize)]
pub struct Record {
    pub key: String,
    pub id: String,
    pub created: SystemTime,
    attributes: BTreeMap<String, String>,
}

impl Record {
    pub fn attributes(&self) -> HeaderMap {
        let pairs = self.attributes.iter();
        pairs
            .filter_map(|(name, value)| name.parse().ok().zip(value.parse().ok()))
            .collect()
    }
}

/// One upload, which may not exist.
pub struct Upload {
    backend: Backend,
    name: String,
}

impl Upload {
    fn new(backend: &Backend, key: &str, id: &str) -> Self {
        let hash = blake3::hash(format!("{} {key}{id}", key.len()).as_bytes());
        Self {
            backend: backend.clone(),
            name: hash.to_hex()[..32].into(),
        }
    }

    pub fn of(backend: &Backend, target: &Target) -> Self {
        Self::new(
            backend,
            target.key(),
            target.parameter("uploadId").unwrap_or_default(),
        )
    }

    /// Begins an upload, and returns its id.
    pub async fn create(backend: &Backend, to: Destination) -> StoreResult<String> {
        let attributes = to.attributes.iter().map(|(name, value)| {
            (
                name.to_string(),
                String::from_utf8_lossy(value.as_bytes()).into_owned(),
            )
        });
        let record = Record {
            id: format!("{:032x}", fastrand::u128(..)),
            created: SystemTime::now(),
            attributes: attributes.collect(),
            key: to.key,
        };
        let to = Destination::plain(Self::new(backend, &record.key, &record.id).record_key());
        let json = serde_json::to_vec(&record).expect("it has only texts and a time");
        backend.put(&to, Content::whole(json)).await?;
        Ok(record.id)
    }

    fn record_key(&self) -> String {
        format!("{STAGING}upload-{}", self.name)
    }

    fn part_prefix(&self) -> String {
        format!("{STAGING}part-{}-", self.name)
    }

    pub fn part_key(&self, number: u32) -> String {
        format!("{}{number:05}", self.part_prefix())
    }

    /// Fails with `NoSuchUpload` if the upload has ended.
    pub async fn record(&self) -> StoreResult<Record> {
        let record = read_record(&self.backend, self.record_key()).await?;
        let message = "The upload does not exist. It may have been completed or aborted.";
        Ok(record.ok_or_else(|| Code::NoSuchUpload.because(message))?)
    }

    /// Takes back a part that has been written if the upload has ended meanwhile.
    pub async fn confirm(&self, part: &Destination) -> StoreResult<()> {
        let outcome = self.record().await.map(drop);
        if outcome
            .as_ref()
            .is_err_and(|error| error.is(Code::NoSuchUpload))
        {
            self.backend.delete(&part.key, &Condition::None).await?;
        }
        outcome
    }

    pub async fn parts(&self) -> StoreResult<BTreeMap<u32, Stored>> {
        let prefix = self.part_prefix();
        let entries = list_all(&self.backend, &prefix, MAX_PARTS as usize).await?;
        let part = |entry: Entry| {
            entry
                .name
                .strip_prefix(&prefix)?
                .parse()
                .ok()
                .zip(entry.object)
        };
        Ok(entries.into_iter().filter_map(part).collect())
    }

    pub async fn remove(&self) -> StoreResult<()> {
        self.backend
            .delete(&self.record_key(), &Condition::None)
            .await?;
        let delete = |number| async move {
            self.backend
                .delete(&self.part_key(number), &Condition::None)
                .await
        };
        let numbers = stream::iter(self.parts().await?.into_keys());
        numbers
            .map(Ok)
            .try_for_each_concurrent(DELETES_AT_ONCE, delete)
            .await
    }
}

/// Returns the records of all uploads, in no order.
pub async fn all_records(backend: &Backend) -> StoreResult<Vec<Record>> {
    let entries = list_all(backend, &format!("{STAGING}upload-"), MAX_LISTED_UPLOADS).await?;
    let records = stream::iter(entries).map(|entry| read_record(backend, entry.name));
    let records: Vec<_> = records
        .buffer_unordered(RECORDS_AT_ONCE)
        .try_collect()
        .await?;
    Ok(records.into_iter().flatten().collect())
}

async fn list_all(backend: &Backend, prefix: &str, most: usize) -> StoreResult<Vec<Entry>> {
    let mut entries = Vec::new();
    let mut next = Some(Position::default());
    while let Some(from) = next {
        let page = list::page(backend, prefix, "", from, MAX_KEYS, |_| true).await?;
        entries.extend(page.entries);
        next = page.next;
        if entries.len() > most {
            return Err(backend.lacks(&format!("more than {most} objects under {prefix}")));
        }
    }
    Ok(entries)
}

async fn read_record(backend: &Backend, key: String) -> StoreResult<Option<Record>> {
    let read = Read {
        key: &key,
        range: (0..MAX_RECORD_BYTES).into(),
        etag: None,
        pace: Pace::Client,
    };
    let pieces = match backend.read_any(read).await {
        Ok(opened) => opened.bytes.map_ok(Vec::from),
        Err(error) if error.is(Code::NoSuchKey) => return Ok(None),
        Err(error) => return Err(error),
    };
    let json = pieces.try_concat().await.map_err(OriginError::broke_off)?;
    serde_json::from_slice(&json).map_err(|_| {
        StoreError::from(OriginError::Misconfigured(format!(
            "{key} is damaged; delete it"
        )))
    })
}
