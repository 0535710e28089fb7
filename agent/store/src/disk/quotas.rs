//! The blocks that each query has brought to one disk, oldest first.

use std::collections::{HashMap, VecDeque};

use crate::key::BlockKey;

/// Past either limit, the query that filled longest ago is forgotten, and its blocks are ordinary
/// blocks.
const MAX_QUERIES: usize = 1024;
const MAX_BLOCKS: usize = 1 << 21;

/// A block that a query has brought. It may since have been evicted, and its row reused.
#[derive(Clone, Copy)]
pub struct QueryBlock {
    pub row: u32,
    fingerprint: u32,
    bytes: u32,
}

impl QueryBlock {
    pub fn is(self, key: BlockKey) -> bool {
        key.scatter(0) as u32 == self.fingerprint
    }
}

/// The blocks of one query.
#[derive(Default)]
struct Ledger {
    blocks: VecDeque<QueryBlock>,
    bytes: u64,
    last_tick: u64,
}

/// A ledger for each query that has lately filled this disk.
#[derive(Default)]
pub struct Quotas {
    ledgers: HashMap<u64, Ledger>,
    blocks: usize,
    ticks: u64,
}

impl Quotas {
    /// Takes out the query's oldest block, if it has brought more than `allowed_bytes`.
    pub fn take_excess(&mut self, query: u64, allowed_bytes: u64) -> Option<QueryBlock> {
        let ledger = self
            .ledgers
            .get_mut(&query)
            .filter(|ledger| ledger.bytes > allowed_bytes)?;
        let oldest = ledger.blocks.pop_front()?;
        ledger.bytes -= u64::from(oldest.bytes);
        self.blocks -= 1;
        Some(oldest)
    }

    pub fn record(&mut self, query: u64, row: u32, key: BlockKey, bytes: u32) {
        self.ticks += 1;
        self.blocks += 1;
        let ledger = self.ledgers.entry(query).or_default();
        ledger.blocks.push_back(QueryBlock {
            row,
            fingerprint: key.scatter(0) as u32,
            bytes,
        });
        ledger.bytes += u64::from(bytes);
        ledger.last_tick = self.ticks;
        while (self.ledgers.len() > MAX_QUERIES || self.blocks > MAX_BLOCKS)
            && let Some(stalest) = self.take_stalest()
        {
            self.blocks -= stalest.blocks.len();
        }
    }

    fn take_stalest(&mut self) -> Option<Ledger> {
        let (&query, _) = self
            .ledgers
            .iter()
            .min_by_key(|(_, ledger)| ledger.last_tick)?;
        self.ledgers.remove(&query)
    }
}
