//! Where some columns lie in a Parquet file.

use std::{
    collections::HashSet,
    ops::Range,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use anyhow::{Context, Result};
use parquet::{
    file::metadata::{ColumnChunkMetaData, ParquetMetaData, ParquetMetaDataReader},
    schema::types::ColumnDescriptor,
};

use crate::lake::{File, Lake, read_metadata};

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

    /// Names the columns that no schema or file has shown so far.
    pub fn unknown(&self) -> impl Iterator<Item = &str> {
        self.0
            .iter()
            .filter(|column| !column.is_known.load(Relaxed))
            .map(|column| &*column.requested)
    }

    /// Gives the ranges of the columns' chunks and page indexes, and of the footer. Returns `None`
    /// for a file that is not plain Parquet, or is gone.
    pub async fn ranges(&self, lake: &dyn Lake, file: &File) -> Result<Option<Vec<Range<u64>>>> {
        let Some(footer) = Footer::read(lake, file).await? else {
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
        // Engines read a fixed amount of the end before they know the footer's length.
        let tail_start = file.size.saturating_sub(FIRST_READ_BYTES);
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
    async fn read(lake: &dyn Lake, file: &File) -> Result<Option<Self>> {
        let tail_start = file.size.saturating_sub(FIRST_READ_BYTES);
        let tail = read_metadata(lake, file, tail_start..file.size).await?;
        // A file ends with its footer, four bytes of the footer's length, and four of magic.
        let Some([rest @ .., a, b, c, d, b'P', b'A', b'R', b'1']) = tail.as_deref() else {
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
