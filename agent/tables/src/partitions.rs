//! Which partitions a list of patterns selects.

use std::{
    collections::HashSet,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use percent_encoding::percent_decode_str;
use wildmatch::WildMatch;

/// Tables have a few partition keys. Directories that only look like more are not remembered.
const MAX_KEYS: usize = 256;

/// A pattern is one or more of `KEY=VALUE`, joined by slashes, with `*` and `?`. It selects a partition that has a match
/// for each of them. Clones share what has been seen.
#[derive(Clone)]
pub struct Partitions {
    patterns: Arc<[(String, Vec<WildMatch>)]>,
    seen: Arc<Mutex<Seen>>,
}

#[derive(Default)]
struct Seen {
    matched: HashSet<usize>,
    keys: HashSet<String>,
}

impl Partitions {
    pub fn new(patterns: &[String]) -> Self {
        let parts = |text: &str| {
            text.split('/')
                .filter(|part| !part.is_empty())
                .map(WildMatch::new)
                .collect()
        };
        Self {
            patterns: patterns
                .iter()
                .map(|text| (text.clone(), parts(text)))
                .collect(),
            seen: Arc::default(),
        }
    }

    /// For directories such as `dt=2026-12-21/at=10%3A00`.
    pub fn select_path(&self, path: &str) -> bool {
        self.select(
            &path
                .split('/')
                .map(|part| percent_decode_str(part).decode_utf8_lossy().into())
                .collect::<Vec<_>>(),
        )
    }

    /// Each of `values` is `KEY=VALUE`.
    pub fn select(&self, values: &[String]) -> bool {
        let mut seen = self.seen();
        let room = MAX_KEYS.saturating_sub(seen.keys.len());
        seen.keys.extend(
            values
                .iter()
                .filter_map(|value| Some(value.split_once('=')?.0.to_lowercase()))
                .take(room),
        );
        let matches = |parts: &[WildMatch]| {
            parts
                .iter()
                .all(|part| values.iter().any(|value| part.matches(value)))
        };
        let matched: Vec<_> = (0..self.patterns.len())
            .filter(|&at| matches(&self.patterns[at].1))
            .collect();
        seen.matched.extend(&matched);
        self.patterns.is_empty() || !matched.is_empty()
    }

    /// A pattern that has selected nothing.
    pub fn unmatched(&self) -> Option<String> {
        let seen = self.seen();
        (0..self.patterns.len())
            .find(|at| !seen.matched.contains(at))
            .map(|at| self.patterns[at].0.clone())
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
        assert_eq!(
            (partitions.unmatched().as_deref(), partitions.has_key("DT")),
            (Some("dt=1999"), true)
        );
    }
}
