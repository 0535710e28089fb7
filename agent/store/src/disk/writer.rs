//! Every change to a cache directory: recovery, stores and evictions. One thread makes them all, so none takes a lock
//! around I/O.
//!
//! Invariant: a record is written before its row, and a row is cleared before its space is freed. A killed process so
//! leaves at most unlisted bytes, which recovery punches out. After a power cut any order is possible, and the
//! checksums decide.

use std::{
    io,
    sync::Arc,
    time::{SystemTime, UNIX_EPOCH},
};

use super::{
    Event, Observer, Slot, Volume,
    format::{self, ROW_BYTES, Row, SEGMENT_BYTES},
    space::{PAGE_BYTES, Space},
};
use crate::{BlockKey, Label, NameHash, ObjectId, lru::Lru};

/// A block's time of use is written to its row at most this often.
const STAMP_EVERY_SECONDS: u32 = 60;
/// The `format` and `lock` files, and the rounding of the catalog to a page.
const FIXED_BYTES: u64 = 3 * PAGE_BYTES;

pub struct Writer {
    pub volume: Arc<Volume>,
    observer: Observer,
    space: Space,
    /// Numbered by catalog row.
    order: Lru<Entry>,
    record: Vec<u8>,
    capacity: u64,
}

struct Entry {
    key: BlockKey,
    stamped_unix_seconds: u32,
}

impl Entry {
    fn new(key: BlockKey, unix_micros: u64) -> Self {
        Self { key, stamped_unix_seconds: (unix_micros / 1_000_000) as u32 }
    }
}

fn unix_micros() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |elapsed| elapsed.as_micros() as u64)
}

impl Writer {
    /// Rebuilds the index from the catalog alone, so the time taken depends on the number of blocks and not their size.
    pub fn recover(volume: Arc<Volume>, observer: Observer) -> io::Result<Self> {
        let files = &volume.files;
        let (mut rows, mut bad) = (Vec::new(), Vec::new());
        files.rows(|number, bytes| match Row::decode(number, bytes) {
            Some(row) => rows.push(row),
            None if *bytes == [0; ROW_BYTES] => {}
            None => bad.push(number),
        })?;

        let (lengths, mut space) = (files.segment_lengths()?, Space::default());
        space.grow(lengths.len() as u64);
        // Of two rows that claim one block or one place, the newer wins.
        rows.sort_unstable_by_key(|row| std::cmp::Reverse(row.used_unix_micros));
        rows.retain(|&Row { key, slot, .. }| {
            let length = lengths.get((slot.address / SEGMENT_BYTES) as usize).copied().unwrap_or(0);
            let present = slot.address % SEGMENT_BYTES + slot.record_bytes() <= length;
            let sound = present && volume.index.get(key).is_none() && space.claim(slot.extent());
            if sound {
                volume.index.insert(key, slot)
            } else {
                bad.push(slot.row)
            }
            sound
        });
        let order =
            Lru::restore(rows.iter().rev().map(|row| (row.slot.row, Entry::new(row.key, row.used_unix_micros))));

        let before = files.allocated_bytes()?;
        space.holes().try_for_each(|hole| files.punch(hole))?;
        // A kill leaves one unlisted record at most. More means that rows were lost, as when the catalog is cut short.
        let lost_rows = rows.is_empty() && bad.is_empty() && before > 0
            || before.saturating_sub(files.allocated_bytes()?) > 2 * format::MAX_BLOCK_BYTES as u64;
        bad.iter().try_for_each(|&number| files.write_row(number, &[0; ROW_BYTES]))?;
        files.truncate_catalog(order.span())?;
        let damaged = bad.len() + usize::from(files.marker_was_damaged) + usize::from(lost_rows);
        (0..damaged).for_each(|_| observer(Event::Damaged));
        Ok(Self { volume, observer, space, order, record: Vec::new(), capacity: 0 })
    }

    pub fn used_bytes(&self) -> u64 {
        self.space.used_bytes() + (self.order.span() * ROW_BYTES) as u64
    }

    pub fn blocks(&self) -> u64 {
        self.order.len() as u64
    }

    /// Sets the capacity. `shrink` then brings the use down to it.
    pub fn resize(&mut self, capacity: u64) {
        self.capacity = capacity;
    }

    /// Evicts one block if the disk is over its capacity, and says whether it did.
    pub fn shrink(&mut self) -> io::Result<bool> {
        Ok(!self.fits(0) && self.evict()?)
    }

    /// Stores a block, evicting others to make room. False if it can never fit.
    pub fn store(&mut self, key: BlockKey, label: &Label, data: &[u8]) -> io::Result<bool> {
        self.discard(key)?;
        if self.volume.index.get(key).is_some() {
            return Ok(true);
        }
        let Some(label_bytes) = format::encode_record(&mut self.record, key, label, data) else { return Ok(false) };
        let mut slot = Slot { address: 0, data_bytes: data.len() as u32, label_bytes, row: 0 };
        let bytes = slot.extent().end;
        // The record may begin and end in pages that it does not fill.
        let cost = bytes + 2 * PAGE_BYTES + ROW_BYTES as u64;
        if cost + FIXED_BYTES > self.capacity {
            return Ok(false);
        }
        while !self.fits(cost) {
            if !self.evict()? {
                return Ok(false);
            }
        }
        let Some(address) = self.space.allocate(bytes) else { return self.evict().map(|_| false) };
        let now = unix_micros();
        (slot.address, slot.row) = (address, self.order.push(Entry::new(key, now)));
        self.volume.files.write(address, &self.record)?;
        self.volume.files.write_row(slot.row, &Row { key, slot, used_unix_micros: now }.encode())?;
        self.volume.index.insert(key, slot);
        (self.observer)(Event::Stored { bytes: data.len() as u64 });
        Ok(true)
    }

    /// Drops one block of `name` that is not of version `keep`, and says whether there was one.
    pub fn forget(&mut self, name: NameHash, keep: Option<ObjectId>) -> io::Result<bool> {
        self.volume.index.other_version(name, keep).map_or(Ok(false), |key| self.remove(key).map(|()| true))
    }

    /// Frees a block if a reader has found it damaged.
    pub fn discard(&mut self, key: BlockKey) -> io::Result<()> {
        if self.volume.index.is_damaged(key) {
            (self.observer)(Event::Damaged);
            self.remove(key)?;
        }
        Ok(())
    }

    /// Notes the uses that readers have reported.
    pub fn note_touches(&mut self) -> io::Result<()> {
        let now = unix_micros();
        for row in std::iter::from_fn(|| self.volume.touches.pop()).take(self.volume.touches.capacity()) {
            let Some(entry) = self.order.touch(row) else { continue };
            let stamped = Entry::new(entry.key, now);
            if stamped.stamped_unix_seconds.abs_diff(entry.stamped_unix_seconds) >= STAMP_EVERY_SECONDS
                && let Some(slot) = self.volume.index.get(entry.key)
            {
                *entry = stamped;
                self.volume.files.write_row(row, &Row { key: entry.key, slot, used_unix_micros: now }.encode())?;
            }
        }
        Ok(())
    }

    fn fits(&self, bytes: u64) -> bool {
        self.used_bytes() + FIXED_BYTES + bytes <= self.capacity
    }

    fn evict(&mut self) -> io::Result<bool> {
        let Some(key) = self.order.oldest().map(|entry| entry.key) else { return Ok(false) };
        (self.observer)(Event::Evicted);
        self.remove(key).map(|()| true)
    }

    fn remove(&mut self, key: BlockKey) -> io::Result<()> {
        let slot = self.volume.index.remove(key).expect("only this thread unlists blocks");
        self.order.remove(slot.row);
        self.volume.files.write_row(slot.row, &[0; ROW_BYTES])?;
        self.volume.files.punch(self.space.free(slot.extent()))?;
        if self.order.len() == 0 {
            self.order = Lru::default();
            self.volume.files.truncate_catalog(0)?;
        }
        Ok(())
    }
}
