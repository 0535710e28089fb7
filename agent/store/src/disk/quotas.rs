//! The blocks that each query has brought to one disk, oldest first.

use std::collections::{HashMap, VecDeque};

use crate::BlockKey;

/// Past either limit, the query that filled longest ago is forgotten, and its blocks are ordinary
/// blocks.
const MAX_QUERIES: usize = 1024;
const MAX_FILLS: usize = 1 << 21;

/// A block that may since have been evicted.
#[derive(Clone, Copy)]
pub struct Filled {
    pub row: u32,
    fingerprint: u32,
    bytes: u32,
}

impl Filled {
    pub fn is(self, key: BlockKey) -> bool {
        key.scatter(0) as u32 == self.fingerprint
    }
}

#[derive(Default)]
struct Ledger {
    fills: VecDeque<Filled>,
    bytes: u64,
    last_turn: u64,
}

#[derive(Default)]
pub struct Quotas {
    ledgers: HashMap<u64, Ledger>,
    fills: usize,
    turns: u64,
}

impl Quotas {
    /// The query's oldest block, if it has brought more than `allowed_bytes`.
    pub fn take_excess(&mut self, query: u64, allowed_bytes: u64) -> Option<Filled> {
        let ledger = self
            .ledgers
            .get_mut(&query)
            .filter(|ledger| ledger.bytes > allowed_bytes)?;
        let oldest = ledger.fills.pop_front()?;
        (ledger.bytes, self.fills) = (ledger.bytes - u64::from(oldest.bytes), self.fills - 1);
        Some(oldest)
    }

    pub fn record(&mut self, query: u64, row: u32, key: BlockKey, bytes: u32) {
        (self.turns, self.fills) = (self.turns + 1, self.fills + 1);
        let ledger = self.ledgers.entry(query).or_default();
        ledger.fills.push_back(Filled {
            row,
            fingerprint: key.scatter(0) as u32,
            bytes,
        });
        (ledger.bytes, ledger.last_turn) = (ledger.bytes + u64::from(bytes), self.turns);
        while (self.ledgers.len() > MAX_QUERIES || self.fills > MAX_FILLS)
            && let Some((&stalest, _)) = self
                .ledgers
                .iter()
                .min_by_key(|(_, ledger)| ledger.last_turn)
        {
            self.fills -= self
                .ledgers
                .remove(&stalest)
                .map_or(0, |ledger| ledger.fills.len());
        }
    }
}
