//! Hands out room in the segment files, and counts the file-system pages that are in use.
//!
//! Invariants: no free extent crosses a segment, and free neighbours within one are merged. Every
//! page that lies wholly in a free extent is a hole, so fragmentation costs addresses and no disk
//! space.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
};

use super::format::{MAX_SEGMENTS, SEGMENT_BYTES};

pub const PAGE_BYTES: u64 = 4096;

/// The free extents of a disk's segments.
#[derive(Default)]
pub struct Space {
    /// This maps the start of each free extent to its end.
    by_start: BTreeMap<u64, u64>,
    /// This holds the length and the start of each free extent.
    by_length: BTreeSet<(u64, u64)>,
    segments: u64,
    hole_bytes: u64,
}

/// Returns the whole pages in `extent`.
fn pages(extent: &Range<u64>) -> Range<u64> {
    let start = extent.start.next_multiple_of(PAGE_BYTES);
    start..(extent.end / PAGE_BYTES * PAGE_BYTES).max(start)
}

fn length(extent: &Range<u64>) -> u64 {
    extent.end - extent.start
}

impl Space {
    pub fn used_bytes(&self) -> u64 {
        self.segments * SEGMENT_BYTES - self.hole_bytes
    }

    pub fn segments(&self) -> u64 {
        self.segments
    }

    /// Claims room in the smallest free extent that fits, or in a new segment. Returns its address,
    /// or `None` if that takes more than `max_segments`.
    pub fn allocate(&mut self, bytes: u64, max_segments: u64) -> Option<u64> {
        let start = match self.by_length.range((bytes, 0)..).next() {
            Some(&(_, start)) => start,
            None if self.segments < max_segments => self.segments * SEGMENT_BYTES,
            None => return None,
        };
        self.claim(start..start + bytes).then_some(start)
    }

    /// Marks `extent` as used. Returns false, and changes nothing, if any of it already is.
    pub fn claim(&mut self, extent: Range<u64>) -> bool {
        self.grow((extent.start / SEGMENT_BYTES + 1).min(MAX_SEGMENTS as u64));
        let around = self
            .by_start
            .range(..=extent.start)
            .next_back()
            .map(|(&start, &end)| start..end);
        let Some(around) = around.filter(|around| around.end >= extent.end) else {
            return false;
        };
        self.remove(&around);
        self.insert(around.start..extent.start);
        self.insert(extent.end..around.end);
        true
    }

    /// Frees `extent`, and returns the pages to punch out of the file.
    pub fn free(&mut self, extent: Range<u64>) -> Range<u64> {
        let mut merged = extent.clone();
        if !extent.start.is_multiple_of(SEGMENT_BYTES)
            && let Some((&start, &end)) = self.by_start.range(..extent.start).next_back()
            && end == extent.start
        {
            self.remove(&(start..end));
            merged.start = start;
        }
        if !extent.end.is_multiple_of(SEGMENT_BYTES)
            && let Some(&end) = self.by_start.get(&extent.end)
        {
            self.remove(&(extent.end..end));
            merged.end = end;
        }
        self.insert(merged.clone());
        let touched =
            extent.start / PAGE_BYTES * PAGE_BYTES..extent.end.next_multiple_of(PAGE_BYTES);
        pages(&(merged.start.max(touched.start)..merged.end.min(touched.end)))
    }

    /// Makes the first `segments` segments known.
    pub fn grow(&mut self, segments: u64) {
        while self.segments < segments {
            self.insert(self.segments * SEGMENT_BYTES..(self.segments + 1) * SEGMENT_BYTES);
            self.segments += 1;
        }
    }

    /// Lists every run of pages that should be a hole.
    pub fn holes(&self) -> impl Iterator<Item = Range<u64>> {
        self.by_start
            .iter()
            .map(|(&start, &end)| pages(&(start..end)))
            .filter(|pages| !pages.is_empty())
    }

    fn insert(&mut self, extent: Range<u64>) {
        if !extent.is_empty() {
            self.by_start.insert(extent.start, extent.end);
            self.by_length.insert((length(&extent), extent.start));
            self.hole_bytes += length(&pages(&extent));
        }
    }

    fn remove(&mut self, extent: &Range<u64>) {
        self.by_start.remove(&extent.start);
        self.by_length.remove(&(length(extent), extent.start));
        self.hole_bytes -= length(&pages(extent));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn extents_never_overlap_and_exactly_the_unused_pages_are_punched() {
        let mut random = fastrand::Rng::with_seed(2);
        let mut space = Space::default();
        let mut live = Vec::<Range<u64>>::new();
        let mut written = BTreeSet::new();
        let touched =
            |extent: &Range<u64>| extent.start / PAGE_BYTES..extent.end.div_ceil(PAGE_BYTES);
        for _ in 0..3000 {
            if live.is_empty() || random.bool() {
                let bytes = random.u64(1..80) * 256;
                let extent = space
                    .allocate(bytes, 1)
                    .map(|start| start..start + bytes)
                    .unwrap();
                assert!(
                    live.iter()
                        .all(|other| other.end <= extent.start || extent.end <= other.start)
                );
                written.extend(touched(&extent));
                live.push(extent);
            } else {
                let hole = space.free(live.swap_remove(random.usize(..live.len())));
                written.retain(|page| !hole.contains(&(page * PAGE_BYTES)));
            }
            assert_eq!(written, live.iter().flat_map(touched).collect());
            assert_eq!(space.used_bytes(), written.len() as u64 * PAGE_BYTES);
        }
    }

    #[test]
    fn no_extent_crosses_a_segment() {
        let mut space = Space::default();
        let first = space.allocate(SEGMENT_BYTES - 256, 1).unwrap();
        assert_eq!(space.allocate(512, 1), None);
        assert_eq!(space.allocate(512, 2), Some(SEGMENT_BYTES));
        space.free(SEGMENT_BYTES..SEGMENT_BYTES + 512);
        space.free(first..SEGMENT_BYTES - 256);
        assert_eq!(
            space.holes().collect::<Vec<_>>(),
            [0..SEGMENT_BYTES, SEGMENT_BYTES..2 * SEGMENT_BYTES]
        );
        assert!(space.claim(0..512));
        assert!(!space.claim(256..768));
    }
}
