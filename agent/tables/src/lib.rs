//! Finds the live files of a table, and the parts of them that hold some columns.
//!
//! It reads only through a [`Lake`], so the formats' libraries need no credentials and open no
//! connection. Warm-ups call [`walk()`], and queries call [`snapshot_at()`].

mod avro;
mod columns;
mod delta;
mod delta_columns;
mod delta_store;
mod finder;
mod formats;
mod hive;
mod hive_types;
mod hudi;
mod iceberg;
mod lake;
mod listing;
mod metastore;
mod orc;
mod paimon;
mod partitions;
mod pin;
mod snapshot;
mod table;
mod walk;

pub use datacache_common::xml;
pub use formats::{snapshot, snapshot_at};
pub use lake::{File, Lake, Page, Resume, is_directory_bucket};
pub use listing::{KNOWN_LISTING_HEADER, Listed, Listing, ListingDigest};
pub use pin::{CatalogTable, HiveColumn, HivePartition, Pin};
pub use snapshot::{
    DataFile, DeletedValues, Deletes, STORED_NAME, Snapshot, TableColumn, Unsupported,
};
pub use table::{Layout, Table};
pub use walk::{Part, Walked, walk, walk_at};
