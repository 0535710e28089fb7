//! Walks a table for a warm-up: finds its files, and cuts each down to the selected columns.

use std::{ops::Range, sync::Arc};

use anyhow::{Context, Result};
use futures::{FutureExt, StreamExt, TryStreamExt, future, stream};
use tokio::sync::mpsc;

use crate::{
    columns::Columns,
    finder::{Finder, Found},
    formats,
    lake::{File, Lake},
    partitions::Partitions,
    pin::Pin,
    table::Table,
};

const FOOTER_READS_AT_ONCE: usize = 32;
const MAX_QUEUED_FILES: usize = 256;

/// What to cache of one file.
#[derive(Debug)]
pub struct Part {
    pub file: File,
    /// The ranges are in any order. `None` means the whole file.
    pub ranges: Option<Vec<Range<u64>>>,
}

/// The summary of a finished walk.
#[derive(Debug, Default)]
pub struct Walked {
    /// The version of a table that has snapshots. While it stays the same, so do the files.
    pub version: Option<String>,
    /// How many files were selected, new or not. Files of metadata do not count.
    pub data_files: u64,
    /// A partition pattern that selected nothing.
    pub unknown_partition: Option<String>,
    /// A selected column that the table does not have.
    pub unknown_column: Option<String>,
}

/// Gives `take` each file of `table` that `is_new` accepts, in the table's order. It finds none if
/// the table is still at `known_version`.
pub async fn walk(
    lake: Arc<dyn Lake>,
    table: &Table,
    known_version: Option<String>,
    is_new: impl FnMut(&File) -> bool + Send,
    take: impl FnMut(Part) -> Result<()> + Send,
) -> Result<Walked> {
    walk_at(lake, table, Pin::None, known_version, is_new, take).await
}

/// Does the same for a table of which a catalog has said more.
pub async fn walk_at(
    lake: Arc<dyn Lake>,
    table: &Table,
    pin: Pin,
    known_version: Option<String>,
    mut is_new: impl FnMut(&File) -> bool + Send,
    mut take: impl FnMut(Part) -> Result<()> + Send,
) -> Result<Walked> {
    let (sender, mut receiver) = mpsc::channel(MAX_QUEUED_FILES);
    let partitions = Partitions::new(&table.partitions);
    let finder = Finder {
        lake: lake.clone(),
        table: table.clone(),
        partitions: partitions.clone(),
        known_version,
        sender,
    };
    let find = formats::find(finder, pin);

    let mut columns = Arc::new(Columns::by_name(&table.columns));
    let mut data_files = 0;
    let mut plan_part = |found| {
        let (file, selected) = match found {
            Found::Schema(resolved) => {
                columns = Arc::new(resolved);
                return None;
            }
            Found::Data(file) => {
                data_files += 1;
                let selected = (!table.columns.is_empty()).then(|| columns.clone());
                (file, selected)
            }
            Found::Metadata(file) => (file, None),
        };
        is_new(&file).then(|| part_of(lake.clone(), file, selected))
    };
    let deliver = stream::poll_fn(|context| receiver.poll_recv(context))
        .filter_map(|found| future::ready(plan_part(found)))
        .buffered(FOOTER_READS_AT_ONCE)
        .try_for_each(|part| future::ready(take(part)));
    let (version, ()) = future::try_join(find, deliver.boxed()).await?;

    let unknown_column = columns
        .unknown()
        .find(|name| !partitions.has_key(name))
        .map(str::to_owned);
    Ok(Walked {
        version,
        data_files,
        unknown_partition: partitions.unmatched(),
        unknown_column,
    })
}

async fn part_of(lake: Arc<dyn Lake>, file: File, columns: Option<Arc<Columns>>) -> Result<Part> {
    let Some(columns) = columns else {
        return Ok(Part { file, ranges: None });
    };
    let ranges = columns
        .ranges(&*lake, &file)
        .await
        .with_context(|| format!("cannot read the footer of {file}"))?;
    Ok(Part { file, ranges })
}
