//! The live files of a Paimon table's latest snapshot.
//!
//! A manifest has a file's name, but its partition only in a binary form whose spelling as a
//! directory depends on the table's options. Names are unique, so a listing says where each is.

use std::collections::{HashMap, HashSet};

use anyhow::{Context, Result, ensure};
use apache_avro::types::Value;
use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, de::DeserializeOwned};

use crate::{
    avro,
    columns::{Column, Columns},
    finder::{Finder, Found},
    hive::directory_of,
    lake::{File, existing, list_all, read_and_parse},
};

const MANIFESTS_AT_ONCE: usize = 4;
const MAX_FILES: usize = 1_000_000;
const NEWEST_VERSION: u32 = 3;
const ADDED: i64 = 0;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Snapshot {
    version: Option<u32>,
    schema_id: u64,
    base_manifest_list: String,
    delta_manifest_list: String,
    index_manifest: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Schema {
    fields: Vec<Field>,
    primary_keys: Vec<String>,
}

#[derive(Deserialize)]
struct Field {
    name: String,
}

/// A line of a manifest. A compaction may move a file to another level under the same name.
struct Change {
    is_added: bool,
    name: String,
    level: i64,
    size: u64,
    external_url: Option<String>,
    /// These are indexes that lie beside the file.
    extra_names: Vec<String>,
}

fn change_of(record: &Value) -> Result<Change> {
    let file = avro::field(record, "_FILE");
    Ok(Change {
        is_added: avro::number(record, "_KIND")? == ADDED,
        name: avro::text(file, "_FILE_NAME")?.into(),
        level: avro::number(file, "_LEVEL")?,
        size: avro::number(file, "_FILE_SIZE")?.try_into()?,
        external_url: avro::text(file, "_EXTERNAL_PATH").ok().map(Into::into),
        extra_names: avro::texts(avro::field(file, "_EXTRA_FILES")),
    })
}

/// Reads a file below the table's directory, and sends it as metadata.
async fn read<T: Send + 'static>(
    finder: &Finder,
    path: String,
    parse: fn(&[u8]) -> Result<T>,
) -> Result<T> {
    let table = &finder.table;
    let file = existing(
        &*finder.lake,
        &table.bucket,
        &format!("{}{path}", table.prefix),
    )
    .await?;
    let parsed = read_and_parse(&finder.lake, &file, move |bytes| parse(bytes)).await?;
    finder.send(Found::Metadata(file)).await?;
    Ok(parsed)
}

fn json<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    Ok(serde_json::from_slice(bytes)?)
}

fn manifest<T>(bytes: &[u8], read: fn(&Value) -> Result<T>) -> Result<Vec<T>> {
    ensure!(
        bytes.starts_with(avro::MAGIC),
        "it is not Avro, the only manifest.format that is supported"
    );
    avro::records(bytes, read)
}

/// Sends the selected files and the metadata that leads to them. Returns the table's version.
pub async fn find(finder: Finder) -> Result<String> {
    let table = &finder.table;
    let start = format!("{}snapshot/snapshot-", table.prefix);
    let mut latest = None;
    let mut snapshots = list_all(&finder.lake, &table.bucket, &start, "");
    while let Some(file) = snapshots.try_next().await? {
        let number = file
            .key
            .strip_prefix(&start)
            .and_then(|it| it.parse::<u64>().ok());
        latest = latest.max(number.map(|number| (number, file.etag)));
    }
    let (number, etag) =
        latest.with_context(|| format!("{} holds no snapshot of a Paimon table", table.url()))?;
    let version = format!("{number} {etag:?}");
    if finder.known_version.as_ref() == Some(&version) {
        return Ok(version);
    }
    let path = format!("snapshot/snapshot-{number}");
    let snapshot: Snapshot = read(&finder, path.clone(), json).await?;
    ensure!(
        snapshot.version <= Some(NEWEST_VERSION),
        "{}{path} has a version after {NEWEST_VERSION}, which is not supported",
        table.url()
    );
    let schema: Schema = read(
        &finder,
        format!("schema/schema-{}", snapshot.schema_id),
        json,
    )
    .await?;
    finder
        .send(Found::Schema(resolve(&table.columns, &schema)))
        .await?;
    let live = live_files(&finder, &snapshot).await?;
    let mut indexes = HashSet::new();
    if let Some(name) = &snapshot.index_manifest {
        let lines = read(&finder, format!("manifest/{name}"), |bytes| {
            manifest(bytes, vector_file)
        })
        .await?;
        indexes.extend(lines.into_iter().flatten());
    }
    send_by_listing(&finder, live, indexes).await?;
    Ok(version)
}

/// Returns the name in a line of the index's manifest, if that is of deletion vectors. The other
/// indexes are for writers.
fn vector_file(record: &Value) -> Result<Option<String>> {
    let is_needed = avro::number(record, "_KIND")? == ADDED
        && avro::text(record, "_INDEX_TYPE")? == "DELETION_VECTORS";
    Ok(is_needed.then_some(avro::text(record, "_FILE_NAME")?.into()))
}

async fn live_files(finder: &Finder, snapshot: &Snapshot) -> Result<Vec<Change>> {
    let mut names = Vec::new();
    for list in [&snapshot.base_manifest_list, &snapshot.delta_manifest_list] {
        let parse = |bytes: &[u8]| {
            manifest(bytes, |record| {
                Ok(avro::text(record, "_FILE_NAME")?.to_owned())
            })
        };
        names.extend(read(finder, format!("manifest/{list}"), parse).await?);
    }
    let load = |name| {
        read(finder, format!("manifest/{name}"), |bytes| {
            manifest(bytes, change_of)
        })
    };
    let mut manifests = stream::iter(names).map(load).buffered(MANIFESTS_AT_ONCE);
    let mut live = HashMap::new();
    while let Some(changes) = manifests.try_next().await? {
        for change in changes {
            let identity = (change.name.clone(), change.level);
            if change.is_added {
                live.insert(identity, change);
            } else {
                live.remove(&identity);
            }
        }
        ensure!(
            live.len() <= MAX_FILES,
            "a table may have {MAX_FILES} files at most"
        );
    }
    Ok(live.into_values().collect())
}

/// `others` names the files that are needed whole.
async fn send_by_listing(
    finder: &Finder,
    live: Vec<Change>,
    mut others: HashSet<String>,
) -> Result<()> {
    let table = &finder.table;
    let mut data = HashSet::new();
    for change in live {
        match &change.external_url {
            Some(url) if finder.partitions.select_path(directory_of(url)) => {
                let file = File::at(&*finder.lake, &table.bucket, url, change.size)?;
                finder.send(Found::Data(file)).await?;
            }
            Some(_) => {}
            None => {
                data.insert(change.name);
                others.extend(change.extra_names);
            }
        }
    }
    let mut files = list_all(&finder.lake, &table.bucket, &table.prefix, "");
    while let Some(file) = files.try_next().await? {
        let path = file.key.strip_prefix(&table.prefix).unwrap_or(&file.key);
        let directory = directory_of(path);
        let name = path.rsplit('/').next().unwrap_or_default();
        if data.remove(name) && finder.partitions.select_path(directory) {
            finder.send(Found::Data(file)).await?;
        } else if others.remove(name)
            && (directory == "index" || finder.partitions.select_path(directory))
        {
            finder.send(Found::Metadata(file)).await?;
        }
    }
    match data.iter().chain(&others).min() {
        Some(name) => anyhow::bail!(
            "the latest snapshot names {name}, which is not in {}",
            table.url()
        ),
        None => Ok(()),
    }
}

/// Rows of a table with a primary key are merged by columns that no query names.
fn resolve(names: &[String], schema: &Schema) -> Columns {
    let mut columns = Columns::in_schema(names, schema.fields.iter().map(|field| &*field.name));
    let keys = schema
        .primary_keys
        .iter()
        .flat_map(|key| [format!("_KEY_{key}"), key.clone()]);
    let implied = keys.chain(["_SEQUENCE_NUMBER".into(), "_VALUE_KIND".into()]);
    columns.0.extend(implied.map(|name| Column::implied(&name)));
    columns
}
