//! Maps the blocks on one disk to their slots.
//!
//! Invariant: a slot is listed only after its write completes. It may be reused while someone still reads it; that
//! reader fails its checksum, finds the slot unlisted, and has a miss.

use std::{collections::BTreeMap, ops::RangeInclusive};

use parking_lot::RwLock;

use super::Slot;
use crate::{BlockKey, NameHash, ObjectId};

const SHARDS: usize = 64;

#[derive(Default)]
#[repr(align(128))]
struct Shard(RwLock<BTreeMap<BlockKey, Listed>>);

struct Listed {
    slot: Slot,
    /// Hidden from lookups at once, and freed when the writer gets to it.
    damaged: bool,
}

/// Sharded by name, so that the blocks of all versions of an object are neighbours.
pub struct Index(Box<[Shard]>);

fn blocks_of(name: NameHash) -> RangeInclusive<BlockKey> {
    ObjectId { name, version: [0; 16] }.block(0)..=ObjectId { name, version: [u8::MAX; 16] }.block(u32::MAX)
}

impl Default for Index {
    fn default() -> Self {
        Self((0..SHARDS).map(|_| Shard::default()).collect())
    }
}

impl Index {
    pub fn get(&self, key: BlockKey) -> Option<Slot> {
        self.shard(key.object.name).read().get(&key).filter(|listed| !listed.damaged).map(|listed| listed.slot)
    }

    /// Hides a block that failed its checksum, unless the reader only raced with its eviction.
    pub fn mark_damaged(&self, key: BlockKey, slot: Slot) {
        if let Some(listed) = self.shard(key.object.name).write().get_mut(&key) {
            listed.damaged |= listed.slot == slot;
        }
    }

    pub fn is_damaged(&self, key: BlockKey) -> bool {
        self.shard(key.object.name).read().get(&key).is_some_and(|listed| listed.damaged)
    }

    pub fn insert(&self, key: BlockKey, slot: Slot) {
        self.shard(key.object.name).write().insert(key, Listed { slot, damaged: false });
    }

    pub fn remove(&self, key: BlockKey) -> Option<Slot> {
        self.shard(key.object.name).write().remove(&key).map(|listed| listed.slot)
    }

    pub fn holds(&self, name: NameHash) -> bool {
        self.holds_other(name, None)
    }

    pub fn holds_other(&self, name: NameHash, keep: Option<ObjectId>) -> bool {
        self.other_version(name, keep).is_some()
    }

    /// Some block of `name` that is not of version `keep`. Versions sort together, so one is at an end if any is.
    pub fn other_version(&self, name: NameHash, keep: Option<ObjectId>) -> Option<BlockKey> {
        let shard = self.shard(name).read();
        let mut keys = shard.range(blocks_of(name)).map(|(&key, _)| key);
        [keys.next(), keys.next_back()].into_iter().flatten().find(|key| Some(key.object) != keep)
    }

    fn shard(&self, name: NameHash) -> &RwLock<BTreeMap<BlockKey, Listed>> {
        &self.0[usize::from(name.0[0]) % SHARDS].0
    }
}
