//! The files of a Hive table whose partitions a metastore names.

use std::{collections::HashMap, sync::Arc};

use anyhow::{Context, Result, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use sha2::{Digest, Sha256};

use crate::{
    finder::{Finder, Found},
    hive::is_data,
    hive_types,
    lake::{File, Lake, list_all},
    pin::{HiveColumn, HivePartition},
    snapshot::{DataFile, Deletes, Snapshot, TableColumn},
    table::Table,
};

const LISTINGS_AT_ONCE: usize = 16;
/// From this many partitions in the table's directory on, one listing of that is quicker.
const MANY_PARTITIONS: usize = 16;
const MAX_FILES: usize = 1_000_000;

/// Returns each data file of `partitions`, with the index of its partition.
async fn files_of(
    lake: &Arc<dyn Lake>,
    table: &Table,
    partitions: &[&HivePartition],
    is_whole_table: bool,
) -> Result<Vec<(usize, File)>> {
    // Several partitions may share a directory, and its rows are then in each of them.
    let mut by_directory = HashMap::<_, Vec<usize>>::new();
    for (index, HivePartition { location, .. }) in partitions.iter().enumerate() {
        by_directory
            .entry((location.bucket(), location.prefix()))
            .or_default()
            .push(index);
    }
    let is_inside = |&(bucket, prefix): &(&str, &str)| {
        bucket == table.bucket && prefix.starts_with(&table.prefix)
    };
    let mut roots: Vec<_> = by_directory.keys().copied().collect();
    if is_whole_table && roots.iter().filter(|root| is_inside(root)).count() >= MANY_PARTITIONS {
        roots.push((&table.bucket, &table.prefix));
    }
    roots.sort_unstable();
    roots.dedup_by(|later, root| later.0 == root.0 && later.1.starts_with(root.1));
    let listings: Vec<_> = roots
        .iter()
        .map(|(bucket, prefix)| list_all(lake, bucket, prefix, ""))
        .collect();
    let mut listed = stream::iter(listings).flatten_unordered(LISTINGS_AT_ONCE);
    let mut files = Vec::new();
    while let Some(file) = listed.try_next().await? {
        // A file belongs to the deepest partition that it lies in.
        let ends = file
            .key
            .rmatch_indices('/')
            .map(|(at, _)| at + 1)
            .chain([0]);
        let mut owners = ends
            .filter_map(|end| Some((end, by_directory.get(&(&*file.bucket, &file.key[..end]))?)));
        if let Some((end, indexes)) = owners.next()
            && file.size > 0
            && is_data(&file.key[end..])
        {
            files.extend(indexes.iter().map(|&index| (index, file.clone())));
            ensure!(
                files.len() <= MAX_FILES,
                "a table may have {MAX_FILES} files at most"
            );
        }
    }
    files.sort_unstable_by(|one, other| (one.0, &one.1.key).cmp(&(other.0, &other.1.key)));
    Ok(files)
}

pub async fn find(finder: &Finder, partitions: &[HivePartition]) -> Result<()> {
    let is_selected = |partition: &&HivePartition| {
        let pair = |(key, value): &(String, Option<String>)| {
            format!(
                "{key}={}",
                value.as_deref().unwrap_or(crate::hive::HIVE_NULL)
            )
        };
        finder
            .partitions
            .select(&Vec::from_iter(partition.values.iter().map(pair)))
    };
    let selected: Vec<_> = partitions.iter().filter(is_selected).collect();
    let is_whole_table = selected.len() == partitions.len();
    for (_, file) in files_of(&finder.lake, &finder.table, &selected, is_whole_table).await? {
        finder.send(Found::Data(file)).await?;
    }
    Ok(())
}

/// The version is a digest of the columns, and of every file with its partition.
pub async fn snapshot(
    lake: &Arc<dyn Lake>,
    table: &Table,
    columns: &[HiveColumn],
    partitions: &[HivePartition],
) -> Result<Snapshot> {
    let column = |HiveColumn { name, type_name }: &HiveColumn| {
        let data_type = hive_types::parse(type_name).with_context(|| {
            format!("the column {name:?} has the type {type_name}, which queries do not support")
        })?;
        Ok(TableColumn {
            name: name.clone(),
            data_type,
            id: None,
            stored: vec![name.clone()],
        })
    };
    let mut digest = Sha256::new_with_prefix(format!("{columns:?}"));
    let mut snapshot = Snapshot::new(
        String::new(),
        Some(columns.iter().map(column).collect::<Result<_>>()?),
    );
    for (index, file) in files_of(lake, table, &Vec::from_iter(partitions), true).await? {
        ensure!(
            file.etag.is_some(),
            "the origin lists {file} without an ETag"
        );
        let values = partitions[index].values.clone();
        let partition = format!("{values:?}");
        digest.update(format!("{file:?}{partition}"));
        snapshot.push(DataFile {
            deletes: Deletes::default(),
            file,
            incarnation: String::new(),
            partition,
            values,
        })?;
    }
    snapshot.version = hex::encode(digest.finalize());
    Ok(snapshot)
}
