//! A table as one query sees it: its columns, and the files of one version.
//!
//! Invariant: every query asks the agent which version is current, with its caller's keys, and is refused unless the
//! caller may read every file. Only then does it see anything that is cached.

mod hive;
pub mod types;

use std::{collections::HashMap, sync::Arc};

use datacache_tables::{File, Layout, Snapshot, TableColumn};
use datafusion::{
    arrow::datatypes::{Field, Schema, SchemaRef},
    scalar::ScalarValue,
};
use futures::{StreamExt, TryStreamExt, stream};
use http::StatusCode;
use tokio::sync::OnceCell;

use crate::{
    digest::{Digest, digest},
    failure::Failure,
    lru::Lru,
    query::Query,
    scan::Footer,
};

pub const FOOTERS_AT_ONCE: usize = 32;

pub struct Table {
    /// Differs whenever the files or the columns do.
    pub identity: Digest,
    pub columns: Vec<TableColumn>,
    pub schema: SchemaRef,
    pub files: Vec<Arc<DataFile>>,
    pub bytes: u64,
    version: String,
}

pub struct DataFile {
    pub file: File,
    /// Stands for these very bytes.
    pub version: Digest,
    pub partition: String,
    /// By the column's position, what the partition says that all of its rows have.
    pub constants: Vec<(usize, ScalarValue)>,
    /// With the constants, stands for its rows.
    pub content: Digest,
    outline: Arc<OnceCell<Outline>>,
}

/// The little of a footer that stays with the table, so that the footer need not.
pub struct Outline {
    pub schema: SchemaRef,
    /// By row group.
    pub rows: Vec<u64>,
}

impl DataFile {
    pub fn constant(&self, column: usize) -> Option<&ScalarValue> {
        self.constants
            .iter()
            .find(|(at, _)| *at == column)
            .map(|(_, value)| value)
    }

    pub async fn footer(&self, query: &Query) -> Result<Arc<Footer>, Failure> {
        query
            .service
            .pages
            .footer(&query.terms.s3, &self.file, self.version)
            .await
    }

    pub async fn outline(&self, query: &Query) -> Result<&Outline, Failure> {
        self.outline
            .get_or_try_init(|| async { Ok(self.footer(query).await?.outline()) })
            .await
    }
}

/// The version of each table that was seen last.
#[derive(Default)]
pub struct Catalog(Lru<Digest, Arc<Table>>);

impl Catalog {
    pub fn resize(&self, bytes: u64) {
        self.0.resize(bytes);
    }

    pub fn clear(&self) {
        self.0.clear();
    }

    pub async fn open(
        &self,
        query: &Query,
        spec: &datacache_crds::Table,
    ) -> Result<Arc<Table>, Failure> {
        let (origin, location, caller) = (
            &query.terms.settings.cache.spec.origin,
            &spec.location,
            &query.terms.s3.caller.spec,
        );
        let check = |bucket: &str, key: &str| match caller
            .read
            .iter()
            .any(|grant| grant.covers(bucket, key))
        {
            true => Ok(()),
            false => Err(Failure::new(
                StatusCode::FORBIDDEN,
                format_args!(
                    "the client {:?} may not read all of the table {:?}",
                    caller.name, spec.name
                ),
            )),
        };
        check(location.bucket(), location.prefix())?;
        let layout = Layout::from(spec.format);
        let place = digest((
            &origin.endpoint,
            &origin.region,
            location.to_string(),
            layout as u8,
        ));
        let (known, lake) = (self.0.get(&place), Arc::new(query.terms.s3.clone()));
        let root = datacache_tables::Table {
            layout,
            bucket: location.bucket().into(),
            prefix: location.prefix().into(),
            partitions: Vec::new(),
            columns: Vec::new(),
        };
        let newer =
            datacache_tables::snapshot(lake, &root, known.as_ref().map(|known| &*known.version))
                .await?;
        let table = match (newer, known) {
            (None, Some(known)) => known,
            (newer, known) => {
                let snapshot = newer
                    .ok_or_else(|| Failure::unfit(format_args!("{location} holds no table")))?;
                let table = Arc::new(Table::new(query, place, snapshot, known.as_deref()).await?);
                if table.columns.is_empty() {
                    return Err(Failure::unfit(format_args!(
                        "{location} holds no Parquet file, so its columns are unknown"
                    )));
                }
                self.0.put(
                    place,
                    table.clone(),
                    table
                        .files
                        .iter()
                        .map(|it| 500 + 2 * it.file.key.len())
                        .sum(),
                );
                table
            }
        };
        table
            .files
            .iter()
            .try_for_each(|it| check(&it.file.bucket, &it.file.key))?;
        Ok(table)
    }
}

impl Table {
    async fn new(
        query: &Query,
        place: Digest,
        snapshot: Snapshot,
        before: Option<&Self>,
    ) -> Result<Self, Failure> {
        let outlines: HashMap<_, _> = before
            .iter()
            .flat_map(|it| &it.files)
            .map(|it| (it.version, &it.outline))
            .collect();
        let bare = |listed: &datacache_tables::DataFile| {
            let version = digest((place, &listed.file, &listed.incarnation));
            let (outline, content) = (
                outlines
                    .get(&version)
                    .map(|&it| it.clone())
                    .unwrap_or_default(),
                digest((version, &listed.values)),
            );
            DataFile {
                file: listed.file.clone(),
                version,
                partition: listed.partition.clone(),
                constants: Vec::new(),
                content,
                outline,
            }
        };
        let mut files: Vec<_> = snapshot.files.iter().map(bare).collect();
        let columns = match snapshot.columns {
            Some(columns) => columns
                .into_iter()
                .map(|it| TableColumn {
                    data_type: types::plain(&it.data_type),
                    ..it
                })
                .collect(),
            None => {
                let reads: Vec<_> = files.iter().map(|file| file.outline(query)).collect();
                let outlines: Vec<_> = stream::iter(reads)
                    .buffered(FOOTERS_AT_ONCE)
                    .try_collect()
                    .await?;
                hive::columns(&snapshot.files, &outlines)?
            }
        };
        for (file, listed) in files.iter_mut().zip(&snapshot.files) {
            for (name, text) in &listed.values {
                let Some(at) = columns
                    .iter()
                    .position(|column| column.name.eq_ignore_ascii_case(name))
                else {
                    continue;
                };
                let value = ScalarValue::Utf8(text.clone()).cast_to(&columns[at].data_type);
                file.constants.push((
                    at,
                    value.map_err(|error| {
                        Failure::unfit(format_args!(
                            "the partition of {}: {}",
                            file.file,
                            error.message()
                        ))
                    })?,
                ));
            }
        }
        let fields: Vec<_> = columns
            .iter()
            .map(|column| Field::new(&column.name, column.data_type.clone(), true))
            .collect();
        let mut contents: Vec<_> = files.iter().map(|file| file.content).collect();
        contents.sort_unstable();
        Ok(Self {
            identity: digest((&columns, contents)),
            schema: Schema::new(fields).into(),
            columns,
            bytes: files.iter().map(|it| it.file.size).sum(),
            files: files.into_iter().map(Arc::new).collect(),
            version: snapshot.version,
        })
    }
}
