//! Hands a table to the reader of its format.

use std::sync::Arc;

use anyhow::{Result, ensure};

use crate::{
    delta,
    finder::Finder,
    hive, hudi, iceberg,
    lake::Lake,
    metastore, paimon,
    pin::Pin,
    snapshot::{Snapshot, Unsupported},
    table::{Layout, Table},
};

/// Sends the table's files through `finder`. Returns its version, if its format has versions.
pub async fn find(finder: Finder, pin: Pin) -> Result<Option<String>> {
    match (finder.table.layout, &pin) {
        (_, Pin::Hive { partitions, .. }) => {
            metastore::find(&finder, partitions).await.map(|()| None)
        }
        (Layout::Prefix | Layout::Hive | Layout::Orc, _) => hive::find(finder).await.map(|()| None),
        (Layout::Iceberg, _) => iceberg::find(finder, &pin).await.map(Some),
        (Layout::Delta, _) => delta::find(finder).await.map(Some),
        (Layout::Hudi, _) => hudi::find(finder).await.map(Some),
        (Layout::Paimon, _) => paimon::find(finder).await.map(Some),
    }
}

/// Reads the table's current snapshot, or returns `None` if it is still at `known_version`.
pub async fn snapshot(
    lake: Arc<dyn Lake>,
    table: &Table,
    known_version: Option<&str>,
) -> Result<Option<Snapshot>> {
    let snapshot = snapshot_at(lake, table, &Pin::None, known_version).await?;
    let mut files = snapshot.iter().flat_map(|snapshot| &snapshot.files);
    // Its callers may know nothing of deletes.
    ensure!(
        files.all(|file| file.deletes.is_empty()),
        Unsupported::deletes(table)
    );
    Ok(snapshot)
}

/// Does the same for a table of which a catalog has said more.
pub async fn snapshot_at(
    lake: Arc<dyn Lake>,
    table: &Table,
    pin: &Pin,
    known_version: Option<&str>,
) -> Result<Option<Snapshot>> {
    match (table.layout, pin) {
        (Layout::Orc, _) => Err(Unsupported::format(table, "ORC files").into()),
        (Layout::Hudi, _) => Err(Unsupported::format(table, "Hudi's format").into()),
        (Layout::Paimon, _) => Err(Unsupported::format(table, "Paimon's format").into()),
        (
            _,
            Pin::Hive {
                columns,
                partitions,
            },
        ) => {
            let snapshot = metastore::snapshot(&lake, table, columns, partitions).await?;
            Ok((known_version != Some(&snapshot.version)).then_some(snapshot))
        }
        (Layout::Prefix | Layout::Hive, _) => hive::snapshot(lake, table, known_version).await,
        (Layout::Iceberg, _) => iceberg::snapshot(lake, table, pin, known_version).await,
        (Layout::Delta, _) => delta::snapshot(lake, table, known_version).await,
    }
}
