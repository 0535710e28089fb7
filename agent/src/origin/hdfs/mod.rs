//! A directory of HDFS.
//!
//! A version is a file's id, time and length, and its ETag holds all three.

mod read;
mod tree;
mod write;

use std::{sync::Arc, time::SystemTime};

use anyhow::Context;
use async_trait::async_trait;
use datacache_crds::Credential;
use datacache_hdfs::{
    Blocks, Config, Error, Hdfs, Kerberos, Version,
    walk::{self, Item, Query},
};
use http::HeaderMap;
use read::Memory;
use tokio::sync::Semaphore;
use tree::{TEMPORARY, Tree, time_of};

use super::{OriginError, Pace, net::Access, store::*};
use crate::s3::Code;

/// This is the MD5 of no bytes, which is what a directory's marker has in S3.
const DIRECTORY_ETAG: &str = "\"d41d8cd98f00b204e9800998ecf8427e\"";
/// The name of the extended attribute that holds a file's stored headers.
const HEADERS: &str = "datacache.headers";
const MAX_NAME_BYTES: usize = 255;

/// Its clones share the connections.
#[derive(Clone)]
pub struct HdfsStore {
    identity: Arc<str>,
    tree: Arc<Tree>,
    blocks: Arc<Blocks>,
    windows: Arc<Semaphore>,
}

impl From<Error> for StoreError {
    fn from(error: Error) -> Self {
        let text = error.to_string();
        let code = match error {
            Error::NotFound => return Self::no_such_key(),
            Error::Busy => return OriginError::Throttled.into(),
            Error::Standby | Error::Unavailable(_) => return OriginError::Unavailable(text).into(),
            Error::Misconfigured(_) => return OriginError::Misconfigured(text).into(),
            Error::Exists | Error::NotEmpty => Code::OperationAborted,
            Error::NotADirectory | Error::Unsupported(_) => Code::NotImplemented,
            Error::Denied(_) => Code::AccessDenied,
            Error::Refused(_) => Code::InvalidRequest,
        };
        code.because(format!("HDFS refuses: {text}")).into()
    }
}

fn etag_for(version: Version) -> String {
    let Version {
        id,
        modified_millis,
        length,
    } = version;
    etag_of(format_args!("{id:x}.{modified_millis:x}.{length:x}"))
}

fn version_for(etag: &str) -> Option<Version> {
    let mut numbers = version_in(etag)?
        .split('.')
        .map(|it| u64::from_str_radix(it, 16).ok());
    Some(Version {
        id: numbers.next()??,
        modified_millis: numbers.next()??,
        length: numbers.next()??,
    })
}

fn file(version: Version, attributes: HeaderMap) -> Stored {
    Stored {
        etag: etag_for(version),
        size: version.length,
        modified: time_of(version.modified_millis),
        attributes,
    }
}

fn directory() -> Stored {
    Stored {
        etag: DIRECTORY_ETAG.into(),
        size: 0,
        modified: SystemTime::UNIX_EPOCH,
        attributes: HeaderMap::new(),
    }
}

impl HdfsStore {
    pub fn new(spec: &datacache_crds::Hdfs, access: &Access) -> anyhow::Result<Self> {
        let mut kerberos = None;
        if let Some(Ok(Credential::Kerberos {
            keytab,
            principal,
            krb5_conf,
        })) = &access.secrets.credential
        {
            let login = Kerberos::new(keytab, principal.as_deref(), krb5_conf.as_deref());
            kerberos = Some(login.context(format!("{}.kerberosSecret", access.field))?);
        }
        let config = Config {
            name_nodes: spec.name_nodes.clone(),
            user: spec.user.clone(),
            kerberos,
            settings: spec.config.clone(),
        };
        let hdfs = Hdfs::new(config).context(access.field.clone())?;
        let root = spec.path.trim_end_matches('/').to_owned();
        let mut name_nodes = spec.name_nodes.clone();
        name_nodes.sort_unstable();
        Ok(Self {
            identity: format!("hdfs://{}{root}", name_nodes.join(",")).into(),
            tree: Arc::new(Tree {
                names: hdfs.namespace,
                root,
            }),
            blocks: hdfs.blocks.into(),
            windows: Semaphore::new(read::SHARED_WINDOWS_BYTES).into(),
        })
    }

    fn no_root(&self) -> StoreError {
        let message = format!("HDFS has no directory {}.", self.tree.path(""));
        Code::NoSuchBucket.because(message).into()
    }

    async fn open(&self, path: &str, stored: Stored, read: Read<'_>) -> StoreResult<Opened> {
        let range = read.range.resolve(stored.size);
        let Some(version) = version_for(&stored.etag).filter(|_| !range.is_empty()) else {
            return Err(Code::InvalidRange
                .because("The range is beyond the file's end.")
                .into());
        };
        // A fill takes its budget only once it knows the version.
        let memory = match (read.pace, read.etag) {
            (Pace::Origin, Some(_)) => Memory::Budgeted,
            _ => Memory::Shared,
        };
        Ok(Opened {
            start: range.start,
            bytes: self.read_range(path, version, range, memory).await?,
            stored,
        })
    }
}

#[async_trait]
impl Store for HdfsStore {
    fn name(&self) -> &'static str {
        "HDFS"
    }

    fn identity(&self) -> &str {
        &self.identity
    }

    fn key_fault(&self, key: &str) -> Option<&'static str> {
        let mut names = key.split_terminator('/');
        names.find_map(|name| match name {
            "" | "." | ".." => Some("a key with nothing, . or .. between slashes"),
            ".snapshot" | ".reserved" => Some("the names .snapshot and .reserved"),
            _ if name.starts_with(TEMPORARY) => Some("a name that begins with .datacache-upload-"),
            _ if name.contains(':') => Some("a key with a colon"),
            _ if name.len() > MAX_NAME_BYTES => Some("more than 255 bytes between slashes"),
            _ => None,
        })
    }

    async fn stat(&self, key: &str) -> StoreResult<Stored> {
        let path = self.tree.path(key);
        let names = &self.tree.names;
        let (status, attribute) =
            tokio::join!(names.status(&path), names.attribute(&path, HEADERS));
        let status = status?.filter(|status| status.is_directory == key.ends_with('/'));
        let status = status.ok_or_else(StoreError::no_such_key)?;
        if status.is_directory {
            return Ok(directory());
        }
        // Reading an attribute needs the right to read the file, so this is where that is missed.
        let attribute = match attribute {
            Err(Error::Unsupported(_) | Error::Refused(_)) => None,
            attribute => attribute?,
        };
        let attributes =
            write::decode_attributes(status.version.id, &attribute.unwrap_or_default());
        Ok(file(status.version, attributes))
    }

    async fn read(&self, read: Read<'_>) -> StoreResult<Opened> {
        let stored = match read.etag.map(version_for) {
            Some(Some(version)) => file(version, HeaderMap::new()),
            Some(None) => return Err(StoreError::precondition_failed()),
            None => self.stat(read.key).await?,
        };
        match self.open(&self.tree.path(read.key), stored, read).await {
            Err(error) if error.is(Code::PreconditionFailed) && read.etag.is_none() => {
                Err(OriginError::Unavailable("the file keeps changing".into()).into())
            }
            outcome => outcome,
        }
    }

    async fn read_replaced(&self, read: Read<'_>) -> StoreResult<Opened> {
        let version = read
            .etag
            .and_then(version_for)
            .ok_or_else(StoreError::no_such_key)?;
        self.open(&version.path(), file(version, HeaderMap::new()), read)
            .await
    }

    async fn list(&self, request: ListRequest<'_>) -> StoreResult<(Vec<Entry>, Next)> {
        let query = Query {
            prefix: request.prefix,
            delimiter: request.delimiter,
            after: request.after,
            limit: request.limit,
        };
        let page = walk::page(&*self.tree, query).await?;
        if page.items.is_empty() && request.prefix.is_empty() {
            self.probe().await?;
        }
        let entries = page.items.into_iter().map(|(name, item)| Entry {
            name,
            object: match item {
                Item::File(version) => Some(file(version, HeaderMap::new())),
                Item::EmptyDirectory => Some(directory()),
                Item::Prefix => None,
            },
        });
        let next = if page.is_truncated {
            Next::AfterLastEntry
        } else {
            Next::End
        };
        Ok((entries.collect(), next))
    }

    async fn put(&self, to: &Destination, content: Content) -> StoreResult<String> {
        self.write(to, content).await
    }

    /// HDFS's own concat would leave a short block for each part, and use the parts up even if the
    /// rename then failed.
    async fn join(self: Arc<Self>, to: &Destination, sources: Vec<Source>) -> StoreResult<String> {
        self.write(to, Content::of_sources(self.clone(), sources))
            .await
    }

    async fn delete(&self, key: &str, condition: &Condition) -> StoreResult<()> {
        if *condition != Condition::None {
            return Err(write::no_compare_and_swap());
        }
        let path = self.tree.path(key);
        let status = self.tree.names.status(&path).await?;
        if status.is_none_or(|status| status.is_directory != key.ends_with('/')) {
            return Ok(());
        }
        match self.tree.names.delete(&path).await {
            // As in S3, deleting a directory's marker leaves what is below it.
            Err(Error::NotEmpty) => return Ok(()),
            outcome => outcome?,
        }
        self.tree.prune_above(key).await;
        Ok(())
    }

    async fn probe(&self) -> StoreResult<()> {
        match self.tree.names.status(&self.tree.path("")).await? {
            Some(status) if status.is_directory => Ok(()),
            _ => Err(self.no_root()),
        }
    }
}
