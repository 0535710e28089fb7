//! A map that keeps what was used last, within a number of bytes.

use std::hash::Hash;

use parking_lot::Mutex;

/// For the key, the links and the table's slot.
const ENTRY_BYTES: u64 = 160;

pub struct Lru<K, V>(Mutex<State<K, V>>);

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

    /// Whether it was kept.
    pub fn put(&self, key: K, value: V, bytes: usize) -> bool {
        let (mut state, bytes) = (self.0.lock(), bytes as u64 + ENTRY_BYTES);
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

    /// The bytes in use, and the capacity.
    pub fn usage(&self) -> (u64, u64) {
        let state = self.0.lock();
        (state.used, state.capacity)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_was_used_longest_ago_goes_first() {
        let (lru, each) = (Lru::default(), 1000 - ENTRY_BYTES as usize);
        lru.resize(3000);
        assert!([1, 2, 3, 3].iter().all(|&key| lru.put(key, (), each)) && !lru.put(9, (), 3000));
        lru.get(&1);
        lru.put(4, (), each);
        assert_eq!(
            ([1, 2, 3, 4].map(|key| lru.get(&key).is_some()), lru.usage()),
            ([true, false, true, true], (3000, 3000))
        );
        lru.resize(1500);
        assert_eq!((lru.get(&4), lru.usage().0), (Some(()), 1000));
    }
}
