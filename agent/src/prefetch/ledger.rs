//! Which blocks were prefetched and are still unread, and how much more each client may have prefetched.
//!
//! Invariant: a prefetched byte costs a byte of credit, which comes back when its block is read. Otherwise credit grows
//! only with the bytes that a client needed from the origin. So bad guesses waste a bounded share of the traffic.

use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};

use datacache_store::BlockKey;

const FIRST_CREDIT_BYTES: i64 = 16 << 20;
const MAX_CREDIT_BYTES: i64 = 256 << 20;
const NEEDED_PER_CREDIT: u64 = 8;
/// A mark that another displaces counts as never read.
const SLOTS: usize = 1 << 15;

/// Stands for a client. Two may share one.
pub type Account = u8;

/// It takes no lock, because every hit looks at it.
pub struct Ledger {
    /// Each is a block's hash with an account in its lowest byte, or 0.
    marks: Box<[AtomicU64]>,
    credit: [AtomicI64; 1 << Account::BITS],
}

impl Default for Ledger {
    fn default() -> Self {
        Self {
            marks: (0..SLOTS).map(|_| 0.into()).collect(),
            credit: std::array::from_fn(|_| FIRST_CREDIT_BYTES.into()),
        }
    }
}

impl Ledger {
    pub fn credit(&self, account: Account) -> u64 {
        self.credit[usize::from(account)].load(Relaxed).max(0) as u64
    }

    pub fn note_needed(&self, account: Account, bytes: u64) {
        self.add(account, (bytes / NEEDED_PER_CREDIT) as i64);
    }

    pub fn mark(&self, key: BlockKey, account: Account, bytes: u64) {
        let (slot, tag) = self.slot(key);
        slot.store(tag << Account::BITS | u64::from(account), Relaxed);
        self.add(account, -(bytes as i64));
    }

    pub fn is_marked(&self, key: BlockKey) -> bool {
        let (slot, tag) = self.slot(key);
        slot.load(Relaxed) >> Account::BITS == tag
    }

    /// Removes a block's mark and refunds `bytes`. Returns whose it was, if there was one.
    pub fn unmark(&self, key: BlockKey, bytes: u64) -> Option<Account> {
        let (slot, tag) = self.slot(key);
        let mark = slot.fetch_update(Relaxed, Relaxed, |mark| (mark >> Account::BITS == tag).then_some(0)).ok()?;
        self.add(mark as Account, bytes as i64);
        Some(mark as Account)
    }

    fn add(&self, account: Account, bytes: i64) {
        let add = |credit: i64| Some((credit + bytes).min(MAX_CREDIT_BYTES));
        let _ = self.credit[usize::from(account)].fetch_update(Relaxed, Relaxed, add);
    }

    fn slot(&self, key: BlockKey) -> (&AtomicU64, u64) {
        let hash = key.scatter(0);
        (&self.marks[hash as usize % SLOTS], hash >> Account::BITS | 1)
    }
}
