//! A map that keeps what was used last, within a number of bytes.

use std::hash::Hash;

use parking_lot::Mutex;

/// Each entry is charged this much for its key, its links and its slot in the table.
const ENTRY_BYTES: u64 = 160;

/// A map that threads share. Its capacity is 0 until it is resized.
pub struct Lru<K, V>(Mutex<State<K, V>>);

/// How full a cache is, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Usage {
    pub used: u64,
    pub capacity: u64,
}

struct State<K, V> {
    entries: ::lru::LruCache<K, (V, u64)>,
    used: u64,
    capacity: u64,
}

impl<K: Hash + Eq, V> Default for Lru<K, V> {
    fn default() -> Self {
        Self(Mutex::new(State {
            entries: ::lru::LruCache::unbounded(),
            used: 0,
            capacity: 0,
        }))
    }
}

impl<K: Hash + Eq, V> State<K, V> {
    fn trim(&mut self) {
        while self.used > self.capacity
            && let Some((_, (_, bytes))) = self.entries.pop_lru()
        {
            self.used -= bytes;
        }
    }
}

impl<K: Hash + Eq, V: Clone> Lru<K, V> {
    pub fn get(&self, key: &K) -> Option<V> {
        self.0
            .lock()
            .entries
            .get(key)
            .map(|(value, _)| value.clone())
    }

    /// Stores a value of this size, and says whether it was kept. One that is larger than the whole
    /// map is not.
    pub fn put(&self, key: K, value: V, bytes: usize) -> bool {
        let bytes = bytes as u64 + ENTRY_BYTES;
        let mut state = self.0.lock();
        if bytes > state.capacity {
            return false;
        }
        let replaced = state
            .entries
            .put(key, (value, bytes))
            .map_or(0, |(_, bytes)| bytes);
        state.used = state.used + bytes - replaced;
        state.trim();
        true
    }

    pub fn resize(&self, capacity: u64) {
        let mut state = self.0.lock();
        state.capacity = capacity;
        state.trim();
    }

    pub fn clear(&self) {
        let mut state = self.0.lock();
        state.entries.clear();
        state.used = 0;
    }

    pub fn usage(&self) -> Usage {
        let state = self.0.lock();
        Usage {
            used: state.used,
            capacity: state.capacity,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_was_used_longest_ago_goes_first() {
        let lru = Lru::default();
        let value_bytes = 1000 - ENTRY_BYTES as usize;
        lru.resize(3000);
        for key in [1, 2, 3, 3] {
            assert!(lru.put(key, (), value_bytes));
        }
        assert!(!lru.put(9, (), 3000));
        lru.get(&1);
        lru.put(4, (), value_bytes);
        let are_kept = [1, 2, 3, 4].map(|key| lru.get(&key).is_some());
        assert_eq!(are_kept, [true, false, true, true]);
        assert_eq!(lru.usage().used, 3000);
        assert_eq!(lru.usage().capacity, 3000);

        lru.resize(1500);
        assert_eq!(lru.get(&4), Some(()));
        assert_eq!(lru.usage().used, 1000);
    }
}
