//! The files of a Delta table's current snapshot.

use std::sync::Arc;

use anyhow::{Context, Result};
use delta_kernel::{
    Snapshot as KernelSnapshot,
    scan::{ScanMetadata, state::ScanFile},
};
use delta_kernel_default_engine::DefaultEngine;
use futures::TryStreamExt;
use percent_encoding::percent_decode_str;
use tokio::task::spawn_blocking;
use url::Url;

use crate::{
    columns::{Column, Columns, is_within},
    delta_columns::columns_of,
    delta_store::LakeStore,
    finder::{Finder, Found},
    lake::{File, Lake, list_all},
    snapshot::{DataFile, Deletes, Snapshot, TableColumn},
    table::Table,
};

/// A commit's file is named by its number, padded to this many digits.
const COMMIT_DIGITS: usize = 20;

/// Sends the selected files and the metadata that leads to them. Returns the table's version.
pub async fn find(finder: Finder) -> Result<String> {
    let store = Arc::new(LakeStore::new(
        finder.lake.clone(),
        finder.table.bucket.clone(),
    ));
    let url = finder.table.url();
    spawn_blocking(move || replay_log(&finder, &store))
        .await?
        .with_context(|| format!("cannot read the Delta table at {url}"))
}

fn replay_log(finder: &Finder, store: &Arc<LakeStore>) -> Result<String> {
    let root = root_of(&finder.table)?;
    let engine = DefaultEngine::builder(store.clone()).build();
    let snapshot = KernelSnapshot::builder_for(&root).build(&engine)?;
    let version = snapshot.version().to_string();
    let columns = columns_of(&snapshot)?;
    if finder.known_version.as_ref() == Some(&version) {
        return Ok(version);
    }
    finder.blocking_send(Found::Schema(resolve(&finder.table.columns, &columns)))?;
    for batch in snapshot.scan_builder().build()?.scan_metadata(&engine)? {
        for file in files_of(&batch?)? {
            let partition: Vec<_> = file
                .partition_values
                .iter()
                .map(|(stored, value)| format!("{}={value}", logical_name(&columns, stored)))
                .collect();
            if finder.partitions.select(&partition) {
                finder.blocking_send(Found::Data(object_of(&*finder.lake, &root, &file)?))?;
                // The kernel does not say where a deletion vector is, but the store sees it being
                // read.
                file.dv_info.get_row_indexes(&engine, &root)?;
            }
        }
    }
    for file in store.take_files_read() {
        finder.blocking_send(Found::Metadata(file))?;
    }
    Ok(version)
}

fn files_of(batch: &ScanMetadata) -> Result<Vec<ScanFile>> {
    Ok(batch.visit_scan_files(Vec::new(), Vec::push)?)
}

fn root_of(table: &Table) -> Result<Url> {
    let mut root = Url::parse(&format!("s3://{}/", table.bucket))?;
    root.path_segments_mut()
        .ok()
        .context("the location is not valid")?
        .pop()
        .extend(table.prefix.split('/'));
    Ok(root)
}

fn object_of(lake: &dyn Lake, root: &Url, file: &ScanFile) -> Result<File> {
    let url = root.join(&file.path)?;
    let decoded = percent_decode_str(url.as_str()).decode_utf8()?;
    let home = root.host_str().unwrap_or_default();
    File::at(lake, home, &decoded, file.size.try_into()?)
}

/// Reads the current snapshot, or returns `None` if the table is still at `known_version`. The
/// version is the last commit's number and ETag, so one short listing shows that nothing has
/// changed.
pub async fn snapshot(
    lake: Arc<dyn Lake>,
    table: &Table,
    known_version: Option<&str>,
) -> Result<Option<Snapshot>> {
    // The version is taken before the log is read, so a commit in between makes the next query read
    // it again.
    let known_number = known_version.and_then(|version| version.get(..COMMIT_DIGITS));
    let mut version = last_commit(&lake, table, known_number.unwrap_or_default()).await?;
    if version.is_none() && known_number.is_some() {
        version = last_commit(&lake, table, "").await?;
    }
    if version.is_some() && version.as_deref() == known_version {
        return Ok(None);
    }
    let store = Arc::new(LakeStore::new(lake, table.bucket.clone()));
    let url = table.url();
    let table = table.clone();
    let snapshot =
        spawn_blocking(move || read_snapshot(store, &table, version.unwrap_or_default()))
            .await?
            .with_context(|| format!("cannot read the Delta table at {url}"))?;
    Ok(Some(snapshot))
}

/// Lists the log from the commit `first_number` on, and returns the last commit's number and ETag.
async fn last_commit(
    lake: &Arc<dyn Lake>,
    table: &Table,
    first_number: &str,
) -> Result<Option<String>> {
    let log = format!("{}_delta_log/", table.prefix);
    let mut files = list_all(lake, &table.bucket, &log, &format!("{log}{first_number}"));
    let mut last = None;
    while let Some(file) = files.try_next().await? {
        let number = file.key.strip_prefix(&log).and_then(commit_number);
        if let Some((number, etag)) = number.zip(file.etag) {
            last = Some(format!("{number} {etag}"));
        }
    }
    Ok(last)
}

fn commit_number(name: &str) -> Option<&str> {
    let number = name.strip_suffix(".json")?;
    let is_commit =
        number.len() == COMMIT_DIGITS && number.bytes().all(|byte| byte.is_ascii_digit());
    is_commit.then_some(number)
}

fn read_snapshot(store: Arc<LakeStore>, table: &Table, version: String) -> Result<Snapshot> {
    let root = root_of(table)?;
    let lake = store.lake.clone();
    let engine = DefaultEngine::builder(store).build();
    let current = KernelSnapshot::builder_for(&root).build(&engine)?;
    let columns = columns_of(&current)?;
    let mut snapshot = Snapshot::new(version, None);
    for batch in current.scan_builder().build()?.scan_metadata(&engine)? {
        for file in files_of(&batch?)? {
            let deleted = file.dv_info.get_row_indexes(&engine, &root);
            let deleted =
                deleted.with_context(|| format!("the deletion vector of {}", file.path))?;
            let values = partition_values(&columns, &file);
            snapshot.push(DataFile {
                file: object_of(&*lake, &root, &file)?,
                incarnation: file.modification_time.to_string(),
                partition: format!("{values:?}"),
                values,
                deletes: Deletes {
                    positions: deleted.into_iter().flatten().collect(),
                    by_value: Vec::new(),
                },
            })?;
        }
    }
    snapshot.columns = Some(columns);
    Ok(snapshot)
}

/// Gives a file's partition values by column name. Delta writes a null as an empty text.
fn partition_values(columns: &[TableColumn], file: &ScanFile) -> Vec<(String, Option<String>)> {
    let mut values = Vec::new();
    for column in columns {
        if let Some(text) = file.partition_values.get(&column.stored[0]) {
            let value = (!text.is_empty()).then(|| text.clone());
            values.push((column.name.clone(), value));
        }
    }
    values
}

/// Gives the name by which users know the column that files call `stored`.
fn logical_name<'a>(columns: &'a [TableColumn], stored: &'a str) -> &'a str {
    let column = columns.iter().find(|column| column.stored[0] == stored);
    column.map_or(stored, |column| &column.name)
}

/// Finds the stored names of the columns that a user has selected. A field in a struct selects the
/// whole of its top-level column.
fn resolve(names: &[String], columns: &[TableColumn]) -> Columns {
    let column = |name: &String| {
        let found = columns.iter().find(|column| is_within(name, &column.name));
        Column {
            stored: found.map(|it| it.stored[0].clone()).unwrap_or_default(),
            ids: found
                .filter(|it| !it.data_type.is_nested())
                .and_then(|it| it.id)
                .into_iter()
                .collect(),
            is_known: found.is_some().into(),
            ..Column::named(name)
        }
    };
    Columns(names.iter().map(column).collect())
}
