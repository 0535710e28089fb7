//! Rebuilds the index, the free space and the order of eviction from the catalog alone, so the time
//! taken depends on the number of blocks and not their size.

use std::io;

use super::{
    Volume,
    files::Files,
    format::{self, GRANULE, MAX_ROWS, ROW_BYTES, Row, SEGMENT_BYTES},
    index::Index,
    space::Space,
};
use crate::policy::Lists;

/// Rows are sorted as numbers with the row in the low bits, so that sorting takes 8 bytes a block.
const ROW_BITS: u32 = MAX_ROWS.ilog2();

fn pack(order: u64, row: u32) -> u64 {
    order << ROW_BITS | u64::from(row)
}

fn row_of(packed: u64) -> u32 {
    packed as u32 % MAX_ROWS
}

/// What the writer starts from. The index is put straight into the volume.
pub struct Recovered {
    pub lists: Lists,
    pub space: Space,
    /// The number of rows and files that were found changed or missing.
    pub damaged: usize,
}

pub fn recover(volume: &Volume) -> io::Result<Recovered> {
    let files = &volume.files;
    let rows = files.row_count()? as usize;
    let segment_lengths = files.segment_lengths()?;
    let mut catalog = Catalog::read(files, rows, &segment_lengths)?;
    let space = catalog.claim_space(segment_lengths.len() as u64);
    let Catalog {
        index,
        mut lists,
        mut sort_keys,
        bad_rows,
        staged_rows,
    } = catalog;

    let allocated_before = files.allocated_bytes()?;
    for hole in space.holes() {
        files.punch(hole)?;
    }
    // A kill leaves one unlisted record at most. More means that rows were lost, as when the
    // catalog is cut short.
    let has_lost_rows = if !staged_rows.is_empty() {
        false
    } else if sort_keys.is_empty() && bad_rows.is_empty() && allocated_before > 0 {
        true
    } else {
        let unlisted_bytes = allocated_before.saturating_sub(files.allocated_bytes()?);
        unlisted_bytes > 2 * format::MAX_BLOCK_BYTES as u64
    };
    for &row in bad_rows.iter().chain(&staged_rows) {
        files.write_rows(row, &[[0; ROW_BYTES]])?;
    }
    files.truncate_catalog(lists.span())?;

    sort_by_use(&mut sort_keys, &lists);
    lists.restore(sort_keys.into_iter().map(row_of));
    *volume.index.write() = index;
    Ok(Recovered {
        lists,
        space,
        damaged: bad_rows.len()
            + usize::from(files.marker_was_damaged)
            + usize::from(has_lost_rows),
    })
}

/// The rows of a catalog, sorted into the sound, the bad and the staged.
struct Catalog {
    index: Index,
    lists: Lists,
    /// Each sound row, packed below its record's address.
    sort_keys: Vec<u64>,
    bad_rows: Vec<u32>,
    /// The rows of uploads, which ended with the last process.
    staged_rows: Vec<u32>,
}

impl Catalog {
    fn read(files: &Files, rows: usize, segment_lengths: &[u64]) -> io::Result<Self> {
        let mut catalog = Self {
            index: Index::with_capacity(rows),
            lists: Lists::default(),
            sort_keys: Vec::with_capacity(rows),
            bad_rows: Vec::new(),
            staged_rows: Vec::new(),
        };
        let is_present = |Row { slot, .. }: &Row| {
            let segment = (slot.address / SEGMENT_BYTES) as usize;
            let length = segment_lengths.get(segment).copied().unwrap_or(0);
            slot.address % SEGMENT_BYTES + slot.record_bytes() <= length
        };
        files.read_rows(
            |number, bytes| match Row::decode(number, bytes).filter(is_present) {
                None if *bytes == [0; ROW_BYTES] => {}
                Some(row) if row.mark.is_staged() => catalog.staged_rows.push(number),
                Some(Row { key, slot, mark }) if catalog.index.find(key).is_none() => {
                    catalog.index.insert(key, slot);
                    catalog.lists.preload(number, slot.padded_bytes(), mark);
                    catalog.sort_keys.push(pack(slot.address / GRANULE, number));
                }
                _ => catalog.bad_rows.push(number),
            },
        )?;
        Ok(catalog)
    }

    /// Marks each record's space as used, in runs of adjacent records. Of two rows that claim one
    /// place the later is dropped. Either may be right, and the checksums will tell.
    fn claim_space(&mut self, segments: u64) -> Space {
        self.sort_keys.sort_unstable();
        let mut space = Space::default();
        space.grow(segments);
        let mut run = 0..0;
        self.sort_keys.retain(|&packed| {
            let row = row_of(packed);
            let (_, slot) = self.index.row(row).expect("it was just listed");
            if slot.address < run.end {
                self.index.remove(row);
                self.lists.unload(row);
                self.bad_rows.push(row);
                return false;
            }
            if slot.address == run.end && !slot.address.is_multiple_of(SEGMENT_BYTES) {
                run.end = slot.extent().end;
            } else {
                claim(&mut space, run.clone());
                run = slot.extent();
            }
            true
        });
        claim(&mut space, run);
        space
    }
}

fn claim(space: &mut Space, extent: std::ops::Range<u64>) {
    if !extent.is_empty() {
        let was_free = space.claim(extent);
        assert!(was_free, "runs are disjoint, and each lies in one segment");
    }
}

/// Sorts by the high bits of the times first, which fit beside the row, and then each run of equals
/// by the whole time.
fn sort_by_use(sorted: &mut Vec<u64>, lists: &Lists) {
    const LOW_BITS: u32 = 53 + ROW_BITS - 64;
    let used = |row: u32| lists.get(row).map(|mark| mark.used_unix_micros);
    sorted.clear();
    sorted.extend((0..lists.span()).filter_map(|row| Some(pack(used(row)? >> LOW_BITS, row))));
    sorted.sort_unstable();
    for run in sorted.chunk_by_mut(|a, b| a >> ROW_BITS == b >> ROW_BITS) {
        run.sort_by_cached_key(|&packed| used(row_of(packed)));
    }
}
