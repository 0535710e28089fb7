//! Where some columns lie in a Parquet file.

use std::{
    collections::HashSet,
    ops::Range,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use anyhow::{Context, Result};
use parquet::{
    file::metadata::{ColumnChunkMetaData, ParquetMetaDataReader},
    schema::types::ColumnDescriptor,
};

use crate::{File, Lake, read_metadata};

/// Most footers fit in this, and take one read.
const FIRST_READ_BYTES: u64 = 64 << 10;

pub struct Column {
    /// As the user wrote it.
    pub asked: String,
    /// As files have it, with dots between nested names.
    pub stored: String,
    /// The ids of it and of the fields in it, for a format that keeps a column's id when it is renamed.
    pub ids: HashSet<i32>,
    /// Whether a schema or a file has shown it.
    pub is_known: AtomicBool,
}

impl Column {
    pub fn named(name: &str) -> Self {
        Self {
            asked: name.into(),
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

/// Whether `path` is the column `name`, or a field in it. Like engines, this ignores case.
pub fn is_within(path: &str, name: &str) -> bool {
    path.to_lowercase()
        .strip_prefix(&name.to_lowercase())
        .is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
}

pub struct Columns(pub Vec<Column>);

impl Columns {
    pub fn by_name(names: &[String]) -> Self {
        Self(names.iter().map(|name| Column::named(name)).collect())
    }

    pub fn unknown(&self) -> impl Iterator<Item = &str> {
        self.0
            .iter()
            .filter(|column| !column.is_known.load(Relaxed))
            .map(|column| &*column.asked)
    }

    /// The columns' chunks and page indexes, and the footer. `None` for a file that is not plain Parquet, or is gone.
    pub async fn ranges(&self, lake: &dyn Lake, file: &File) -> Result<Option<Vec<Range<u64>>>> {
        let tail = read_metadata(
            lake,
            file,
            file.size.saturating_sub(FIRST_READ_BYTES)..file.size,
        )
        .await?;
        let Some([rest @ .., a, b, c, d, b'P', b'A', b'R', b'1']) = tail.as_deref() else {
            return Ok(None);
        };
        let length = u32::from_le_bytes([*a, *b, *c, *d]);
        let start = file
            .size
            .checked_sub(u64::from(length) + 8)
            .context("its length is more than the file's")?;
        let metadata = match rest.len().checked_sub(length as usize) {
            Some(at) => ParquetMetaDataReader::decode_metadata(&rest[at..])?,
            None => match read_metadata(lake, file, start..file.size - 8).await? {
                Some(footer) => ParquetMetaDataReader::decode_metadata(&footer)?,
                None => return Ok(None),
            },
        };
        let is_wanted = |leaf: &ColumnDescriptor| {
            self.0
                .iter()
                .filter(|column| column.holds(leaf))
                .inspect(|column| column.is_known.store(true, Relaxed))
                .count()
                > 0
        };
        let wanted: Vec<_> = metadata
            .file_metadata()
            .schema_descr()
            .columns()
            .iter()
            .map(|leaf| is_wanted(leaf))
            .collect();
        let chunks = metadata
            .row_groups()
            .iter()
            .flat_map(|group| group.columns().iter().zip(&wanted));
        let ranges = chunks
            .filter(|&(_, &wanted)| wanted)
            .flat_map(|(chunk, _)| parts_of(chunk));
        let clipped = ranges
            .map(|range| range.start..range.end.min(file.size))
            .filter(|range| !range.is_empty());
        // Engines read this much of the end before they know the footer's length.
        let end = start.min(file.size.saturating_sub(FIRST_READ_BYTES))..file.size;
        Ok(Some(clipped.chain([end]).collect()))
    }
}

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
        let (offset, length) = (u64::try_from(offset?).ok()?, u64::try_from(length?).ok()?);
        Some(offset..offset + length)
    })
}
