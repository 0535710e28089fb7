//! One version of a table as a query needs it: its columns, and every data file with its partition.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use delta_kernel::arrow::datatypes::DataType;
use futures::{StreamExt, TryStreamExt};
use percent_encoding::percent_decode_str;
use sha2::{Digest, Sha256};

use crate::{File, Lake, Layout, Table, delta, iceberg, is_hive_data, list};

const MAX_FILES: usize = 100_000;
const HIVE_NULL: &str = "__HIVE_DEFAULT_PARTITION__";

pub struct Snapshot {
    /// While it stays the same, so does all else.
    pub version: String,
    /// `None` where only the files and their directories say what they are.
    pub columns: Option<Vec<TableColumn>>,
    pub files: Vec<DataFile>,
}

/// Two columns that differ in anything are different columns, even under one name.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct TableColumn {
    pub name: String,
    pub data_type: DataType,
    /// What finds it in a file that has field ids.
    pub id: Option<i32>,
    /// Its names in other files.
    pub stored: Vec<String>,
}

pub struct DataFile {
    pub file: File,
    /// Tells it from another file that has had its name, where the ETag is unknown.
    pub incarnation: String,
    /// The same for the files of one partition.
    pub partition: String,
    /// By column, the value that all of its rows have.
    pub values: Vec<(String, Option<String>)>,
}

/// The table is sound, but reading only its data files would give wrong rows.
#[derive(Debug, thiserror::Error)]
#[error("the table at s3://{0} has {1}, which queries do not support; {2}")]
pub struct Unsupported(
    pub(crate) String,
    pub(crate) &'static str,
    pub(crate) &'static str,
);

impl Unsupported {
    pub(crate) fn deletes(table: &Table) -> Self {
        Self(
            format!("{}/{}", table.bucket, table.prefix),
            "row-level deletes",
            "compact it, or use an engine on the S3 port",
        )
    }
}

impl Snapshot {
    pub(crate) fn push(&mut self, file: DataFile) -> Result<()> {
        ensure!(
            self.files.len() < MAX_FILES,
            "a table may have {MAX_FILES} files at most"
        );
        self.files.push(file);
        Ok(())
    }
}

/// `None` if the table is still at `known_version`.
pub async fn snapshot(
    lake: Arc<dyn Lake>,
    table: &Table,
    known_version: Option<&str>,
) -> Result<Option<Snapshot>> {
    match table.layout {
        Layout::Prefix | Layout::Hive => {
            Ok(Some(listed(lake, table).await?).filter(|it| Some(&*it.version) != known_version))
        }
        Layout::Iceberg => iceberg::snapshot(lake, table, known_version).await,
        Layout::Delta => delta::snapshot(lake, table, known_version).await,
    }
}

async fn listed(lake: Arc<dyn Lake>, table: &Table) -> Result<Snapshot> {
    let (mut snapshot, mut all) = (
        Snapshot {
            version: String::new(),
            columns: None,
            files: Vec::new(),
        },
        Sha256::new(),
    );
    let mut files = list(
        lake,
        table.bucket.clone(),
        table.prefix.clone(),
        String::new(),
    )
    .boxed();
    while let Some(file) = files.try_next().await? {
        let path = file.key.strip_prefix(&table.prefix).unwrap_or(&file.key);
        if file.size == 0 || !is_hive_data(path) {
            continue;
        }
        let etag = file
            .etag
            .as_ref()
            .with_context(|| format!("the origin lists {file} without an ETag"))?;
        all.update(format!("{path:?}{etag:?}{}", file.size));
        let decode = |text| String::from(percent_decode_str(text).decode_utf8_lossy());
        let pairs: Vec<_> = path
            .rsplit_once('/')
            .unwrap_or_default()
            .0
            .split('/')
            .filter_map(|it| it.split_once('='))
            .collect();
        let values = pairs
            .iter()
            .map(|&(key, value)| (decode(key), (value != HIVE_NULL).then(|| decode(value))))
            .collect();
        snapshot.push(DataFile {
            partition: format!("{pairs:?}"),
            values,
            incarnation: String::new(),
            file,
        })?;
    }
    Ok(Snapshot {
        version: hex::encode(all.finalize()),
        ..snapshot
    })
}
