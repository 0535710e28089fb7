//! Learns how one query has been reading the Parquet files of one table, and so what it will read
//! next.

use std::{
    collections::{HashMap, VecDeque},
    ops::Range,
};

use datacache_store::NameHash;

use super::{MAX_WINDOW_BYTES, footer::Chunk, layouts::ParquetLayout};

const MAX_COLUMNS: usize = 256;
/// A column is forgotten after this many row groups in which it was not seen to be read.
const COLUMN_MEMORY: u64 = 8;
const MAX_VISITS: usize = 64;
/// Cached row groups go unseen, and threads overtake each other, so a scan may skip this many.
const MAX_GAP: u32 = 4;
/// A read of less of a chunk than this, and of less than half of it, only looks up a few pages.
const SCAN_BYTES: u64 = 512 << 10;
const FIRST_WINDOW_BYTES: u64 = 2 << 20;

/// The columns and row groups that one query has lately read in one table.
#[derive(Default)]
pub struct ColumnPattern {
    /// For each column, the value of `visit_count` when it was last read.
    columns: HashMap<u64, u64>,
    /// The latest row groups that were read, each with its file.
    visits: VecDeque<(NameHash, u32)>,
    visit_count: u64,
    /// How many visits in a row have followed on from an earlier one.
    streak: u32,
    begins_at_start: bool,
    reads_indexes: bool,
}

impl ColumnPattern {
    /// Learns from a read of `file`, and returns what to fetch, the most urgent first.
    pub fn predict(
        &mut self,
        file: NameHash,
        layout: &ParquetLayout,
        read: &Range<u64>,
        block_bytes: u64,
    ) -> Vec<Range<u64>> {
        if read.end > layout.indexes.end {
            return self.after_footer(layout, block_bytes);
        }
        self.reads_indexes |= read.start >= layout.indexes.start;
        let chunks = &layout.chunks;
        let Some(last_read) = self.learn(file, chunks, read) else {
            return Vec::new();
        };
        let row_group = chunks[last_read].row_group;
        let before_row_group = chunks[..last_read]
            .iter()
            .rposition(|chunk| chunk.row_group != row_group);
        let row_group_start = before_row_group.map_or(0, |at| at + 1);
        self.columns_from(&chunks[row_group_start..], self.window(), block_bytes)
    }

    /// Returns what to fetch of a file that the query has yet to open.
    pub fn in_next_file(&self, layout: &ParquetLayout, block_bytes: u64) -> Vec<Range<u64>> {
        if !self.begins_at_start {
            return Vec::new();
        }
        self.columns_from(&layout.chunks, self.window(), block_bytes)
    }

    fn window(&self) -> u64 {
        match self.streak {
            0 => 0,
            streak => FIRST_WINDOW_BYTES << streak.min(8),
        }
    }

    /// Returns what the query read first in other files, once it had their footers.
    fn after_footer(&self, layout: &ParquetLayout, block_bytes: u64) -> Vec<Range<u64>> {
        let mut ranges = Vec::new();
        if self.reads_indexes {
            let Range { start, end } = layout.indexes;
            ranges.push(start.max(end.saturating_sub(MAX_WINDOW_BYTES))..end);
        }
        if self.begins_at_start {
            ranges.extend(self.columns_from(&layout.chunks, 0, block_bytes));
        }
        ranges
    }

    /// Notes the chunks that `read` scans, and returns the position of the last of them.
    fn learn(&mut self, file: NameHash, chunks: &[Chunk], read: &Range<u64>) -> Option<usize> {
        let first = chunks.partition_point(|chunk| chunk.bytes.end <= read.start);
        let mut last_read = None;
        for (at, chunk) in chunks.iter().enumerate().skip(first) {
            let Range { start, end } = chunk.bytes;
            if start >= read.end {
                break;
            }
            let overlap = end.min(read.end) - start.max(read.start);
            if overlap < ((end - start) / 2).min(SCAN_BYTES) {
                continue;
            }
            self.visit(file, chunk.row_group);
            if self.columns.len() < MAX_COLUMNS || self.columns.contains_key(&chunk.column) {
                self.columns.insert(chunk.column, self.visit_count);
            }
            last_read = Some(at);
        }
        last_read
    }

    fn visit(&mut self, file: NameHash, row_group: u32) {
        if self.visits.contains(&(file, row_group)) {
            return;
        }
        let earlier = || {
            let in_file = self.visits.iter().filter(|(visited, _)| *visited == file);
            in_file.map(|&(_, row_group)| row_group)
        };
        if earlier().next().is_none() {
            self.begins_at_start = row_group < 2;
        }
        if earlier().any(|before| before < row_group && row_group - before <= MAX_GAP) {
            self.streak = self.streak.saturating_add(1);
        } else if row_group > 1 {
            self.streak = 0;
        }
        self.visits.truncate(MAX_VISITS - 1);
        self.visits.push_front((file, row_group));
        self.visit_count += 1;
        self.columns
            .retain(|_, seen| self.visit_count - *seen <= COLUMN_MEMORY);
    }

    /// Returns the blocks of the usual columns in the first row group of `chunks`, and `window`
    /// bytes of them in the row groups after it.
    fn columns_from(&self, chunks: &[Chunk], window: u64, block_bytes: u64) -> Vec<Range<u64>> {
        let mut ranges = Vec::new();
        let mut total_bytes = 0;
        let mut later_bytes = 0;
        let mut reached = 0;
        for chunk in chunks
            .iter()
            .filter(|chunk| self.columns.contains_key(&chunk.column))
        {
            let is_later = chunk.row_group != chunks[0].row_group;
            if total_bytes >= MAX_WINDOW_BYTES || is_later && later_bytes >= window {
                break;
            }
            let start = reached.max(chunk.bytes.start / block_bytes * block_bytes);
            reached = chunk
                .bytes
                .end
                .next_multiple_of(block_bytes)
                .min(start + MAX_WINDOW_BYTES - total_bytes);
            total_bytes += reached - start;
            if is_later {
                later_bytes += reached - start;
            }
            if start < reached {
                ranges.push(start..reached);
            }
        }
        ranges
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    /// Reads a file of 40 row groups with 10 chunks of 1 MiB each, then 2 MiB of indexes. Offsets
    /// are in MiB.
    fn read(pattern: &mut ColumnPattern, file: &str, at: u64, bytes: u64) -> Vec<u64> {
        let chunk = |at| Chunk {
            bytes: at * MIB..(at + 1) * MIB,
            column: at % 10,
            row_group: at as u32 / 10,
        };
        let layout = ParquetLayout {
            chunks: (0..400).map(chunk).collect(),
            indexes: 400 * MIB..402 * MIB,
        };
        let ranges = pattern.predict(
            NameHash::of(file),
            &layout,
            &(at * MIB..at * MIB + bytes),
            MIB,
        );
        ranges
            .into_iter()
            .flat_map(|range| range.start / MIB..range.end / MIB)
            .collect()
    }

    #[test]
    fn a_scan_gets_its_columns_further_and_further_ahead_and_in_the_next_file() {
        let pattern = &mut ColumnPattern::default();
        assert_eq!(read(pattern, "a", 402, 8), [0; 0]);
        assert_eq!(
            [read(pattern, "a", 2, MIB), read(pattern, "a", 7, MIB)],
            [vec![2], vec![2, 7]]
        );
        assert_eq!(read(pattern, "a", 12, MIB), [12, 17, 22, 27, 32, 37]);
        assert_eq!(read(pattern, "a", 22, MIB).len(), 10);
        assert_eq!(read(pattern, "b", 402, 8), [2, 7]);
        read(pattern, "b", 400, 1000);
        assert_eq!(read(pattern, "c", 402, 8), [400, 401, 2, 7]);
    }

    #[test]
    fn a_jump_stays_in_its_row_group_and_a_lookup_of_pages_gets_nothing() {
        let pattern = &mut ColumnPattern::default();
        for at in [2, 7, 12, 17] {
            read(pattern, "a", at, MIB);
        }
        assert_eq!(read(pattern, "b", 302, MIB), [302, 307]);
        assert_eq!(
            [read(pattern, "b", 312, 9000), read(pattern, "c", 402, 8)],
            [[0; 0]; 2]
        );
    }

    #[test]
    fn a_column_that_is_no_longer_read_is_forgotten() {
        let pattern = &mut ColumnPattern::default();
        read(pattern, "a", 7, MIB);
        let last = (1..12)
            .map(|group| read(pattern, "a", group * 10 + 2, MIB))
            .reduce(|_, last| last)
            .unwrap();
        assert!(last.len() > 20 && last.iter().all(|at| at % 10 == 2));
    }
}
