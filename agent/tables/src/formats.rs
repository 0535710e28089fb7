//! Hands a table to the reader of its format.

use std::sync::Arc;

use anyhow::Result;

use crate::{
    delta,
    finder::Finder,
    hive, iceberg,
    lake::Lake,
    snapshot::Snapshot,
    table::{Layout, Table},
};

/// Sends the table's files through `finder`. Returns its version, if its format has versions.
pub async fn find(finder: Finder) -> Result<Option<String>> {
    match finder.table.layout {
        Layout::Prefix | Layout::Hive => {
            hive::find(finder).await?;
            Ok(None)
        }
        Layout::Iceberg => iceberg::find(finder).await.map(Some),
        Layout::Delta => delta::find(finder).await.map(Some),
    }
}

/// Reads the table's current snapshot, or returns `None` if it is still at `known_version`.
pub async fn snapshot(
    lake: Arc<dyn Lake>,
    table: &Table,
    known_version: Option<&str>,
) -> Result<Option<Snapshot>> {
    match table.layout {
        Layout::Prefix | Layout::Hive => hive::snapshot(lake, table, known_version).await,
        Layout::Iceberg => iceberg::snapshot(lake, table, known_version).await,
        Layout::Delta => delta::snapshot(lake, table, known_version).await,
    }
}
