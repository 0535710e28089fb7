//! Where some columns lie in a Parquet or ORC file.

use std::{
    collections::HashSet,
    ops::Range,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use anyhow::{Context, Result, ensure};
use parquet::{
    file::metadata::{ColumnChunkMetaData, ParquetMetaData, ParquetMetaDataReader},
    schema::types::ColumnDescriptor,
};

use crate::{
    lake::{File, Lake, read_metadata},
    orc,
};

/// This much of a file's end is read first. Most footers fit in it, and so take one read.
const FIRST_READ_BYTES: u64 = 64 << 10;

/// A column that a user has selected.
pub struct Column {
    /// The name as the user wrote it.
    pub requested: String,
    /// The name as files have it, with dots between nested names.
    pub stored: String,
    /// The ids of the column and of the fields in it, for a format that keeps a column's id when it
    /// is renamed.
    pub ids: HashSet<i32>,
    /// This is set once a schema or a file has shown that the column exists.
    pub is_known: AtomicBool,
}

impl Column {
    pub fn named(name: &str) -> Self {
        Self {
            requested: name.into(),
            stored: name.into(),
            ids: HashSet::new(),
            is_known: false.into(),
        }
    }

    /// Returns a column that engines read with any selection, if a file has it.
    pub fn implied(name: &str) -> Self {
        Self {
            is_known: true.into(),
            ..Self::named(name)
        }
    }

    fn holds(&self, leaf: &ColumnDescriptor) -> bool {
        let info = leaf.self_type().get_basic_info();
        if info.has_id() && !self.ids.is_empty() {
            self.ids.contains(&info.id())
        } else {
            is_within(&leaf.path().string(), &self.stored)
        }
    }
}

/// Says whether `path` is the column `name`, or a field in it. Like engines, this ignores case.
pub fn is_within(path: &str, name: &str) -> bool {
    path.to_lowercase()
        .strip_prefix(&name.to_lowercase())
        .is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
}

/// The columns that a user has selected.
pub struct Columns(pub Vec<Column>);

impl Columns {
    pub fn by_name(names: &[String]) -> Self {
        Self(names.iter().map(|name| Column::named(name)).collect())
    }

    /// `fields` are the names of the table's own columns.
    pub fn in_schema<'a>(names: &[String], fields: impl Iterator<Item = &'a str>) -> Self {
        let columns = Self::by_name(names);
        for field in fields {
            for column in columns.0.iter().filter(|it| is_within(&it.stored, field)) {
                column.is_known.store(true, Relaxed);
            }
        }
        columns
    }

    /// Names the columns that no schema or file has shown so far.
    pub fn unknown(&self) -> impl Iterator<Item = &str> {
        self.0
            .iter()
            .filter(|column| !column.is_known.load(Relaxed))
            .map(|column| &*column.requested)
    }

    /// Says which of an ORC file's fields hold a selected column.
    fn choose(&self, fields: &[String]) -> Vec<bool> {
        // Old releases of Hive name their columns by position, so any may be meant.
        let is_nameless = fields.iter().all(|field| field.starts_with("_col"));
        let is_wanted = |field: &String| {
            let held = self
                .0
                .iter()
                .filter(|it| is_nameless || is_within(&it.stored, field));
            held.inspect(|column| column.is_known.store(true, Relaxed))
                .count()
                > 0
        };
        fields.iter().map(is_wanted).collect()
    }

    /// Gives the ranges of the columns' chunks and page indexes, and of the footer. Returns `None`
    /// for a file that is neither plain Parquet nor ORC, or is gone.
    pub async fn ranges(&self, lake: &dyn Lake, file: &File) -> Result<Option<Vec<Range<u64>>>> {
        // Engines read a fixed amount of the end before they know the footer's length.
        let tail_start = file.size.saturating_sub(FIRST_READ_BYTES);
        let tail = read_metadata(lake, file, tail_start..file.size).await?;
        let tail = tail.unwrap_or_default();
        if let Some(tail_bytes) = orc::tail_bytes(&tail) {
            let ranges = orc::ranges(|fields| self.choose(fields), lake, file, tail_bytes).await?;
            return Ok(ranges.map(|ranges| {
                ranges
                    .into_iter()
                    .chain(Some(tail_start..file.size))
                    .collect()
            }));
        }
        ensure!(
            tail.is_empty() || !file.key.ends_with(".orc"),
            "it does not end as an ORC file does"
        );
        let Some(footer) = Footer::read(lake, file, &tail).await? else {
            return Ok(None);
        };
        let leaves = footer.metadata.file_metadata().schema_descr().columns();
        let mut wanted = vec![false; leaves.len()];
        for (leaf, is_wanted) in leaves.iter().zip(&mut wanted) {
            for column in self.0.iter().filter(|column| column.holds(leaf)) {
                column.is_known.store(true, Relaxed);
                *is_wanted = true;
            }
        }
        let mut ranges: Vec<_> = footer
            .metadata
            .row_groups()
            .iter()
            .flat_map(|group| group.columns().iter().zip(&wanted))
            .filter(|&(_, &is_wanted)| is_wanted)
            .flat_map(|(chunk, _)| parts_of(chunk))
            .map(|range| range.start..range.end.min(file.size))
            .filter(|range| !range.is_empty())
            .collect();
        ranges.push(footer.start.min(tail_start)..file.size);
        Ok(Some(ranges))
    }
}

struct Footer {
    start: u64,
    metadata: ParquetMetaData,
}

impl Footer {
    /// Returns `None` for a file that is not plain Parquet, or is gone.
    async fn read(lake: &dyn Lake, file: &File, tail: &[u8]) -> Result<Option<Self>> {
        // A file ends with its footer, four bytes of the footer's length, and four of magic.
        let [rest @ .., a, b, c, d, b'P', b'A', b'R', b'1'] = tail else {
            return Ok(None);
        };
        let length = u32::from_le_bytes([*a, *b, *c, *d]);
        let start = file
            .size
            .checked_sub(u64::from(length) + 8)
            .context("its length is more than the file's")?;
        let metadata = match rest.len().checked_sub(length as usize) {
            Some(offset) => ParquetMetaDataReader::decode_metadata(&rest[offset..])?,
            None => match read_metadata(lake, file, start..file.size - 8).await? {
                Some(footer) => ParquetMetaDataReader::decode_metadata(&footer)?,
                None => return Ok(None),
            },
        };
        Ok(Some(Self { start, metadata }))
    }
}

/// Gives the ranges of a chunk's pages, its two page indexes and its Bloom filter.
fn parts_of(chunk: &ColumnChunkMetaData) -> impl Iterator<Item = Range<u64>> {
    // Some writers put 0 where there is no dictionary.
    let first_page = chunk
        .dictionary_page_offset()
        .filter(|&offset| offset > 0)
        .unwrap_or(chunk.data_page_offset());
    let parts = [
        (Some(first_page), Some(chunk.compressed_size())),
        (
            chunk.column_index_offset(),
            chunk.column_index_length().map(i64::from),
        ),
        (
            chunk.offset_index_offset(),
            chunk.offset_index_length().map(i64::from),
        ),
        (
            chunk.bloom_filter_offset(),
            chunk.bloom_filter_length().map(i64::from),
        ),
    ];
    parts.into_iter().filter_map(|(offset, length)| {
        let offset = u64::try_from(offset?).ok()?;
        let length = u64::try_from(length?).ok()?;
        Some(offset..offset + length)
    })
}
