//! What the misses would be at other capacities.
//!
//! One block in 2ⁿ is followed, chosen by its hash, through four caches that are smaller by the
//! same factor and run the real policy. Their misses are set against all reads and not the sampled
//! ones, which a few very hot blocks would skew. These are Waldspurger and others' miniature
//! simulations, with their correction from SHARDS.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use super::{Access, Replay};
use crate::{key::mix, rules::Policy};

/// The capacities, in halves of the real one.
const HALVES: [u64; 4] = [1, 2, 4, 8];
/// The miniature of the real cache holds between half of this many whole blocks and all of them.
const MINIATURE_BLOCKS: u64 = 2048;
/// With small objects a miniature holds more blocks. Past this many in the largest, fewer are
/// sampled.
const MAX_BLOCKS: usize = 1 << 15;
/// Older reads count half as much after each of these.
const HALF_LIFE_MICROS: u64 = 12 * 3600 * 1_000_000;

/// Estimates the bytes that would miss at half, once, twice and four times the capacity.
pub struct Estimator {
    /// One block in two to this power is sampled.
    shift: AtomicU32,
    read_bytes: AtomicU64,
    state: Mutex<State>,
}

struct State {
    caches: [Replay; 4],
    missed_bytes: [u64; 4],
    policy: Policy,
    capacity_bytes: u64,
    halved_at_unix_micros: u64,
}

impl State {
    fn new(policy: Policy, capacity_bytes: u64, shift: u32) -> Self {
        let caches =
            HALVES.map(|halves| Replay::new(policy, miniature(capacity_bytes, halves, shift)));
        Self {
            caches,
            missed_bytes: [0; 4],
            policy,
            capacity_bytes,
            halved_at_unix_micros: 0,
        }
    }
}

fn miniature(capacity_bytes: u64, halves: u64, shift: u32) -> u64 {
    capacity_bytes.saturating_mul(halves) >> (shift + 1)
}

impl Default for Estimator {
    fn default() -> Self {
        Self {
            shift: 0.into(),
            read_bytes: 0.into(),
            state: State::new(Policy::Adaptive, 0, 0).into(),
        }
    }
}

impl Estimator {
    /// Takes up the real cache's settings. The estimate starts anew if the capacity has more than
    /// halved or doubled.
    pub fn follow(&self, policy: Policy, capacity_bytes: u64, block_bytes: u32) {
        let mut state = self.state.lock();
        if (state.capacity_bytes / 2..=state.capacity_bytes * 2).contains(&capacity_bytes) {
            state.policy = policy;
            state.capacity_bytes = capacity_bytes;
            let shift = self.shift.load(Relaxed);
            for (cache, halves) in state.caches.iter_mut().zip(HALVES) {
                cache.change(policy, miniature(capacity_bytes, halves, shift));
            }
        } else {
            let shift = (capacity_bytes / u64::from(block_bytes))
                .div_ceil(MINIATURE_BLOCKS)
                .next_power_of_two()
                .ilog2();
            self.restart(&mut state, policy, capacity_bytes, shift);
        }
    }

    /// Counts a read that is a hit at any capacity.
    pub fn note_hit(&self, bytes: u32) {
        self.read_bytes.fetch_add(bytes.into(), Relaxed);
    }

    /// Counts a read of a block. `access` is called only if the block is sampled.
    pub fn note(&self, key: u64, bytes: u32, access: impl FnOnce() -> Access) {
        self.read_bytes.fetch_add(bytes.into(), Relaxed);
        let shift = self.shift.load(Relaxed);
        if mix(!key).leading_zeros() < shift {
            return;
        }
        let access = access();
        let state = &mut *self.state.lock();
        for (cache, missed) in state.caches.iter_mut().zip(&mut state.missed_bytes) {
            if !cache.is_hit(access) {
                *missed += u64::from(access.bytes) << shift;
            }
        }
        if state.caches[3].blocks() > MAX_BLOCKS {
            self.restart(state, state.policy, state.capacity_bytes, shift + 1);
        } else if state.halved_at_unix_micros == 0 {
            state.halved_at_unix_micros = access.unix_micros;
        } else if access.unix_micros > state.halved_at_unix_micros + HALF_LIFE_MICROS {
            state.halved_at_unix_micros = access.unix_micros;
            state.missed_bytes = state.missed_bytes.map(|bytes| bytes / 2);
            self.read_bytes
                .fetch_sub(self.read_bytes.load(Relaxed) / 2, Relaxed);
        }
    }

    /// Returns the bytes read, and those that would have missed at half, once, twice and four times
    /// the capacity.
    pub fn bytes(&self) -> (u64, [u64; 4]) {
        // The lock keeps a restart or a halving from coming between the two figures.
        let state = self.state.lock();
        let read = self.read_bytes.load(Relaxed);
        (read, state.missed_bytes.map(|missed| missed.min(read)))
    }

    fn restart(&self, state: &mut State, policy: Policy, capacity_bytes: u64, shift: u32) {
        *state = State::new(policy, capacity_bytes, shift);
        self.shift.store(shift, Relaxed);
        self.read_bytes.store(0, Relaxed);
    }
}
