//! One version of a table as a query needs it: its columns, and every data file with its partition.

use std::sync::Arc;

use anyhow::{Result, ensure};
use delta_kernel::arrow::{array::RecordBatch, datatypes::DataType};
use roaring::RoaringTreemap;

use crate::{lake::File, table::Table};

const MAX_FILES: usize = 100_000;
/// In the metadata of a nested field, this has the name that files give the field.
pub const STORED_NAME: &str = "datacache.stored";

/// The columns and the data files of a table at one version.
pub struct Snapshot {
    /// While the version stays the same, so does the rest of the snapshot.
    pub version: String,
    /// This is `None` where only the files and their directories say what the columns are.
    pub columns: Option<Vec<TableColumn>>,
    pub files: Vec<DataFile>,
}

/// A column of a table. Two that differ in anything are different columns, even under one name.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct TableColumn {
    pub name: String,
    pub data_type: DataType,
    /// The id finds the column in a file that has field ids.
    pub id: Option<i32>,
    /// These names find the column in a file that has no field ids.
    pub stored: Vec<String>,
}

/// A file of rows, and the partition that it belongs to.
pub struct DataFile {
    pub file: File,
    /// This tells the file from another that has had its name, where the ETag is unknown.
    pub incarnation: String,
    /// This text is the same for all files of one partition.
    pub partition: String,
    /// Each entry names a column, and gives the value that all of the file's rows have in it.
    /// Iceberg's bytes are in hexadecimal.
    pub values: Vec<(String, Option<String>)>,
    pub deletes: Deletes,
}

/// The rows of a file that the table no longer has.
#[derive(Clone, Default)]
pub struct Deletes {
    /// The file's first row is 0.
    pub positions: RoaringTreemap,
    pub by_value: Vec<Arc<DeletedValues>>,
}

/// One file of Iceberg's equality deletes. A row is gone if it has the values of any row here.
pub struct DeletedValues {
    pub file: File,
    /// This tells the file from another that has had its name.
    pub incarnation: String,
    /// The field ids of the batches' columns.
    pub ids: Vec<i32>,
    pub batches: Vec<RecordBatch>,
}

impl Deletes {
    pub fn is_empty(&self) -> bool {
        self.positions.is_empty() && self.by_value.is_empty()
    }
}

/// The table is sound, but reading only its data files would give wrong rows.
#[derive(Debug, thiserror::Error)]
#[error("the table at {url} has {feature}, which queries do not support; {remedy}")]
pub struct Unsupported {
    url: String,
    feature: &'static str,
    remedy: &'static str,
}

impl Unsupported {
    pub(crate) fn deletes(table: &Table) -> Self {
        Self {
            url: table.url(),
            feature: "row-level deletes",
            remedy: "compact it, or use an engine on the S3 port",
        }
    }

    pub(crate) fn column_default(table: &Table) -> Self {
        Self::format(table, "a column with a default for old rows")
    }

    pub(crate) fn format(table: &Table, feature: &'static str) -> Self {
        Self {
            url: table.url(),
            feature,
            remedy: "use an engine on the S3 port",
        }
    }
}

impl Snapshot {
    pub(crate) fn new(version: String, columns: Option<Vec<TableColumn>>) -> Self {
        Self {
            version,
            columns,
            files: Vec::new(),
        }
    }

    /// Adds a file, unless the table already has too many.
    pub(crate) fn push(&mut self, file: DataFile) -> Result<()> {
        ensure!(
            self.files.len() < MAX_FILES,
            "a table may have {MAX_FILES} files at most"
        );
        self.files.push(file);
        Ok(())
    }
}
