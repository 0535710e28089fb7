//! Runs accesses through the code that orders a disk's blocks, with no disk.

use hashbrown::HashTable;

use super::{Lists, Mark, Order, Touch};
use crate::{
    key::mix,
    rules::{Cause, Class, Policy, Queue},
};

/// One read of a block.
#[derive(Clone, Copy)]
pub struct Access {
    pub key: u64,
    pub block_bytes: u32,
    /// The part of the block that was read.
    pub offset: u32,
    pub bytes: u32,
    pub unix_micros: u64,
}

impl Access {
    /// Makes the access with this number in a trace. It reads a block of one byte, a millisecond
    /// after the last.
    pub fn traced(number: usize, key: u64) -> Self {
        Self {
            key,
            block_bytes: 1,
            offset: 0,
            bytes: 1,
            unix_micros: (number as u64 + 1) * 1000,
        }
    }
}

/// A cache whose blocks are all in the normal queue.
pub struct Replay {
    order: Order,
    capacity_bytes: u64,
    /// The rows, found by the hashes of their keys.
    rows: HashTable<u32>,
    /// The key of the block in each row.
    keys: Vec<u64>,
}

impl Replay {
    pub fn new(policy: Policy, capacity_bytes: u64) -> Self {
        Self {
            order: Order::new(Lists::default(), policy),
            capacity_bytes,
            ..Self::fixed(policy)
        }
    }

    /// Makes a cache without room, whose policy does not adapt.
    pub(super) fn fixed(policy: Policy) -> Self {
        Self {
            order: Order::fixed(Lists::default(), policy),
            capacity_bytes: 0,
            rows: HashTable::new(),
            keys: Vec::new(),
        }
    }

    pub fn change(&mut self, policy: Policy, capacity_bytes: u64) {
        self.order.policy = policy;
        self.capacity_bytes = capacity_bytes;
    }

    pub fn blocks(&self) -> usize {
        self.rows.len()
    }

    /// Runs one access, and says whether it was a hit. A miss brings the block in.
    pub fn is_hit(&mut self, access: Access) -> bool {
        let Access {
            key, block_bytes, ..
        } = access;
        let position = super::position(access.offset, block_bytes);
        self.order.set_time(access.unix_micros);
        let hash = mix(key);
        if let Some(&row) = self.rows.find(hash, |&row| self.keys[row as usize] == key) {
            self.order.touch(Touch {
                row,
                hash,
                position,
                class: Class::Normal,
            });
            return true;
        }
        while self.order.bytes()[Queue::Normal as usize] + u64::from(block_bytes)
            > self.capacity_bytes
        {
            let Some(row) = self.order.victim(Queue::Normal) else {
                return false;
            };
            let evicted = mix(self.keys[row as usize]);
            if let Ok(entry) = self.rows.find_entry(evicted, |&other| other == row) {
                entry.remove();
            }
            self.order.remove(row, evicted, Cause::OwnQueue);
        }
        let mark = Mark {
            position,
            ..Mark::default()
        };
        let row = self.order.insert(hash, block_bytes.max(1), mark, false);
        self.keys.resize(self.order.lists.span() as usize, 0);
        self.keys[row as usize] = key;
        self.rows
            .insert_unique(hash, row, |&row| mix(self.keys[row as usize]));
        false
    }
}
