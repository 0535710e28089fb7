//! The files of an Iceberg table's current snapshot.

use std::{cmp::Ordering, io::Read, sync::Arc};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use flate2::read::GzDecoder;
use futures::{StreamExt, TryStreamExt, stream, stream::BoxStream};
use iceberg::{
    arrow::type_to_arrow_type,
    spec::{
        DataContentType, Manifest, ManifestList, NameMapping, NestedField, PrimitiveType, Schema,
        TableMetadata, Transform,
    },
};
use tokio::task::spawn_blocking;

use crate::{
    DataFile, File, Finder, Found, Lake, MAX_METADATA_BYTES, Snapshot, Table, TableColumn,
    Unsupported,
    columns::{Column, Columns, is_within},
    list, read_metadata,
};

const MANIFESTS_AT_ONCE: usize = 4;

/// Returns the table's version.
pub async fn find(finder: Finder) -> Result<String> {
    let (lake, newest) = (
        &finder.lake,
        newest_metadata(&finder.lake, &finder.table).await?.0,
    );
    let version = newest.key.clone();
    if finder.known_version.as_ref() == Some(&version) {
        return Ok(version);
    }
    let metadata = parse(lake.clone(), newest.clone(), parse_metadata).await?;
    finder
        .send(Found::Schema(resolve(
            &finder.table.columns,
            metadata.current_schema(),
        )))
        .await?;
    finder.send(Found::Metadata(newest)).await?;
    let Some((list, mut manifests)) = manifests(lake, &metadata).await? else {
        return Ok(version);
    };
    finder.send(Found::Metadata(list)).await?;
    while let Some((manifest, file)) = manifests.try_next().await? {
        finder.send(Found::Metadata(file)).await?;
        let (spec, schema) = (
            manifest.metadata().partition_spec(),
            manifest.metadata().schema(),
        );
        for entry in manifest.entries().iter().filter(|entry| entry.is_alive()) {
            let file = File::at(entry.file_path(), entry.file_size_in_bytes())?;
            // The path is encoded as a form is.
            let path = spec
                .partition_to_path(entry.data_file().partition(), schema.clone())
                .replace('+', " ");
            match entry.content_type() {
                DataContentType::Data if finder.partitions.select_path(&path) => {
                    finder.send(Found::Data(file)).await?
                }
                DataContentType::Data => {}
                // Deletes without a partition apply to every one.
                _ if spec.is_unpartitioned() || finder.partitions.select_path(&path) => {
                    finder.send(Found::Metadata(file)).await?
                }
                _ => {}
            }
        }
    }
    Ok(version)
}

type Manifests<'a> = BoxStream<'a, Result<(Manifest, File)>>;

/// The current snapshot's list of manifests, and each of them, unless the table is empty.
async fn manifests<'a>(
    lake: &'a Arc<dyn Lake>,
    metadata: &TableMetadata,
) -> Result<Option<(File, Manifests<'a>)>> {
    let Some(snapshot) = metadata.current_snapshot() else {
        return Ok(None);
    };
    let named = File::at(snapshot.manifest_list(), 0)?;
    let list = lake
        .stat(&named.bucket, &named.key)
        .await?
        .with_context(|| format!("{named} does not exist"))?;
    let format = metadata.format_version();
    let manifests = parse(lake.clone(), list.clone(), move |bytes| {
        Ok(ManifestList::parse_with_version(bytes, format)?)
    })
    .await?;
    let files = manifests
        .entries()
        .iter()
        .map(|entry| File::at(&entry.manifest_path, entry.manifest_length.try_into()?));
    let load = move |file: File| async move {
        anyhow::Ok((
            parse(lake.clone(), file.clone(), |bytes| {
                Ok(Manifest::parse_avro(bytes)?)
            })
            .await?,
            file,
        ))
    };
    Ok(Some((
        list,
        stream::iter(files.collect::<Result<Vec<_>>>()?)
            .map(load)
            .buffered(MANIFESTS_AT_ONCE)
            .boxed(),
    )))
}

pub async fn snapshot(
    lake: Arc<dyn Lake>,
    table: &Table,
    known_version: Option<&str>,
) -> Result<Option<Snapshot>> {
    let (newest, twins) = newest_metadata(&lake, table).await?;
    let version = format!("{newest:?} {twins:?}");
    if known_version == Some(&version) {
        return Ok(None);
    }
    // A commit that lost a race, or a table that was dropped from this place. Only the catalog knows which is current.
    if let Some([first, second]) = twins {
        let uuid = async |file: &File| {
            anyhow::Ok(
                parse(lake.clone(), file.clone(), parse_metadata)
                    .await?
                    .uuid(),
            )
        };
        let is_settled = first != newest && uuid(&first).await? == uuid(&second).await?;
        ensure!(
            is_settled,
            "{first} and {second} have the same number; remove the metadata that the catalog does not know"
        );
    }
    let metadata = parse(lake.clone(), newest, parse_metadata).await?;
    let mut snapshot = Snapshot {
        version,
        columns: Some(columns(table, &metadata)?),
        files: Vec::new(),
    };
    let Some((_, mut manifests)) = manifests(&lake, &metadata).await? else {
        return Ok(Some(snapshot));
    };
    while let Some((manifest, _)) = manifests.try_next().await? {
        let (spec, schema) = (
            manifest.metadata().partition_spec(),
            manifest.metadata().schema(),
        );
        for entry in manifest.entries().iter().filter(|entry| entry.is_alive()) {
            ensure!(
                entry.content_type() == DataContentType::Data,
                Unsupported::deletes(table)
            );
            let (partition, mut values) = (entry.data_file().partition(), Vec::new());
            for (field, value) in spec
                .fields()
                .iter()
                .zip(partition.iter())
                .filter(|(it, _)| it.transform == Transform::Identity)
            {
                let column = metadata
                    .current_schema()
                    .as_struct()
                    .field_by_id(field.source_id);
                let Some((column, written)) = column.zip(schema.field_by_id(field.source_id))
                else {
                    continue;
                };
                // A file that was imported from a Hive table lacks the column. Other types have no exact text.
                use PrimitiveType::*;
                if matches!(
                    written.field_type.as_primitive_type(),
                    Some(
                        Boolean
                            | Int
                            | Long
                            | Decimal { .. }
                            | Date
                            | Time
                            | Timestamp
                            | Timestamptz
                            | TimestampNs
                            | TimestamptzNs
                            | String
                    )
                ) {
                    let json = value
                        .map(|value| value.clone().try_into_json(&written.field_type))
                        .transpose()?;
                    values.push((
                        column.name.clone(),
                        json.map(|it| it.as_str().map_or(it.to_string(), Into::into)),
                    ));
                }
            }
            let (file, incarnation) = (
                File::at(entry.file_path(), entry.file_size_in_bytes())?,
                format!("{} {:?}", metadata.uuid(), entry.snapshot_id()),
            );
            snapshot.push(DataFile {
                file,
                incarnation,
                partition: spec.partition_to_path(partition, schema.clone()),
                values,
            })?;
        }
    }
    Ok(Some(snapshot))
}

fn columns(table: &Table, metadata: &TableMetadata) -> Result<Vec<TableColumn>> {
    let mapping = metadata
        .properties()
        .get("schema.name-mapping.default")
        .map(|json| serde_json::from_str::<NameMapping>(json))
        .transpose()?;
    let column = |field: &Arc<NestedField>| {
        let place = format!("{}/{}", table.bucket, table.prefix);
        ensure!(
            field.initial_default.is_none(),
            Unsupported(
                place,
                "a column with a default for old rows",
                "use an engine on the S3 port"
            )
        );
        let stored = mapping
            .as_ref()
            .map_or(vec![field.name.clone()], |mapping| {
                mapping
                    .fields()
                    .iter()
                    .filter(|it| it.field_id() == Some(field.id))
                    .flat_map(|it| it.names().to_vec())
                    .collect()
            });
        Ok(TableColumn {
            name: field.name.clone(),
            data_type: type_to_arrow_type(&field.field_type)?,
            id: Some(field.id),
            stored,
        })
    };
    metadata
        .current_schema()
        .as_struct()
        .fields()
        .iter()
        .map(column)
        .collect()
}

/// No catalog is asked. Each commit writes the next number, as `00007-UUID.metadata.json` or `v7.metadata.json`.
/// With the newest file come the last two that share a number, if any do.
async fn newest_metadata(lake: &Arc<dyn Lake>, table: &Table) -> Result<(File, Option<[File; 2]>)> {
    let (bucket, prefix) = (&table.bucket, format!("{}metadata/", table.prefix));
    let number = |file: &File| {
        let name = file.key.strip_prefix(&prefix).filter(|name| {
            name.ends_with(".metadata.json") || name.ends_with(".metadata.json.gz")
        })?;
        name.trim_start_matches('v')
            .split(['-', '.'])
            .next()?
            .parse::<u64>()
            .ok()
    };
    let mut files = list(lake.clone(), bucket.clone(), prefix.clone(), String::new()).boxed();
    let (mut newest, mut twins) = (None, None);
    while let Some(file) = files.try_next().await? {
        match number(&file).cmp(&newest.as_ref().and_then(number)) {
            Ordering::Greater => newest = Some(file),
            Ordering::Equal => twins = newest.clone().map(|first| [first, file]),
            Ordering::Less => {}
        }
    }
    Ok((
        newest.with_context(|| {
            format!("s3://{bucket}/{prefix} holds no metadata of an Iceberg table")
        })?,
        twins,
    ))
}

async fn parse<T: Send + 'static>(
    lake: Arc<dyn Lake>,
    file: File,
    parse: impl FnOnce(&Bytes) -> Result<T> + Send + 'static,
) -> Result<T> {
    let bytes = read_metadata(&*lake, &file, 0..file.size)
        .await?
        .with_context(|| format!("{file} does not exist"))?;
    spawn_blocking(move || parse(&bytes))
        .await?
        .with_context(|| format!("cannot read {file}"))
}

fn parse_metadata(bytes: &Bytes) -> Result<TableMetadata> {
    Ok(match &bytes[..] {
        [0x1f, 0x8b, ..] => serde_json::from_reader(std::io::BufReader::new(
            GzDecoder::new(&bytes[..]).take(MAX_METADATA_BYTES),
        ))?,
        plain => serde_json::from_slice(plain)?,
    })
}

fn resolve(names: &[String], schema: &Schema) -> Columns {
    let column = |name: &String| {
        let within = schema
            .field_id_to_name_map()
            .iter()
            .filter(|(_, path)| is_within(path, name));
        let column = Column {
            ids: within.map(|(&id, _)| id).collect(),
            ..Column::named(name)
        };
        // A name that the table no longer has must not be found in its old files.
        let stored = if column.ids.is_empty() {
            String::new()
        } else {
            name.clone()
        };
        Column {
            is_known: (!column.ids.is_empty()).into(),
            stored,
            ..column
        }
    };
    Columns(names.iter().map(column).collect())
}
