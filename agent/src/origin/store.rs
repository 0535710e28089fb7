//! What a store that does not speak S3 has to do. `translated` makes S3's operations of that.
//!
//! Invariant: a write is atomic. Until it succeeds, readers see what was there before.

use std::{io, ops::Range, sync::Arc, time::SystemTime};

use async_trait::async_trait;
use futures::{StreamExt, TryStreamExt, stream};
use http::HeaderMap;

use super::{ByteStream, OriginError, Pace};
use crate::s3::{ByteRange, Code, S3Error, replies};

/// Parts of uploads lie under this, where clients neither see nor reach them.
pub const STAGING: &str = ".datacache-uploads/";
/// These headers are stored with an object, and so are those that begin with [`METADATA`].
pub const STORED_HEADERS: [&str; 5] = [
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-type",
];
pub const METADATA: &str = "x-amz-meta-";

pub fn is_stored(header: &str) -> bool {
    STORED_HEADERS.contains(&header) || header.starts_with(METADATA)
}

/// Why a store did not do what it was asked.
#[derive(Clone, Debug, thiserror::Error)]
pub enum StoreError {
    /// It answered, and this is the answer in S3's words.
    #[error(transparent)]
    Refused(#[from] S3Error),
    #[error(transparent)]
    Failed(#[from] OriginError),
}

pub type StoreResult<T> = Result<T, StoreError>;

impl StoreError {
    pub fn no_such_key() -> Self {
        Code::NoSuchKey.because("The key does not exist.").into()
    }

    pub fn precondition_failed() -> Self {
        replies::precondition_failed().into()
    }

    pub fn unsupported(reason: impl Into<String>) -> Self {
        Code::NotImplemented.because(reason.into()).into()
    }

    pub fn is(&self, code: Code) -> bool {
        matches!(self, Self::Refused(error) if error.code == code)
    }

    pub fn is_transient(&self) -> bool {
        matches!(self, Self::Failed(error) if error.is_transient())
    }
}

/// One version of an object.
#[derive(Clone, Debug)]
pub struct Stored {
    /// This comes from [`etag_of`].
    pub etag: String,
    pub size: u64,
    pub modified: SystemTime,
    /// The stored headers, under S3's names. A listing has none.
    pub attributes: HeaderMap,
}

/// Makes an ETag of a store's name for a version. It ends as that of a multipart upload does, so no
/// client takes it for an MD5.
pub fn etag_of(version: impl std::fmt::Display) -> String {
    format!("\"{version}-1\"")
}

/// Returns the store's name for the version in an ETag, or `None` if no store here gave it.
pub fn version_in(etag: &str) -> Option<&str> {
    let version = etag.trim_matches('"').strip_suffix("-1")?;
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'.';
    version.bytes().all(is_plain).then_some(version)
}

/// A read that a store has begun to answer.
pub struct Opened {
    pub stored: Stored,
    pub start: u64,
    pub bytes: ByteStream,
}

/// Asks for some of an object's bytes. The range is not empty.
#[derive(Clone, Copy)]
pub struct Read<'a> {
    pub key: &'a str,
    pub range: ByteRange,
    /// The read fails with `PreconditionFailed` unless the object has this ETag. Its answer may then
    /// lack the attributes.
    pub etag: Option<&'a str>,
    pub pace: Pace,
}

/// What must hold for a write to take place.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Condition {
    None,
    Absent,
    HasEtag(String),
}

/// Where a write goes, and what is stored beside its bytes.
#[derive(Clone)]
pub struct Destination {
    pub key: String,
    pub attributes: HeaderMap,
    pub condition: Condition,
}

impl Destination {
    pub fn plain(key: String) -> Self {
        Self {
            key,
            attributes: HeaderMap::new(),
            condition: Condition::None,
        }
    }
}

/// The bytes of a write. The last of them come only if all are right.
pub struct Content {
    pub length: u64,
    pub pieces: ByteStream,
}

impl Content {
    pub fn whole(bytes: impl Into<bytes::Bytes>) -> Self {
        let bytes = bytes.into();
        Self {
            length: bytes.len() as u64,
            pieces: stream::iter([Ok(bytes)]).boxed(),
        }
    }

    /// Reads `sources` through the agent, one after another.
    pub fn of_sources(store: Arc<dyn Store>, sources: Vec<Source>) -> Self {
        let length = sources.iter().map(Source::length).sum();
        let open = move |source: Source| {
            let store = store.clone();
            async move {
                let read = Read {
                    key: &source.key,
                    range: source.range.clone().into(),
                    etag: Some(&source.etag),
                    pace: Pace::Client,
                };
                let opened = store.read(read).await.map_err(io::Error::other)?;
                if opened.start != source.range.start || opened.stored.etag != source.etag {
                    return Err(io::Error::other(
                        "the store sent other bytes than it was asked for",
                    ));
                }
                Ok(opened.bytes)
            }
        };
        let filled = sources.into_iter().filter(|source| source.length() > 0);
        let pieces = stream::iter(filled).then(open).try_flatten().boxed();
        Self { length, pieces }
    }
}

/// A range of one version of an object, which is to be copied.
#[derive(Clone)]
pub struct Source {
    pub key: String,
    pub etag: String,
    pub size: u64,
    pub range: Range<u64>,
}

impl Source {
    pub fn whole(key: String, stored: &Stored) -> Self {
        Self {
            key,
            etag: stored.etag.clone(),
            size: stored.size,
            range: 0..stored.size,
        }
    }

    pub fn length(&self) -> u64 {
        self.range.end - self.range.start
    }
}

/// Asks for a page of a listing. An empty text means none.
#[derive(Clone, Copy)]
pub struct ListRequest<'a> {
    pub prefix: &'a str,
    pub delimiter: &'a str,
    /// The store may give earlier names too.
    pub after: &'a str,
    /// What the page before gave as [`Next::Cursor`].
    pub cursor: &'a str,
    /// This is at least 1.
    pub limit: usize,
}

/// A name in a listing. It has no object if it stands for all the keys that begin with it.
pub struct Entry {
    pub name: String,
    pub object: Option<Stored>,
}

/// How a listing goes on after a page.
#[derive(PartialEq, Eq)]
pub enum Next {
    End,
    AfterLastEntry,
    Cursor(String),
}

/// One bucket's worth of a store.
#[async_trait]
pub trait Store: Send + Sync {
    /// Returns the product's name, for messages.
    fn name(&self) -> &'static str;

    /// Returns the origin's identity, which must never change.
    fn identity(&self) -> &str;

    /// Says why the store cannot have this key, or would take it for another. No other method is
    /// given such a key.
    fn key_fault(&self, key: &str) -> Option<&'static str>;

    async fn stat(&self, key: &str) -> StoreResult<Stored>;

    async fn read(&self, read: Read<'_>) -> StoreResult<Opened>;

    /// Reads the version with the ETag of `read`, although its key no longer leads to it.
    async fn read_replaced(&self, _read: Read<'_>) -> StoreResult<Opened> {
        Err(StoreError::no_such_key())
    }

    /// Returns some entries, in any order, that all come before those of the next page.
    async fn list(&self, request: ListRequest<'_>) -> StoreResult<(Vec<Entry>, Next)>;

    /// Writes an object, and returns its ETag.
    async fn put(&self, to: &Destination, content: Content) -> StoreResult<String>;

    /// Writes an object of the bytes of `sources`, and returns its ETag. A store that cannot copy
    /// them itself takes them from [`Content::of_sources`].
    async fn join(self: Arc<Self>, to: &Destination, sources: Vec<Source>) -> StoreResult<String>;

    /// Deletes an object. It may fail with `NoSuchKey`.
    async fn delete(&self, key: &str, condition: &Condition) -> StoreResult<()>;

    /// Fails if the store cannot be used now. It sends no request that the store would charge for.
    async fn probe(&self) -> StoreResult<()>;
}

/// Whether a URL's path would lose a part of `key`, as `a/../b` does.
pub fn has_dot_segment(key: &str) -> bool {
    key.split('/').any(|name| matches!(name, "." | ".."))
}
