//! Which partitions a list of patterns selects.

use std::{
    collections::HashSet,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use percent_encoding::percent_decode_str;
use wildmatch::WildMatch;

/// Tables have a few partition keys. Directories that only look like more are not remembered.
const MAX_KEYS: usize = 256;

/// The patterns that select partitions, and a record of what they were tried on. Clones share that
/// record.
#[derive(Clone)]
pub struct Partitions {
    patterns: Arc<[Pattern]>,
    seen: Arc<Mutex<Seen>>,
}

/// One or more of `KEY=VALUE`, joined by slashes, with `*` and `?`. It selects a partition that has
/// a match for each of them.
struct Pattern {
    text: String,
    parts: Vec<WildMatch>,
}

#[derive(Default)]
struct Seen {
    /// The indexes of the patterns that have selected a partition.
    matched: HashSet<usize>,
    /// The partition keys, in lower case.
    keys: HashSet<String>,
}

impl Pattern {
    fn new(text: &str) -> Self {
        let parts = text.split('/').filter(|part| !part.is_empty());
        Self {
            text: text.into(),
            parts: parts.map(WildMatch::new).collect(),
        }
    }

    fn matches(&self, values: &[String]) -> bool {
        self.parts
            .iter()
            .all(|part| values.iter().any(|value| part.matches(value)))
    }
}

impl Partitions {
    pub fn new(patterns: &[String]) -> Self {
        Self {
            patterns: patterns.iter().map(|text| Pattern::new(text)).collect(),
            seen: Arc::default(),
        }
    }

    /// Says whether a directory such as `dt=2026-12-21/at=10%3A00` is selected.
    pub fn select_path(&self, path: &str) -> bool {
        let values: Vec<String> = path
            .split('/')
            .map(|part| percent_decode_str(part).decode_utf8_lossy().into())
            .collect();
        self.select(&values)
    }

    /// Says whether a partition is selected. Each of `values` is `KEY=VALUE`.
    pub fn select(&self, values: &[String]) -> bool {
        let mut seen = self.seen();
        let room = MAX_KEYS.saturating_sub(seen.keys.len());
        let pairs = values.iter().filter_map(|value| value.split_once('='));
        for (key, _) in pairs.take(room) {
            seen.keys.insert(key.to_lowercase());
        }
        let mut is_selected = self.patterns.is_empty();
        for (index, pattern) in self.patterns.iter().enumerate() {
            if pattern.matches(values) {
                seen.matched.insert(index);
                is_selected = true;
            }
        }
        is_selected
    }

    /// Returns the first pattern that has selected nothing.
    pub fn unmatched(&self) -> Option<String> {
        let seen = self.seen();
        let index = (0..self.patterns.len()).find(|index| !seen.matched.contains(index))?;
        Some(self.patterns[index].text.clone())
    }

    pub fn has_key(&self, name: &str) -> bool {
        self.seen().keys.contains(&name.to_lowercase())
    }

    fn seen(&self) -> MutexGuard<'_, Seen> {
        self.seen.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_needs_a_match_for_each_of_its_parts_at_any_depth() {
        let partitions = Partitions::new(&[
            "dt=2026-12-*/at=1?:00".into(),
            "region=eu".into(),
            "dt=1999".into(),
        ]);
        for (path, expected) in [
            ("dt=2026-12-01/at=10%3A00", true),
            ("dt=2026-12-01/at=09%3A00", false),
            ("dt=2020/region=eu", true),
            ("region=europe", false),
            ("", false),
        ] {
            assert_eq!(partitions.select_path(path), expected, "{path}");
        }
        assert_eq!(partitions.unmatched().as_deref(), Some("dt=1999"));
        assert!(partitions.has_key("DT"));
    }
}
