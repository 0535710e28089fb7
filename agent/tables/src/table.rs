//! Where a table is, how it is laid out, and which parts of it are wanted.

use datacache_crds::Format;

/// How a table's files are found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layout {
    /// Every object under the prefix belongs to the table.
    Prefix,
    /// Like `Prefix`, but without the files that engines skip, and with partitions in directories.
    Hive,
    Iceberg,
    Delta,
    Hudi,
    Paimon,
    /// Like `Hive`, with files that queries cannot read.
    Orc,
}

impl From<Format> for Layout {
    fn from(format: Format) -> Self {
        match format {
            Format::Parquet => Self::Hive,
            Format::Iceberg => Self::Iceberg,
            Format::Delta => Self::Delta,
            Format::Hudi => Self::Hudi,
            Format::Paimon => Self::Paimon,
            Format::Orc => Self::Orc,
        }
    }
}

/// A table's location, with a selection of its partitions and columns.
#[derive(Clone, Debug)]
pub struct Table {
    pub layout: Layout,
    pub bucket: String,
    /// The prefix is empty or ends with a slash.
    pub prefix: String,
    /// Patterns such as `dt=2026-12-*`. An empty list selects every partition.
    pub partitions: Vec<String>,
    /// An empty list selects every column.
    pub columns: Vec<String>,
}

impl Table {
    pub(crate) fn url(&self) -> String {
        format!("s3://{}/{}", self.bucket, self.prefix)
    }
}
