//! When recently evicted blocks were last used: about as many as the disk holds, in 8 bytes each.
//!
//! It is lossy on purpose. A wrong answer only gives one block a better or worse start.

const WAYS: usize = 8;
const TAG_BITS: u32 = 20;
const TAG_MASK: u64 = (1 << TAG_BITS) - 1;

/// A set-associative table of evicted blocks. Each entry is a time in milliseconds above a tag, so
/// that the smallest is the oldest, and 0 is empty.
#[derive(Default)]
pub struct Ghosts(Vec<[u64; WAYS]>);

impl Ghosts {
    /// Notes an evicted block. `blocks` is how many the disk holds, and when that has changed much,
    /// the ghosts start anew.
    pub fn remember(&mut self, hash: u64, used_unix_micros: u64, blocks: u64) {
        let sets = (blocks as usize).div_ceil(WAYS).max(1);
        if !(sets * 2 / 3..=sets * 5 / 4 + 1).contains(&self.0.len()) || self.0.is_empty() {
            // The old table is freed first, so that the two are never in memory together.
            self.0 = Vec::new();
            self.0 = vec![[0; WAYS]; sets];
        }
        if let Some(oldest) = self.set(hash).iter_mut().min() {
            *oldest = (used_unix_micros / 1000) << TAG_BITS | hash & TAG_MASK;
        }
    }

    /// Forgets a block, and says when it was last used.
    pub fn take(&mut self, hash: u64) -> Option<u64> {
        let entry = self
            .set(hash)
            .iter_mut()
            .find(|entry| **entry != 0 && **entry & TAG_MASK == hash & TAG_MASK)?;
        Some((std::mem::take(entry) >> TAG_BITS) * 1000)
    }

    fn set(&mut self, hash: u64) -> &mut [u64] {
        let number = ((hash >> 32) * self.0.len() as u64) >> 32;
        self.0.get_mut(number as usize).map_or(&mut [], |set| set)
    }
}
