//! The files of a table that has no metadata: they are whatever a listing shows.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use futures::TryStreamExt;
use percent_encoding::percent_decode_str;
use sha2::{Digest, Sha256};

use crate::{
    finder::{Finder, Found},
    lake::{Lake, list_all},
    snapshot::{DataFile, Deletes, Snapshot, Unsupported},
    table::{Layout, Table},
};

pub const HIVE_NULL: &str = "__HIVE_DEFAULT_PARTITION__";
/// DuckDB writes the second.
const NULLS: [&str; 2] = [HIVE_NULL, "NULL"];

/// Sends the selected files of a Hive table or a plain prefix.
pub async fn find(finder: Finder) -> Result<()> {
    let table = &finder.table;
    let mut files = list_all(&finder.lake, &table.bucket, &table.prefix, "");
    while let Some(file) = files.try_next().await? {
        let path = file.key.strip_prefix(&table.prefix).unwrap_or(&file.key);
        let is_selected = table.layout == Layout::Prefix
            || (is_data(path) && finder.partitions.select_path(directory_of(path)));
        // An empty object, such as a directory's marker, has nothing to cache.
        if file.size > 0 && is_selected {
            finder.send(Found::Data(file)).await?;
        }
    }
    Ok(())
}

/// Lists the table. Its version is a digest of every data file's path, ETag and size.
pub async fn snapshot(
    lake: Arc<dyn Lake>,
    table: &Table,
    known_version: Option<&str>,
) -> Result<Option<Snapshot>> {
    let mut snapshot = Snapshot::new(String::new(), None);
    let mut digest = Sha256::new();
    let mut files = list_all(&lake, &table.bucket, &table.prefix, "");
    while let Some(file) = files.try_next().await? {
        let path = file.key.strip_prefix(&table.prefix).unwrap_or(&file.key);
        ensure!(
            !path.starts_with("_spark_metadata/"),
            Unsupported::format(table, "a _spark_metadata log")
        );
        if file.size == 0 || !is_data(path) {
            continue;
        }
        let etag = file
            .etag
            .as_ref()
            .with_context(|| format!("the origin lists {file} without an ETag"))?;
        digest.update(format!("{path:?}{etag:?}{}", file.size));
        let decode = |text| String::from(percent_decode_str(text).decode_utf8_lossy());
        let pairs: Vec<_> = directory_of(path)
            .split('/')
            .filter_map(|name| name.split_once('='))
            .collect();
        let values = pairs
            .iter()
            .map(|&(key, value)| {
                (
                    decode(key),
                    (!NULLS.contains(&value)).then(|| decode(value)),
                )
            })
            .collect();
        snapshot.push(DataFile {
            deletes: Deletes::default(),
            partition: format!("{pairs:?}"),
            values,
            incarnation: String::new(),
            file,
        })?;
    }
    snapshot.version = hex::encode(digest.finalize());
    if known_version == Some(&snapshot.version) {
        return Ok(None);
    }
    Ok(Some(snapshot))
}

pub fn directory_of(path: &str) -> &str {
    path.rsplit_once('/').map_or("", |(directory, _)| directory)
}

/// Says whether engines read the file at this path below a table's root.
pub fn is_data(path: &str) -> bool {
    let is_hidden =
        |name: &str| name.starts_with('.') || (name.starts_with('_') && !name.contains('='));
    !path.split('/').any(is_hidden)
}
