//! Rebuilds the index, the free space and the order of eviction from the catalog alone, so the time
//! taken depends on the number of blocks and not their size.

use std::io;

use super::{
    Volume,
    format::{self, GRANULE, MAX_ROWS, ROW_BYTES, Row, SEGMENT_BYTES},
    index::Index,
    space::Space,
};
use crate::policy::Lists;

/// Rows are sorted as numbers with the row in the low bits, so that sorting takes 8 bytes a block.
const ROW_BITS: u32 = MAX_ROWS.ilog2();

fn row_of(packed: u64) -> u32 {
    packed as u32 % MAX_ROWS
}

pub struct Recovered {
    pub lists: Lists,
    pub space: Space,
    /// Rows and files that were found changed or missing.
    pub damaged: usize,
}

pub fn recover(volume: &Volume) -> io::Result<Recovered> {
    let files = &volume.files;
    let (rows, lengths) = (files.row_count()? as usize, files.segment_lengths()?);
    let (mut index, mut lists) = (Index::with_capacity(rows), Lists::default());
    let (mut sorted, mut bad, mut staged) = (Vec::with_capacity(rows), Vec::new(), Vec::new());
    let is_present = |Row { slot, .. }: &Row| {
        let length = lengths
            .get((slot.address / SEGMENT_BYTES) as usize)
            .copied()
            .unwrap_or(0);
        slot.address % SEGMENT_BYTES + slot.record_bytes() <= length
    };
    files.rows(
        |number, bytes| match Row::decode(number, bytes).filter(is_present) {
            None if *bytes == [0; ROW_BYTES] => {}
            Some(row) if row.mark.is_staged() => staged.push(number),
            Some(Row { key, slot, mark }) if index.find(key).is_none() => {
                index.insert(key, slot);
                lists.preload(number, slot.padded_bytes(), mark);
                sorted.push((slot.address / GRANULE) << ROW_BITS | u64::from(number));
            }
            _ => bad.push(number),
        },
    )?;

    // Of two rows that claim one place either may be right, and the checksums will tell.
    sorted.sort_unstable();
    let (mut space, mut run) = (Space::default(), 0..0);
    space.grow(lengths.len() as u64);
    sorted.retain(|&packed| {
        let (row, (_, slot)) = (
            row_of(packed),
            index.row(row_of(packed)).expect("it was just listed"),
        );
        let overlaps = slot.address < run.end;
        if overlaps {
            index.remove(row);
            lists.unload(row);
            bad.push(row);
        } else if slot.address == run.end && !slot.address.is_multiple_of(SEGMENT_BYTES) {
            run.end = slot.extent().end;
        } else {
            claim(&mut space, std::mem::replace(&mut run, slot.extent()));
        }
        !overlaps
    });
    claim(&mut space, run);

    let before = files.allocated_bytes()?;
    space.holes().try_for_each(|hole| files.punch(hole))?;
    // A kill leaves one unlisted record at most. More means that rows were lost, as when the
    // catalog is cut short.
    let lost_rows = staged.is_empty()
        && (sorted.is_empty() && bad.is_empty() && before > 0
            || before.saturating_sub(files.allocated_bytes()?)
                > 2 * format::MAX_BLOCK_BYTES as u64);
    bad.iter()
        .chain(&staged)
        .try_for_each(|&number| files.write_rows(number, &[[0; ROW_BYTES]]))?;
    files.truncate_catalog(lists.span())?;

    sort_by_use(&mut sorted, &lists);
    lists.restore(sorted.into_iter().map(row_of));
    *volume.index.write() = index;
    Ok(Recovered {
        lists,
        space,
        damaged: bad.len() + usize::from(files.marker_was_damaged) + usize::from(lost_rows),
    })
}

fn claim(space: &mut Space, extent: std::ops::Range<u64>) {
    assert!(
        extent.is_empty() || space.claim(extent),
        "runs are disjoint, and each lies in one segment"
    );
}

/// Sorts by the high bits of the times first, which fit beside the row, and then each run of equals
/// by the whole time.
fn sort_by_use(sorted: &mut Vec<u64>, lists: &Lists) {
    const LOW_BITS: u32 = 53 + ROW_BITS - 64;
    let used = |row: u32| lists.get(row).map(|mark| mark.used_unix_micros);
    sorted.clear();
    sorted.extend(
        (0..lists.span())
            .filter_map(|row| Some((used(row)? >> LOW_BITS) << ROW_BITS | u64::from(row))),
    );
    sorted.sort_unstable();
    for run in sorted.chunk_by_mut(|a, b| a >> ROW_BITS == b >> ROW_BITS) {
        run.sort_by_cached_key(|&packed| used(row_of(packed)));
    }
}
