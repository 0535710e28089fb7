//! A table as one query sees it: its columns, and the files of one version.

mod catalog;
mod deletes;
mod hive;
mod listed;

use std::{collections::HashMap, sync::Arc};

pub use catalog::Catalog;
use datacache_tables::{File, Layout, Snapshot, TableColumn};
use datafusion::{
    arrow::datatypes::{Field, Schema, SchemaRef},
    scalar::ScalarValue,
};
use deletes::{Deletes, ValueSets};
use futures::{StreamExt, TryStreamExt, stream};
use tokio::sync::OnceCell;

use crate::{
    context::QueryContext,
    digest::{Digest, digest},
    failure::Failure,
    page_cache::{Footer, Outline},
    types,
};

pub const FOOTERS_AT_ONCE: usize = 32;
/// An estimate of the memory that one file takes in a table, beside its key.
const FILE_OVERHEAD_BYTES: usize = 500;

/// One version of a table.
pub struct Table {
    /// This digest differs whenever the files or the columns do.
    pub identity: Digest,
    pub columns: Vec<TableColumn>,
    pub schema: SchemaRef,
    pub files: Vec<Arc<DataFile>>,
    pub bytes: u64,
    version: String,
    deleted_value_bytes: usize,
}

/// One Parquet file of a table.
pub struct DataFile {
    pub object: File,
    /// This digest stands for exactly these bytes.
    pub version: Digest,
    pub partition: String,
    /// Each entry is a column's position, and the value that the partition gives all rows in it.
    pub constants: Vec<(usize, ScalarValue)>,
    pub deletes: Deletes,
    /// This digest stands for the file's rows: its bytes, its constants and its deletes.
    pub content: Digest,
    outline: Arc<OnceCell<Outline>>,
}

impl DataFile {
    pub fn constant(&self, column: usize) -> Option<&ScalarValue> {
        self.constants
            .iter()
            .find(|(position, _)| *position == column)
            .map(|(_, value)| value)
    }

    pub async fn footer(&self, query: &QueryContext) -> Result<Arc<Footer>, Failure> {
        let pages = &query.shared.pages;
        pages
            .footer(&query.options.s3, &self.object, self.version)
            .await
    }

    pub async fn outline(&self, query: &QueryContext) -> Result<&Outline, Failure> {
        self.outline
            .get_or_try_init(|| async { Ok(self.footer(query).await?.outline()) })
            .await
    }

    /// Casts the partition's values, which are text, to the types of their columns.
    fn set_constants(
        &mut self,
        values: &[(String, Option<String>)],
        columns: &[TableColumn],
        layout: Layout,
    ) -> Result<(), Failure> {
        for (name, text) in values {
            let is_named = |column: &TableColumn| column.name.eq_ignore_ascii_case(name);
            let Some(position) = columns.iter().position(is_named) else {
                continue;
            };
            let data_type = &columns[position].data_type;
            let written = match text {
                Some(text) if layout == Layout::Iceberg && data_type.is_binary() => {
                    ScalarValue::Binary(Some(hex::decode(text).map_err(Failure::unprocessable)?))
                }
                None => ScalarValue::Null,
                text => ScalarValue::Utf8(text.clone()),
            };
            let value = written.cast_to(data_type).map_err(|error| {
                let message = format!("the partition of {}: {}", self.object, error.message());
                Failure::unprocessable(message)
            })?;
            self.constants.push((position, value));
        }
        Ok(())
    }
}

impl Table {
    /// Builds a table from a snapshot. Files that the `previous` version also has keep their
    /// outlines.
    async fn new(
        query: &QueryContext,
        location: Digest,
        layout: Layout,
        snapshot: Snapshot,
        previous: Option<&Self>,
    ) -> Result<Self, Failure> {
        let known_outlines: HashMap<_, _> = previous
            .iter()
            .flat_map(|table| &table.files)
            .map(|file| (file.version, &file.outline))
            .collect();
        let mut files = Vec::with_capacity(snapshot.files.len());
        for listed in &snapshot.files {
            let version = digest((location, &listed.file, &listed.incarnation));
            let outline = known_outlines.get(&version).copied().cloned();
            files.push(DataFile {
                object: listed.file.clone(),
                version,
                partition: listed.partition.clone(),
                constants: Vec::new(),
                deletes: Deletes::default(),
                content: digest((version, &listed.values)),
                outline: outline.unwrap_or_default(),
            });
        }
        let columns = match snapshot.columns {
            Some(mut columns) => {
                for column in &mut columns {
                    column.data_type = types::canonical(&column.data_type);
                }
                columns
            }
            None => {
                let reads: Vec<_> = files.iter().map(|file| file.outline(query)).collect();
                let outlines: Vec<_> = stream::iter(reads)
                    .buffered(FOOTERS_AT_ONCE)
                    .try_collect()
                    .await?;
                hive::columns(&snapshot.files, &outlines)?
            }
        };
        let mut value_sets = ValueSets::default();
        for (file, listed) in files.iter_mut().zip(&snapshot.files) {
            if !listed.deletes.is_empty() {
                file.deletes = value_sets.prepare(&listed.deletes, &columns)?;
                file.content = digest((file.content, file.deletes.identity()));
            }
            file.set_constants(&listed.values, &columns, layout)?;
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
            bytes: files.iter().map(|file| file.object.size).sum(),
            files: files.into_iter().map(Arc::new).collect(),
            version: snapshot.version,
            deleted_value_bytes: value_sets.memory_bytes(),
        })
    }

    fn memory_bytes(&self) -> usize {
        self.files
            .iter()
            .map(|file| {
                FILE_OVERHEAD_BYTES + 2 * file.object.key.len() + file.deletes.memory_bytes()
            })
            .sum::<usize>()
            + self.deleted_value_bytes
    }
}
