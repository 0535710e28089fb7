//! Maps the blocks on one disk to their slots, in about 57 bytes each.
//!
//! Invariant: a slot is listed only after its write completes. It may be reused while someone still
//! reads it; that reader fails its checksum, finds the slot unlisted, and has a miss.
//!
//! The blocks of one name form a ring. One of them, the head, is hashed by its name alone and the
//! rest by their keys, so one table finds both a block and everything under a name.

use hashbrown::HashTable;

use super::{Slot, format::GRANULE};
use crate::{
    chunked_vec::ChunkedVec,
    key::{BlockKey, NameHash, ObjectId},
};

/// The table is in parts, so that growing one holds up readers only briefly.
const PARTS: usize = 256;

const HEAD: u8 = 1;
/// A block with this flag is hidden from lookups at once, and freed when the writer gets to it.
const DAMAGED: u8 = 2;

#[derive(Clone, Copy, Default)]
struct Entry {
    key: BlockKey,
    previous: u32,
    next: u32,
    /// The address in granules, of which 40 bits are enough.
    granule: [u8; 5],
    data_bytes: u32,
    label_bytes: u16,
    flags: u8,
}

impl Entry {
    fn is_head(&self) -> bool {
        self.flags & HEAD != 0
    }

    fn hash(&self) -> u64 {
        if self.is_head() {
            self.key.object.name.bits()
        } else {
            self.key.scatter(0)
        }
    }

    fn slot(&self, row: u32) -> Slot {
        let [a, b, c, d, e] = self.granule;
        let address = u64::from_le_bytes([a, b, c, d, e, 0, 0, 0]) * GRANULE;
        Slot {
            address,
            data_bytes: self.data_bytes,
            label_bytes: self.label_bytes,
            row,
        }
    }
}

/// The blocks of one disk, by key and by name.
pub struct Index {
    /// The entries by catalog row. One with no bytes is vacant.
    entries: ChunkedVec<Entry>,
    parts: Box<[HashTable<u32>]>,
}

fn part(hash: u64) -> usize {
    (hash >> 40) as usize % PARTS
}

impl Index {
    pub fn with_capacity(blocks: usize) -> Self {
        Self {
            entries: ChunkedVec::default(),
            parts: (0..PARTS)
                .map(|_| HashTable::with_capacity(blocks / PARTS))
                .collect(),
        }
    }

    /// Finds a block, unless it is marked as damaged.
    pub fn get(&self, key: BlockKey) -> Option<Slot> {
        self.find(key)
            .filter(|&row| self.entries[row].flags & DAMAGED == 0)
            .map(|row| self.entries[row].slot(row))
    }

    /// Finds the row of a block, even if it is damaged.
    pub fn find(&self, key: BlockKey) -> Option<u32> {
        let is_match = |row: &u32| self.entries[*row].key == key;
        let head = self.head(key.object.name)?;
        if is_match(&head) {
            return Some(head);
        }
        let hash = key.scatter(0);
        self.parts[part(hash)].find(hash, is_match).copied()
    }

    pub fn row(&self, row: u32) -> Option<(BlockKey, Slot)> {
        self.entries
            .get(row)
            .filter(|entry| entry.data_bytes > 0)
            .map(|entry| (entry.key, entry.slot(row)))
    }

    /// Hides a block that failed its checksum, unless the reader only raced with its eviction.
    pub fn mark_damaged(&mut self, key: BlockKey, slot: Slot) {
        if self.row(slot.row) == Some((key, slot)) {
            self.entries[slot.row].flags |= DAMAGED;
        }
    }

    /// Lists a block, whose key must not be listed yet.
    pub fn insert(&mut self, key: BlockKey, slot: Slot) {
        let row = slot.row;
        let [granule @ .., _, _, _] = (slot.address / GRANULE).to_le_bytes();
        let mut entry = Entry {
            key,
            previous: row,
            next: row,
            granule,
            data_bytes: slot.data_bytes,
            label_bytes: slot.label_bytes,
            flags: 0,
        };
        match self.head(key.object.name) {
            None => entry.flags = HEAD,
            Some(head) => {
                // The head's version stays at the front of the ring, and others join at its back.
                let first = &self.entries[head];
                entry.previous = if first.key.object == key.object {
                    head
                } else {
                    first.previous
                };
                entry.next = self.entries[entry.previous].next;
            }
        }
        self.entries.set(row, entry);
        self.entries[entry.previous].next = row;
        self.entries[entry.next].previous = row;
        self.list(row);
    }

    pub fn remove(&mut self, row: u32) -> Option<(BlockKey, Slot)> {
        let removed = self.row(row)?;
        self.unlist(row);
        let Entry {
            previous,
            next,
            flags,
            ..
        } = std::mem::take(&mut self.entries[row]);
        if next != row {
            self.entries[previous].next = next;
            self.entries[next].previous = previous;
            if flags & HEAD != 0 {
                self.unlist(next);
                self.entries[next].flags |= HEAD;
                self.list(next);
            }
        }
        Some(removed)
    }

    /// Says whether a block of `name` is not of version `keep`. Only the ends of the ring are
    /// looked at, which can miss one when three versions were cached at once.
    pub fn holds_other(&self, name: NameHash, keep: Option<ObjectId>) -> bool {
        let is_other = |row: u32| Some(self.entries[row].key.object) != keep;
        self.head(name)
            .is_some_and(|head| is_other(head) || is_other(self.entries[head].previous))
    }

    /// Lists the blocks of every version of `name`.
    pub fn blocks_of(&self, name: NameHash) -> impl Iterator<Item = (BlockKey, Slot)> {
        let next =
            |&row: &u32| Some(self.entries[row].next).filter(|&next| !self.entries[next].is_head());
        std::iter::successors(self.head(name), next).filter_map(|row| self.row(row))
    }

    fn head(&self, name: NameHash) -> Option<u32> {
        let is_match =
            |&row: &u32| self.entries[row].is_head() && self.entries[row].key.object.name == name;
        self.parts[part(name.bits())]
            .find(name.bits(), is_match)
            .copied()
    }

    fn list(&mut self, row: u32) {
        let hash = self.entries[row].hash();
        self.parts[part(hash)].insert_unique(hash, row, |&row| self.entries[row].hash());
    }

    fn unlist(&mut self, row: u32) {
        let hash = self.entries[row].hash();
        let table = &mut self.parts[part(hash)];
        table
            .find_entry(hash, |&other| other == row)
            .expect("every entry is in the table")
            .remove();
        // Removals leave marks that in time make a table grow, though it holds no more.
        if table.capacity() > table.len() * 5 / 2 + 64 {
            table.shrink_to(table.len() * 9 / 8, |&row| self.entries[row].hash());
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::key::Label;

    #[test]
    fn an_entry_takes_48_bytes() {
        assert_eq!(size_of::<Entry>(), 48);
    }

    #[test]
    fn the_index_matches_a_plain_map() {
        let mut random = fastrand::Rng::with_seed(4);
        let mut index = Index::with_capacity(0);
        let mut model = BTreeMap::new();
        for row in 0..6000 {
            let label = Label {
                name: random.u8(..20).to_string(),
                version: random.u8(..2).to_string(),
                size: 0,
            };
            let key = ObjectId::new("", 0, &label).block(random.u32(..4));
            assert_eq!(index.get(key), model.get(&key).copied());
            if let Some(slot) = model.remove(&key) {
                assert_eq!(index.remove(slot.row), Some((key, slot)));
            } else {
                let slot = Slot {
                    address: random.u64(..1 << 38) * GRANULE,
                    data_bytes: 1 + row,
                    label_bytes: 9,
                    row,
                };
                model.insert(key, slot);
                index.insert(key, slot);
            }
            let named = model
                .iter()
                .filter(|(other, _)| other.object.name == key.object.name);
            let expected: BTreeMap<_, _> = named.map(|(&key, &slot)| (key, slot)).collect();
            assert_eq!(
                index.blocks_of(key.object.name).collect::<BTreeMap<_, _>>(),
                expected
            );
            let has_other = expected.keys().any(|other| other.object != key.object);
            assert_eq!(
                index.holds_other(key.object.name, Some(key.object)),
                has_other
            );
        }
    }
}
