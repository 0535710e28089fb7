//! Finds the live files of a table, and the parts of them that hold some columns.
//!
//! It reads only through a [`Lake`], so the formats' libraries need no credentials and open no connection.

mod columns;
mod delta;
mod delta_store;
mod iceberg;
mod listing;
mod partitions;
mod snapshot;

use std::{ops::Range, sync::Arc};

use anyhow::{Context, Result, bail};
use async_trait::async_trait;
use bytes::Bytes;
use columns::Columns;
pub use datacache_common::xml;
use datacache_crds::Format;
use futures::{FutureExt, StreamExt, TryStreamExt, future, stream};
use listing::list;
pub use listing::{Listed, Listing};
use partitions::Partitions;
pub use snapshot::{DataFile, Snapshot, TableColumn, Unsupported, snapshot};
use tokio::sync::mpsc;

const READS_AT_ONCE: usize = 32;
/// For one footer, manifest or other file of metadata.
const MAX_METADATA_BYTES: u64 = 128 << 20;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct File {
    pub bucket: String,
    pub key: String,
    pub size: u64,
    /// Unknown for a file that a table's metadata names.
    pub etag: Option<String>,
}

#[async_trait]
pub trait Lake: Send + Sync {
    /// The XML of one ListObjectsV2. `query` is all of its parameters, `prefix` among them.
    async fn list_page(&self, bucket: &str, prefix: &str, query: &[(&str, &str)]) -> Result<Bytes>;
    async fn stat(&self, bucket: &str, key: &str) -> Result<Option<File>>;
    /// `None` if the object is gone, or no longer has these bytes.
    async fn read(&self, file: &File, range: Range<u64>) -> Result<Option<Bytes>>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layout {
    /// Every object under the prefix.
    Prefix,
    /// The same, less those that engines skip, with partitions in directories.
    Hive,
    Iceberg,
    Delta,
}

impl From<Format> for Layout {
    fn from(format: Format) -> Self {
        match format {
            Format::Parquet => Self::Hive,
            Format::Iceberg => Self::Iceberg,
            Format::Delta => Self::Delta,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Table {
    pub layout: Layout,
    pub bucket: String,
    /// Empty, or ending with a slash.
    pub prefix: String,
    /// Patterns such as `dt=2026-12-*`. Empty for all.
    pub partitions: Vec<String>,
    /// Empty for all.
    pub columns: Vec<String>,
}

/// What to cache of one file.
#[derive(Debug)]
pub struct Part {
    pub file: File,
    /// In any order. `None` for all of it.
    pub ranges: Option<Vec<Range<u64>>>,
}

#[derive(Debug, Default)]
pub struct Walked {
    /// Of an Iceberg or Delta table. While it stays the same, so do the files.
    pub version: Option<String>,
    /// The files that were selected, new or not, without metadata.
    pub data_files: u64,
    pub unknown_partition: Option<String>,
    pub unknown_column: Option<String>,
}

/// What a format's reader sends.
enum Found {
    /// Comes before any data file.
    Schema(Columns),
    Data(File),
    /// A file that every read of the selection needs whole.
    Metadata(File),
}

/// A format's reader's side of a walk.
struct Finder {
    lake: Arc<dyn Lake>,
    table: Table,
    partitions: Partitions,
    known_version: Option<String>,
    found: mpsc::Sender<Found>,
}

/// Gives `take` each file of `table` that `is_new` accepts, in the table's order. It finds none if the table is still at
/// `known_version`.
pub async fn walk(
    lake: Arc<dyn Lake>,
    table: &Table,
    known_version: Option<String>,
    mut is_new: impl FnMut(&File) -> bool + Send,
    mut take: impl FnMut(Part) -> Result<()> + Send,
) -> Result<Walked> {
    let ((found, mut received), partitions) =
        (mpsc::channel(256), Partitions::new(&table.partitions));
    let finder = Finder {
        lake: lake.clone(),
        table: table.clone(),
        partitions: partitions.clone(),
        known_version,
        found,
    };
    let find = async {
        match table.layout {
            Layout::Prefix | Layout::Hive => listed(finder).await.map(|()| None),
            Layout::Iceberg => iceberg::find(finder).await.map(Some),
            Layout::Delta => delta::find(finder).await.map(Some),
        }
    };
    let (mut columns, mut data_files) = (Arc::new(Columns::by_name(&table.columns)), 0);
    let cut = stream::poll_fn(|context| received.poll_recv(context)).filter_map(|found| {
        let (file, columns) = match found {
            Found::Schema(resolved) => {
                columns = Arc::new(resolved);
                return future::ready(None);
            }
            Found::Data(file) => {
                data_files += 1;
                (
                    file,
                    Some(columns.clone()).filter(|_| !table.columns.is_empty()),
                )
            }
            Found::Metadata(file) => (file, None),
        };
        future::ready(is_new(&file).then(|| part_of(lake.clone(), file, columns)))
    });
    let give = cut
        .buffered(READS_AT_ONCE)
        .try_for_each(|part| future::ready(take(part)));
    let (version, ()) = future::try_join(find, give.boxed()).await?;
    let unknown_column = columns
        .unknown()
        .find(|name| !partitions.has_key(name))
        .map(str::to_owned);
    Ok(Walked {
        version,
        data_files,
        unknown_partition: partitions.unmatched(),
        unknown_column,
    })
}

async fn part_of(lake: Arc<dyn Lake>, file: File, columns: Option<Arc<Columns>>) -> Result<Part> {
    let Some(columns) = columns else {
        return Ok(Part { file, ranges: None });
    };
    let ranges = columns
        .ranges(&*lake, &file)
        .await
        .with_context(|| format!("cannot read the footer of {file}"))?;
    Ok(Part { file, ranges })
}

async fn listed(finder: Finder) -> Result<()> {
    let Finder { table, .. } = &finder;
    let mut files = list(
        finder.lake.clone(),
        table.bucket.clone(),
        table.prefix.clone(),
        String::new(),
    )
    .boxed();
    while let Some(file) = files.try_next().await? {
        let path = file.key.strip_prefix(&table.prefix).unwrap_or(&file.key);
        let is_selected = table.layout == Layout::Prefix
            || is_hive_data(path)
                && finder
                    .partitions
                    .select_path(path.rsplit_once('/').unwrap_or_default().0);
        // An empty object, such as a directory's marker, has nothing to cache.
        if file.size > 0 && is_selected {
            finder.send(Found::Data(file)).await?;
        }
    }
    Ok(())
}

/// Whether engines read the file at this path below a table's root.
fn is_hive_data(path: &str) -> bool {
    !path
        .split('/')
        .any(|name| name.starts_with('.') || name.starts_with('_') && !name.contains('='))
}

impl Finder {
    async fn send(&self, found: Found) -> Result<()> {
        self.found
            .send(found)
            .await
            .ok()
            .context("the walk has ended")
    }
}

impl File {
    /// The object that a table's metadata names by URL.
    fn at(url: &str, size: u64) -> Result<Self> {
        let rest = ["s3://", "s3a://", "s3n://"]
            .iter()
            .find_map(|scheme| url.strip_prefix(scheme));
        let Some((bucket, key)) = rest.and_then(|rest| rest.split_once('/')) else {
            bail!("the table names {url:?}, which is not an object in S3");
        };
        Ok(Self {
            bucket: bucket.into(),
            key: key.into(),
            size,
            etag: None,
        })
    }
}

impl std::fmt::Display for File {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "s3://{}/{}", self.bucket, self.key)
    }
}

async fn read_metadata(lake: &dyn Lake, file: &File, range: Range<u64>) -> Result<Option<Bytes>> {
    match range.end - range.start {
        0 => Ok(Some(Bytes::new())),
        1..=MAX_METADATA_BYTES => lake.read(file, range).await,
        _ => bail!(
            "{file} has more than the limit of {} MiB of metadata",
            MAX_METADATA_BYTES >> 20
        ),
    }
}
