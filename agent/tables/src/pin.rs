//! What a catalog says of a table, which then counts for more than what a listing would show.

use datacache_crds::{Format, Location};
use serde::{Deserialize, Serialize};

/// A table as a catalog has it now.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CatalogTable {
    pub location: Location,
    pub format: Format,
    pub pin: Pin,
}

/// Which of the files in and around a table's directory are the table's.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Pin {
    /// The table's own files say so.
    #[default]
    None,
    /// This is the metadata file that was last committed.
    Iceberg { bucket: String, key: String },
    /// A table without partition keys has one partition, which is its directory.
    Hive {
        columns: Vec<HiveColumn>,
        partitions: Vec<HivePartition>,
    },
}

/// A column as a Hive metastore has it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct HiveColumn {
    pub name: String,
    /// This is in Hive's words, such as `array<decimal(10,2)>`.
    pub type_name: String,
}

/// A directory of a Hive table, which may lie anywhere.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HivePartition {
    /// Each entry is a partition key, and its value unless that is null.
    pub values: Vec<(String, Option<String>)>,
    pub location: Location,
}
