//! How much of one file system the cache may take.

use std::time::Duration;

use super::{Levels, Reason};

/// A file system at one moment.
#[derive(Clone, Copy, Debug)]
pub struct Facts {
    pub total_bytes: u64,
    pub available_bytes: u64,
    /// What this cache's directories take.
    pub own_bytes: u64,
    /// Whether the cache could use more.
    pub is_full: bool,
    pub now_unix_micros: u64,
}

impl Facts {
    fn used_bytes(&self) -> u64 {
        self.total_bytes.saturating_sub(self.available_bytes)
    }

    fn level(&self, percent: u8) -> u64 {
        (u128::from(self.total_bytes) * u128::from(percent) / 100) as u64
    }

    /// The safe level, less what others use.
    fn safe_bytes(&self, levels: Levels) -> u64 {
        self.level(levels.safe_percent)
            .saturating_sub(self.used_bytes().saturating_sub(self.own_bytes))
    }
}

#[derive(Debug)]
pub struct Governor {
    pub budget_bytes: u64,
    /// Why the budget is what it is.
    pub reason: Reason,
    low_since_unix_micros: Option<u64>,
}

impl Governor {
    pub fn new(facts: &Facts, levels: Levels, reason: Reason) -> Self {
        Self {
            budget_bytes: facts.safe_bytes(levels),
            reason,
            low_since_unix_micros: None,
        }
    }

    pub fn step(&mut self, facts: &Facts, levels: Levels, expand_after: Duration) {
        let (safe, now) = (facts.safe_bytes(levels), facts.now_unix_micros);
        // Measurements wobble while files are written and punched, which is no reason for a change.
        let differs = safe.abs_diff(self.budget_bytes) > facts.total_bytes / 400 || safe == 0;
        let is_low = facts.used_bytes() < facts.level(levels.low_percent);
        self.low_since_unix_micros = is_low.then(|| self.low_since_unix_micros.unwrap_or(now));
        let has_waited = |since| Duration::from_micros(now.saturating_sub(since)) >= expand_after;
        if differs
            && safe < self.budget_bytes
            && facts.used_bytes() > facts.level(levels.high_percent)
        {
            *self = Self::new(facts, levels, Reason::HighUsage);
        } else if differs
            && safe > self.budget_bytes
            && facts.is_full
            && self.low_since_unix_micros.is_some_and(has_waited)
        {
            *self = Self::new(facts, levels, Reason::LowUsage);
        }
    }
}

/// Shares a budget among paths in proportion to their sizes, none above its size.
pub fn share(budget_bytes: u64, size: u64, all_sizes: &[u64]) -> u64 {
    let total: u128 = all_sizes.iter().map(|&size| u128::from(size)).sum();
    (u128::from(budget_bytes) * u128::from(size) / total.max(1)).min(size.into()) as u64
}

#[cfg(test)]
mod tests {
    use super::*;

    const LEVELS: Levels = Levels {
        high_percent: 90,
        safe_percent: 80,
        low_percent: 60,
    };

    fn facts(others: u64, own_bytes: u64, is_full: bool, minutes: u64) -> Facts {
        let (available_bytes, now_unix_micros) = (1000 - others - own_bytes, minutes * 60_000_000);
        Facts {
            total_bytes: 1000,
            available_bytes,
            own_bytes,
            is_full,
            now_unix_micros,
        }
    }

    #[test]
    fn the_budget_shrinks_at_once_and_grows_only_after_a_long_calm_with_a_full_cache() {
        let mut governor = Governor::new(&facts(100, 600, true, 0), LEVELS, Reason::Started);
        for (step, budget) in [
            (facts(200, 700, true, 1), 700),
            (facts(250, 700, true, 2), 550),
            (facts(950, 40, true, 3), 0),
            (facts(100, 0, true, 4), 0),
            (facts(650, 0, true, 100), 0),
            (facts(100, 0, true, 130), 0),
            (facts(300, 0, true, 250), 500),
            (facts(0, 100, false, 251), 500),
            (facts(0, 100, false, 500), 500),
            (facts(0, 480, true, 501), 800),
        ] {
            governor.step(&step, LEVELS, Duration::from_hours(2));
            assert_eq!(governor.budget_bytes, budget, "{step:?}");
        }
    }

    #[test]
    fn paths_share_by_size_and_stay_within_it() {
        assert_eq!(
            [100, 300].map(|size| share(200, size, &[100, 300])),
            [50, 150]
        );
        assert_eq!(
            [100, 300].map(|size| share(900, size, &[100, 300])),
            [100, 300]
        );
    }
}
