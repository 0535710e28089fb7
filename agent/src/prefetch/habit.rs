//! How one query has been reading the Parquet files of one table, and so what it will read next.

use std::{
    collections::{HashMap, VecDeque},
    ops::Range,
};

use datacache_store::NameHash;

use super::{MAX_WINDOW_BYTES, footer::Chunk, layouts::Layout};

const MAX_COLUMNS: usize = 256;
/// A column is forgotten after this many row groups in which it was not seen to be read.
const COLUMN_MEMORY: u64 = 8;
const MAX_VISITS: usize = 64;
/// Cached row groups go unseen, and threads overtake each other, so a scan may skip this many.
const MAX_GAP: u32 = 4;
/// To read less of a chunk than this, and less than half, is to look up a few pages.
const SCAN_BYTES: u64 = 512 << 10;
const FIRST_WINDOW_BYTES: u64 = 2 << 20;

#[derive(Default)]
pub struct Habit {
    /// Each with the count of visits when it was last read.
    columns: HashMap<u64, u64>,
    /// The latest row groups that were read.
    visits: VecDeque<(NameHash, u32)>,
    visit_count: u64,
    /// How many visits in a row have followed on from an earlier one.
    streak: u32,
    begins_at_start: bool,
    reads_indexes: bool,
}

impl Habit {
    /// Learns from a read of `file`, and returns what to fetch, the most urgent first.
    pub fn foresee(
        &mut self,
        file: NameHash,
        layout: &Layout,
        read: &Range<u64>,
        block_bytes: u64,
    ) -> Vec<Range<u64>> {
        let Layout { chunks, indexes } = layout;
        if read.end > indexes.end {
            let indexes = indexes
                .start
                .max(indexes.end.saturating_sub(MAX_WINDOW_BYTES))
                ..indexes.end;
            let columns = if self.begins_at_start {
                self.columns_from(chunks, 0, block_bytes)
            } else {
                Vec::new()
            };
            return self
                .reads_indexes
                .then_some(indexes)
                .into_iter()
                .chain(columns)
                .collect();
        }
        self.reads_indexes |= read.start >= indexes.start;
        let first = chunks.partition_point(|chunk| chunk.bytes.end <= read.start);
        let mut latest = None;
        for (at, chunk) in chunks
            .iter()
            .enumerate()
            .skip(first)
            .take_while(|(_, chunk)| chunk.bytes.start < read.end)
        {
            let shared = chunk.bytes.end.min(read.end) - chunk.bytes.start.max(read.start);
            if shared >= ((chunk.bytes.end - chunk.bytes.start) / 2).min(SCAN_BYTES) {
                self.visit(file, chunk.row_group);
                if self.columns.len() < MAX_COLUMNS || self.columns.contains_key(&chunk.column) {
                    self.columns.insert(chunk.column, self.visit_count);
                }
                latest = Some(at);
            }
        }
        let Some(at) = latest else { return Vec::new() };
        let earlier = chunks[..at]
            .iter()
            .rev()
            .take_while(|chunk| chunk.row_group == chunks[at].row_group)
            .count();
        let window = if self.streak == 0 {
            0
        } else {
            FIRST_WINDOW_BYTES << self.streak.min(8)
        };
        self.columns_from(&chunks[at - earlier..], window, block_bytes)
    }

    fn visit(&mut self, file: NameHash, row_group: u32) {
        if self.visits.contains(&(file, row_group)) {
            return;
        }
        let in_file = || {
            self.visits
                .iter()
                .filter(|visit| visit.0 == file)
                .map(|visit| visit.1)
        };
        if in_file().next().is_none() {
            self.begins_at_start = row_group < 2;
        }
        if in_file().any(|before| before < row_group && row_group - before <= MAX_GAP) {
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

    /// The usual columns in the first row group of `chunks`, and in `window` bytes' worth of those after it.
    fn columns_from(&self, chunks: &[Chunk], window: u64, block_bytes: u64) -> Vec<Range<u64>> {
        let (mut ranges, mut total, mut later, mut reached) = (Vec::new(), 0, 0, 0);
        for chunk in chunks
            .iter()
            .filter(|chunk| self.columns.contains_key(&chunk.column))
        {
            let is_later = chunk.row_group != chunks[0].row_group;
            if total >= MAX_WINDOW_BYTES || is_later && later >= window {
                break;
            }
            let start = reached.max(chunk.bytes.start / block_bytes * block_bytes);
            reached = chunk
                .bytes
                .end
                .next_multiple_of(block_bytes)
                .min(start + MAX_WINDOW_BYTES - total);
            total += reached - start;
            later += if is_later { reached - start } else { 0 };
            ranges.extend((start < reached).then_some(start..reached));
        }
        ranges
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    /// Reads a file of 40 row groups with 10 chunks of 1 MiB each, then 2 MiB of indexes. Offsets are in MiB.
    fn read(habit: &mut Habit, file: &str, at: u64, bytes: u64) -> Vec<u64> {
        let chunk = |at| Chunk {
            bytes: at * MIB..(at + 1) * MIB,
            column: at % 10,
            row_group: at as u32 / 10,
        };
        let layout = Layout {
            chunks: (0..400).map(chunk).collect(),
            indexes: 400 * MIB..402 * MIB,
        };
        let ranges = habit.foresee(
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
        let habit = &mut Habit::default();
        assert_eq!(read(habit, "a", 402, 8), [0; 0]);
        assert_eq!(
            [read(habit, "a", 2, MIB), read(habit, "a", 7, MIB)],
            [vec![2], vec![2, 7]]
        );
        assert_eq!(read(habit, "a", 12, MIB), [12, 17, 22, 27, 32, 37]);
        assert_eq!(read(habit, "a", 22, MIB).len(), 10);
        assert_eq!(read(habit, "b", 402, 8), [2, 7]);
        read(habit, "b", 400, 1000);
        assert_eq!(read(habit, "c", 402, 8), [400, 401, 2, 7]);
    }

    #[test]
    fn a_jump_stays_in_its_row_group_and_a_lookup_of_pages_gets_nothing() {
        let habit = &mut Habit::default();
        [2, 7, 12, 17]
            .into_iter()
            .for_each(|at| _ = read(habit, "a", at, MIB));
        assert_eq!(read(habit, "b", 302, MIB), [302, 307]);
        assert_eq!(
            [read(habit, "b", 312, 9000), read(habit, "c", 402, 8)],
            [[0; 0]; 2]
        );
    }

    #[test]
    fn a_column_that_is_no_longer_read_is_forgotten() {
        let habit = &mut Habit::default();
        read(habit, "a", 7, MIB);
        let last = (1..12)
            .map(|group| read(habit, "a", group * 10 + 2, MIB))
            .reduce(|_, last| last)
            .unwrap();
        assert!(last.len() > 20 && last.iter().all(|at| at % 10 == 2));
    }
}
