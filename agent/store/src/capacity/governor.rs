//! How much of one file system the cache may take.

use std::time::Duration;

use super::{Levels, Reason};

/// How a file system is used at one moment.
#[derive(Clone, Copy, Debug)]
pub struct Usage {
    pub total_bytes: u64,
    pub available_bytes: u64,
    /// What this cache's directories take.
    pub own_bytes: u64,
    /// Whether the cache could use more.
    pub is_full: bool,
    pub now_unix_micros: u64,
}

impl Usage {
    fn used_bytes(&self) -> u64 {
        self.total_bytes.saturating_sub(self.available_bytes)
    }

    fn level(&self, percent: u8) -> u64 {
        (u128::from(self.total_bytes) * u128::from(percent) / 100) as u64
    }

    /// Returns what the cache may take: the safe level, less what others use.
    fn safe_bytes(&self, levels: Levels) -> u64 {
        self.level(levels.safe_percent)
            .saturating_sub(self.used_bytes().saturating_sub(self.own_bytes))
    }
}

/// The cache's budget on one file system. It shrinks at once, and grows only after a long calm.
#[derive(Debug)]
pub struct Governor {
    pub budget_bytes: u64,
    /// Why the budget is what it is.
    pub reason: Reason,
    low_since_unix_micros: Option<u64>,
}

impl Governor {
    pub fn new(usage: &Usage, levels: Levels, reason: Reason) -> Self {
        Self {
            budget_bytes: usage.safe_bytes(levels),
            reason,
            low_since_unix_micros: None,
        }
    }

    /// Changes the budget if the usage has passed the high level, or has long been below the low
    /// one.
    pub fn step(&mut self, usage: &Usage, levels: Levels, expand_after: Duration) {
        let safe = usage.safe_bytes(levels);
        let now = usage.now_unix_micros;
        if usage.used_bytes() < usage.level(levels.low_percent) {
            self.low_since_unix_micros.get_or_insert(now);
        } else {
            self.low_since_unix_micros = None;
        }
        // Measurements wobble while files are written and punched, which is no reason for a change.
        let is_wobble = safe.abs_diff(self.budget_bytes) <= usage.total_bytes / 400 && safe > 0;
        if is_wobble {
            return;
        }
        let is_high = usage.used_bytes() > usage.level(levels.high_percent);
        let has_long_been_low = self
            .low_since_unix_micros
            .is_some_and(|since| Duration::from_micros(now.saturating_sub(since)) >= expand_after);
        if safe < self.budget_bytes && is_high {
            *self = Self::new(usage, levels, Reason::HighUsage);
        } else if safe > self.budget_bytes && usage.is_full && has_long_been_low {
            *self = Self::new(usage, levels, Reason::LowUsage);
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

    fn usage(others: u64, own_bytes: u64, is_full: bool, minutes: u64) -> Usage {
        Usage {
            total_bytes: 1000,
            available_bytes: 1000 - others - own_bytes,
            own_bytes,
            is_full,
            now_unix_micros: minutes * 60_000_000,
        }
    }

    #[test]
    fn the_budget_shrinks_at_once_and_grows_only_after_a_long_calm_with_a_full_cache() {
        let mut governor = Governor::new(&usage(100, 600, true, 0), LEVELS, Reason::Started);
        for (step, budget) in [
            (usage(200, 700, true, 1), 700),
            (usage(250, 700, true, 2), 550),
            (usage(950, 40, true, 3), 0),
            (usage(100, 0, true, 4), 0),
            (usage(650, 0, true, 100), 0),
            (usage(100, 0, true, 130), 0),
            (usage(300, 0, true, 250), 500),
            (usage(0, 100, false, 251), 500),
            (usage(0, 100, false, 500), 500),
            (usage(0, 480, true, 501), 800),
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
