//! What a format's reader is given for a walk, and what it sends back.

use std::sync::Arc;

use anyhow::{Context, Result};
use tokio::sync::mpsc;

use crate::{
    columns::Columns,
    lake::{File, Lake},
    partitions::Partitions,
    table::Table,
};

const WALK_ENDED: &str = "the walk has ended";

/// One thing that a format's reader has found.
pub enum Found {
    /// The selected columns as the table's schema has them. This comes before any data file.
    Schema(Columns),
    Data(File),
    /// A file that every read of the selection needs whole.
    Metadata(File),
}

/// The side of a walk that a format's reader holds.
pub struct Finder {
    pub lake: Arc<dyn Lake>,
    pub table: Table,
    pub partitions: Partitions,
    pub known_version: Option<String>,
    pub sender: mpsc::Sender<Found>,
}

impl Finder {
    pub async fn send(&self, found: Found) -> Result<()> {
        self.sender.send(found).await.ok().context(WALK_ENDED)
    }

    pub fn blocking_send(&self, found: Found) -> Result<()> {
        self.sender.blocking_send(found).ok().context(WALK_ENDED)
    }
}
