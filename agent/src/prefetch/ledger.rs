//! Which blocks were prefetched and are still unread, and how much more each client may have
//! prefetched.
//!
//! Invariant: a prefetched byte costs a byte of credit, which comes back when its block is read.
//! Otherwise credit grows only with the bytes that a client needed from the origin. So after the
//! first credit and the overdraft, bad guesses waste at most a fifth of the traffic.

use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};

use datacache_store::BlockKey;

use crate::admission::Account;

const FIRST_CREDIT_BYTES: i64 = 8 << 20;
/// A scan needs this much on its way before any of it has been read.
const OVERDRAFT_BYTES: i64 = 48 << 20;
const MAX_CREDIT_BYTES: i64 = 256 << 20;
/// This many missed bytes earn a byte of credit.
const MISSED_PER_CREDIT: u64 = 8;
/// So do this many prefetched bytes that were then read.
const USED_PER_CREDIT: u64 = 4;
/// A mark that another displaces counts as never read.
const SLOTS: usize = 1 << 15;

/// How likely a guess is to be right.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Odds {
    Fair,
    /// It goes on with a scan that is under way, and may overdraw the credit.
    Good,
}

/// The marks on prefetched blocks, and each client's credit. It takes no lock, because every hit
/// looks at it.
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
    pub fn credit(&self, account: Account, odds: Odds) -> u64 {
        let balance = self.credit[usize::from(account)].load(Relaxed);
        let overdraft = match odds {
            Odds::Fair => 0,
            Odds::Good => OVERDRAFT_BYTES,
        };
        (balance + overdraft).max(0) as u64
    }

    pub fn note_missed(&self, account: Account, bytes: u64) {
        self.add(account, (bytes / MISSED_PER_CREDIT) as i64);
    }

    /// Notes that a block has been read, and says whether it was marked.
    pub fn note_used(&self, key: BlockKey, bytes: u64) -> bool {
        self.unmark(key, bytes + bytes / USED_PER_CREDIT)
    }

    /// Marks a block as prefetched, and charges `account` for it.
    pub fn mark(&self, key: BlockKey, account: Account, bytes: u64) {
        let (slot, tag) = self.slot(key);
        slot.store(tag << Account::BITS | u64::from(account), Relaxed);
        self.add(account, -(bytes as i64));
    }

    pub fn is_marked(&self, key: BlockKey) -> bool {
        let (slot, tag) = self.slot(key);
        slot.load(Relaxed) >> Account::BITS == tag
    }

    /// Removes a block's mark, refunds `bytes` to whoever paid for it, and says whether it had one.
    pub fn unmark(&self, key: BlockKey, bytes: u64) -> bool {
        let (slot, tag) = self.slot(key);
        let clear_if_ours = |mark: u64| (mark >> Account::BITS == tag).then_some(0);
        let Ok(mark) = slot.fetch_update(Relaxed, Relaxed, clear_if_ours) else {
            return false;
        };
        self.add(mark as Account, bytes as i64);
        true
    }

    fn add(&self, account: Account, bytes: i64) {
        let add = |credit: i64| Some((credit + bytes).min(MAX_CREDIT_BYTES));
        let _ = self.credit[usize::from(account)].fetch_update(Relaxed, Relaxed, add);
    }

    /// Returns a block's slot, and the tag that stands for the block there. No tag is 0.
    fn slot(&self, key: BlockKey) -> (&AtomicU64, u64) {
        let hash = key.scatter(0);
        (
            &self.marks[hash as usize % SLOTS],
            hash >> Account::BITS | 1,
        )
    }
}
