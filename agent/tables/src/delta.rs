//! The files of a Delta table's current snapshot.

use std::sync::Arc;

use anyhow::{Context, Result};
use delta_kernel::{
    Snapshot,
    scan::state::ScanFile,
    schema::{ColumnMetadataKey, MetadataValue, Schema},
};
use delta_kernel_default_engine::DefaultEngine;
use percent_encoding::percent_decode_str;
use tokio::task::spawn_blocking;
use url::Url;

use crate::{
    File, Finder, Found,
    columns::{Column, Columns},
    delta_store::Store,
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
    let send = |found| finder.found.blocking_send(found).ok().context("the walk has ended");
    let mut root = Url::parse(&format!("s3://{}/", finder.table.bucket))?;
    root.path_segments_mut().ok().context("the location is not valid")?.pop().extend(finder.table.prefix.split('/'));
    let engine = DefaultEngine::builder(store.clone()).build();
    let snapshot = Snapshot::builder_for(&root).build(&engine)?;
    let (version, schema) = (snapshot.version().to_string(), snapshot.schema());
    if finder.known_version.as_ref() == Some(&version) {
        return Ok(version);
    }
    send(Found::Schema(resolve(&finder.table.columns, &schema)))?;
    let logical =
        |stored: &str| schema.fields().find(|field| physical_name(field) == stored).map(|field| field.name().clone());
    for batch in snapshot.scan_builder().build()?.scan_metadata(&engine)? {
        for file in batch?.visit_scan_files(Vec::new(), |files: &mut Vec<ScanFile>, file| files.push(file))? {
            let value = |(key, value): (&String, &String)| format!("{}={value}", logical(key).as_ref().unwrap_or(key));
            if finder.partitions.select(&file.partition_values.iter().map(value).collect::<Vec<_>>()) {
                let url = root.join(&file.path)?;
                send(Found::Data(File::at(&percent_decode_str(url.as_str()).decode_utf8()?, file.size.try_into()?)?))?;
                // The kernel does not say where a deletion vector is, but the store sees it being read.
                file.dv_info.get_row_indexes(&engine, &root)?;
            }
        }
    }
    store.take_read().into_iter().try_for_each(|file| send(Found::Metadata(file)))?;
    Ok(version)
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
        let field = schema.fields().find(|field| crate::columns::is_within(name, field.name()));
        Column {
            stored: field.map(physical_name).unwrap_or_default().into(),
            is_known: field.is_some().into(),
            ..Column::named(name)
        }
    };
    Columns(names.iter().map(column).collect())
}
