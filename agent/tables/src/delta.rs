//! The files of a Delta table's current snapshot.

use std::sync::Arc;

use anyhow::{Context, Result};
use delta_kernel::{
    Snapshot,
    arrow::datatypes::DataType,
    engine::arrow_conversion::TryIntoArrow,
    scan::state::ScanFile,
    schema::{ColumnMetadataKey, MetadataValue, Schema},
};
use delta_kernel_default_engine::DefaultEngine;
use futures::{StreamExt, TryStreamExt};
use percent_encoding::percent_decode_str;
use tokio::task::spawn_blocking;
use url::Url;

use crate::{
    DataFile, File, Finder, Found, Lake, Table, TableColumn, Unsupported,
    columns::{Column, Columns},
    delta_store::Store,
    list,
};

/// Returns the table's version.
pub async fn find(finder: Finder) -> Result<String> {
    let store = Arc::new(Store::new(finder.lake.clone(), finder.table.bucket.clone()));
    let root = format!("s3://{}/{}", finder.table.bucket, finder.table.prefix);
    spawn_blocking(move || replay(&finder, &store))
        .await?
        .with_context(|| format!("cannot read the Delta table at {root}"))
}

fn replay(finder: &Finder, store: &Arc<Store>) -> Result<String> {
    let send = |found| {
        finder
            .found
            .blocking_send(found)
            .ok()
            .context("the walk has ended")
    };
    let root = root_of(&finder.table)?;
    let engine = DefaultEngine::builder(store.clone()).build();
    let snapshot = Snapshot::builder_for(&root).build(&engine)?;
    let (version, schema) = (snapshot.version().to_string(), snapshot.schema());
    if finder.known_version.as_ref() == Some(&version) {
        return Ok(version);
    }
    send(Found::Schema(resolve(&finder.table.columns, &schema)))?;
    let logical = |stored: &str| {
        schema
            .fields()
            .find(|field| physical_name(field) == stored)
            .map(|field| field.name().clone())
    };
    for batch in snapshot.scan_builder().build()?.scan_metadata(&engine)? {
        for file in batch?.visit_scan_files(Vec::new(), |files: &mut Vec<ScanFile>, file| {
            files.push(file)
        })? {
            let value = |(key, value): (&String, &String)| {
                format!("{}={value}", logical(key).as_ref().unwrap_or(key))
            };
            if finder
                .partitions
                .select(&file.partition_values.iter().map(value).collect::<Vec<_>>())
            {
                send(Found::Data(object_of(&root, &file)?))?;
                // The kernel does not say where a deletion vector is, but the store sees it being read.
                file.dv_info.get_row_indexes(&engine, &root)?;
            }
        }
    }
    store
        .take_read()
        .into_iter()
        .try_for_each(|file| send(Found::Metadata(file)))?;
    Ok(version)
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

fn object_of(root: &Url, file: &ScanFile) -> Result<File> {
    File::at(
        &percent_decode_str(root.join(&file.path)?.as_str()).decode_utf8()?,
        file.size.try_into()?,
    )
}

/// The version is the last commit's name and ETag, so one short listing shows that nothing has changed.
pub async fn snapshot(
    lake: Arc<dyn Lake>,
    table: &Table,
    known_version: Option<&str>,
) -> Result<Option<crate::Snapshot>> {
    let log = format!("{}_delta_log/", table.prefix);
    let last_commit = async |number: &str| {
        let mut files = list(
            lake.clone(),
            table.bucket.clone(),
            log.clone(),
            format!("{log}{number}"),
        )
        .boxed();
        let mut last = None;
        while let Some(file) = files.try_next().await? {
            let name = file
                .key
                .strip_prefix(&log)
                .and_then(|name| name.strip_suffix(".json"));
            let name = name
                .filter(|name| name.len() == 20 && name.bytes().all(|byte| byte.is_ascii_digit()));
            last = name
                .zip(file.etag)
                .map(|(name, etag)| format!("{name} {etag}"))
                .or(last);
        }
        anyhow::Ok(last)
    };
    // Taken before the log is read, so a commit in between makes the next query read it again.
    let known_number = known_version.and_then(|version| version.get(..20));
    let version = match last_commit(known_number.unwrap_or_default()).await? {
        None if known_number.is_some() => last_commit("").await?,
        version => version,
    };
    if version.is_some() && version.as_deref() == known_version {
        return Ok(None);
    }
    let (store, own) = (
        Arc::new(Store::new(lake.clone(), table.bucket.clone())),
        table.clone(),
    );
    let read = spawn_blocking(move || describe(store, &own, version.unwrap_or_default())).await?;
    read.map(Some).with_context(|| {
        format!(
            "cannot read the Delta table at s3://{}/{}",
            table.bucket, table.prefix
        )
    })
}

fn describe(store: Arc<Store>, table: &Table, version: String) -> Result<crate::Snapshot> {
    let (root, engine) = (root_of(table)?, DefaultEngine::builder(store).build());
    let snapshot = Snapshot::builder_for(&root).build(&engine)?;
    let (schema, mut columns) = (snapshot.schema(), Vec::new());
    for field in schema.fields() {
        let data_type: DataType = field.data_type().try_into_arrow()?;
        columns.push(TableColumn {
            name: field.name().clone(),
            data_type,
            id: None,
            stored: vec![physical_name(field).into()],
        });
    }
    let mut described = crate::Snapshot {
        version,
        columns: None,
        files: Vec::new(),
    };
    for batch in snapshot.scan_builder().build()?.scan_metadata(&engine)? {
        for file in batch?.visit_scan_files(Vec::new(), |files: &mut Vec<ScanFile>, file| {
            files.push(file)
        })? {
            anyhow::ensure!(!file.dv_info.has_vector(), Unsupported::deletes(table));
            let value = |column: &TableColumn| {
                Some((
                    column.name.clone(),
                    Some(file.partition_values.get(&column.stored[0])?.clone())
                        .filter(|it| !it.is_empty()),
                ))
            };
            let values: Vec<_> = columns.iter().filter_map(value).collect();
            let (partition, incarnation) =
                (format!("{values:?}"), file.modification_time.to_string());
            described.push(DataFile {
                file: object_of(&root, &file)?,
                incarnation,
                partition,
                values,
            })?;
        }
    }
    Ok(crate::Snapshot {
        columns: Some(columns),
        ..described
    })
}

fn physical_name(field: &delta_kernel::schema::StructField) -> &str {
    match field.get_config_value(&ColumnMetadataKey::ColumnMappingPhysicalName) {
        Some(MetadataValue::String(name)) => name,
        _ => field.name(),
    }
}

/// A field in a struct selects the whole of its top-level column.
fn resolve(names: &[String], schema: &Schema) -> Columns {
    let column = |name: &String| {
        let field = schema
            .fields()
            .find(|field| crate::columns::is_within(name, field.name()));
        Column {
            stored: field.map(physical_name).unwrap_or_default().into(),
            is_known: field.is_some().into(),
            ..Column::named(name)
        }
    };
    Columns(names.iter().map(column).collect())
}
