//! Runs accesses through the code that orders a disk's blocks, with no disk.

use std::collections::HashMap;

use super::{Lists, Mark, Order, Touch};
use crate::{Cause, Class, Policy, Queue, key::mix};

/// A cache of blocks of one size in the normal queue, which sees one access each millisecond.
pub struct Replay {
    order: Order,
    capacity_blocks: usize,
    rows: HashMap<u64, u32>,
    /// By row.
    keys: Vec<u64>,
    accesses: u64,
}

impl Replay {
    pub fn new(policy: Policy, capacity_blocks: usize) -> Self {
        let (order, capacity_blocks) = (Order::new(Lists::default(), policy), capacity_blocks.max(1));
        Self { order, capacity_blocks, rows: HashMap::new(), keys: Vec::new(), accesses: 0 }
    }

    /// Whether the access is a hit.
    pub fn access(&mut self, key: u64) -> bool {
        self.accesses += 1;
        self.order.set_time(self.accesses * 1000);
        if let Some(&row) = self.rows.get(&key) {
            self.order.touch(Touch { row, position: 0, class: Class::Normal });
            return true;
        }
        while self.rows.len() >= self.capacity_blocks
            && let Some(row) = self.order.victim(Queue::Normal)
        {
            let evicted = self.keys[row as usize];
            self.rows.remove(&evicted);
            self.order.remove(row, mix(evicted), Cause::OwnQueue);
        }
        let row = self.order.insert(mix(key), 1, Mark::default());
        self.keys.resize(self.order.lists.span() as usize, 0);
        self.keys[row as usize] = key;
        self.rows.insert(key, row);
        false
    }
}
