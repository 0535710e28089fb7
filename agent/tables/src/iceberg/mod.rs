//! The files of an Iceberg table's current snapshot.

mod deletes;
mod literals;
mod manifest;
mod metadata;

use std::{collections::HashSet, sync::Arc};

use anyhow::{Result, ensure};
use futures::TryStreamExt;
use iceberg::{
    arrow::type_to_arrow_type,
    spec::{
        DataContentType, Manifest, ManifestEntry, NameMapping, Schema, Struct, TableMetadata,
        Transform,
    },
};

use self::{
    deletes::{DeleteFile, Scope},
    metadata::{MetadataFiles, manifests, table_metadata},
};
use crate::{
    columns::{Column, Columns, is_within},
    finder::{Finder, Found},
    lake::{File, Lake},
    pin::Pin,
    snapshot::{DataFile, Deletes, Snapshot, TableColumn, Unsupported},
    table::Table,
};

/// Sends the selected files and the metadata that leads to them. Returns the table's version.
pub async fn find(finder: Finder, pin: &Pin) -> Result<String> {
    let lake = &finder.lake;
    let newest = MetadataFiles::find(lake, &finder.table, pin).await?.newest;
    let version = newest.key.clone();
    if finder.known_version.as_ref() == Some(&version) {
        return Ok(version);
    }
    let metadata = table_metadata(lake, &newest).await?;
    let columns = resolve(&finder.table.columns, metadata.current_schema());
    finder.send(Found::Schema(columns)).await?;
    finder.send(Found::Metadata(newest)).await?;
    let Some(mut manifests) = manifests(lake, &finder.table.bucket, &metadata).await? else {
        return Ok(version);
    };
    finder.send(Found::Metadata(manifests.list)).await?;
    let mut delete_files = HashSet::new();
    while let Some((manifest, file, _)) = manifests.stream.try_next().await? {
        finder.send(Found::Metadata(file)).await?;
        send_selected(&finder, &manifest, &mut delete_files).await?;
    }
    Ok(version)
}

/// Sends the data files and delete files of one manifest that are in a selected partition. One
/// file may hold many deletion vectors, so `sent` has the delete files so far.
async fn send_selected(
    finder: &Finder,
    manifest: &Manifest,
    sent: &mut HashSet<String>,
) -> Result<()> {
    let spec = manifest.metadata().partition_spec();
    let schema = manifest.metadata().schema();
    for entry in manifest.entries().iter().filter(|entry| entry.is_alive()) {
        let file = file_of(&*finder.lake, &finder.table, entry)?;
        // The library encodes the path as a form is, with a plus for each space.
        let path = spec
            .partition_to_path(entry.data_file().partition(), schema.clone())
            .replace('+', " ");
        if entry.content_type() == DataContentType::Data {
            if finder.partitions.select_path(&path) {
                finder.send(Found::Data(file)).await?;
            }
        } else if (spec.is_unpartitioned() || finder.partitions.select_path(&path))
            && sent.insert(entry.file_path().into())
        {
            // A delete file without a partition applies to every partition.
            finder.send(Found::Metadata(file)).await?;
        }
    }
    Ok(())
}

fn file_of(lake: &dyn Lake, table: &Table, entry: &ManifestEntry) -> Result<File> {
    File::at(
        lake,
        &table.bucket,
        entry.file_path(),
        entry.file_size_in_bytes(),
    )
}

/// Reads the current snapshot, or returns `None` if the table is still at `known_version`.
pub async fn snapshot(
    lake: Arc<dyn Lake>,
    table: &Table,
    pin: &Pin,
    known_version: Option<&str>,
) -> Result<Option<Snapshot>> {
    let listed = MetadataFiles::find(&lake, table, pin).await?;
    let version = format!("{:?} {:?}", listed.newest, listed.duplicates);
    if known_version == Some(&version) {
        return Ok(None);
    }
    listed.check_unambiguous(&lake).await?;
    let metadata = table_metadata(&lake, &listed.newest).await?;
    let mut snapshot = Snapshot::new(version, Some(columns(table, &metadata)?));
    let Some(mut manifests) = manifests(&lake, &table.bucket, &metadata).await? else {
        return Ok(Some(snapshot));
    };
    let mut scopes = Vec::new();
    let mut delete_files = Vec::new();
    while let Some((manifest, _, sequence_number)) = manifests.stream.try_next().await? {
        let spec = manifest.metadata().partition_spec();
        for entry in manifest.entries().iter().filter(|entry| entry.is_alive()) {
            let file = file_of(&*lake, table, entry)?;
            let incarnation = format!("{} {:?}", metadata.uuid(), entry.snapshot_id());
            let scope = Scope::of(spec, entry, sequence_number);
            if entry.content_type() != DataContentType::Data {
                delete_files.push(DeleteFile::new(file, incarnation, scope, entry)?);
                continue;
            }
            scopes.push((entry.file_path().to_owned(), scope));
            let partition = entry.data_file().partition();
            let values = partition_values(&metadata, &manifest, partition)?;
            snapshot.push(DataFile {
                file,
                incarnation,
                deletes: Deletes::default(),
                partition: format!("{partition:?}"),
                values,
            })?;
        }
    }
    deletes::apply(&lake, delete_files, &scopes, &mut snapshot.files).await?;
    Ok(Some(snapshot))
}

/// Gives the values of a partition's identity columns as text. They are needed because a file that
/// was imported from a Hive table lacks those columns.
fn partition_values(
    metadata: &TableMetadata,
    manifest: &Manifest,
    partition: &Struct,
) -> Result<Vec<(String, Option<String>)>> {
    let current_schema = metadata.current_schema().as_struct();
    let written_schema = manifest.metadata().schema();
    let fields = manifest.metadata().partition_spec().fields();
    let mut values = Vec::new();
    for (field, value) in fields.iter().zip(partition.iter()) {
        if field.transform != Transform::Identity {
            continue;
        }
        let column = current_schema.field_by_id(field.source_id);
        let written = written_schema.field_by_id(field.source_id);
        let Some((column, written)) = column.zip(written) else {
            continue;
        };
        let Some(written_type) = written.field_type.as_primitive_type() else {
            continue;
        };
        let text = value
            .map(|value| literals::text(value, written_type))
            .transpose()?;
        values.push((column.name.clone(), text));
    }
    Ok(values)
}

fn columns(table: &Table, metadata: &TableMetadata) -> Result<Vec<TableColumn>> {
    let mapping = metadata
        .properties()
        .get("schema.name-mapping.default")
        .map(|json| serde_json::from_str::<NameMapping>(json))
        .transpose()?;
    let mut columns = Vec::new();
    for field in metadata.current_schema().as_struct().fields() {
        ensure!(
            field.initial_default.is_none(),
            Unsupported::column_default(table)
        );
        let stored = match &mapping {
            Some(mapping) => mapping
                .fields()
                .iter()
                .filter(|mapped| mapped.field_id() == Some(field.id))
                .flat_map(|mapped| mapped.names().to_vec())
                .collect(),
            None => vec![field.name.clone()],
        };
        columns.push(TableColumn {
            name: field.name.clone(),
            data_type: type_to_arrow_type(&field.field_type)?,
            id: Some(field.id),
            stored,
        });
    }
    Ok(columns)
}

/// Finds the field ids of the columns that a user has selected.
fn resolve(names: &[String], schema: &Schema) -> Columns {
    let column = |name: &String| {
        let ids: HashSet<i32> = schema
            .field_id_to_name_map()
            .iter()
            .filter(|(_, path)| is_within(path, name))
            .map(|(&id, _)| id)
            .collect();
        let is_known = !ids.is_empty();
        Column {
            requested: name.clone(),
            // A name that the table no longer has must not be found in its old files.
            stored: if is_known {
                name.clone()
            } else {
                String::new()
            },
            ids,
            is_known: is_known.into(),
        }
    };
    Columns(names.iter().map(column).collect())
}
