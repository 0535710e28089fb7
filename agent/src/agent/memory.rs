//! Makes the page cache give way to the rest of the process.
//!
//! The process is to stay within the page cache's size, the block index and 256 MiB. Every buffer
//! has a limit, but the allocator holds more than is in use: pages of mixed sizes leave gaps, and
//! freed memory goes back late. The process is also to stay clear of its memory limit, whatever the
//! page cache's size.
//!
//! The measure is resident memory. A cgroup's own figure includes the kernel's cache of the disks,
//! which the kernel reclaims by itself.

use std::{
    convert::Infallible,
    fs,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use datacache_store::INDEX_BYTES_PER_BLOCK;

use super::Agent;

/// The rest of the 256 MiB is for growth between two checks.
const ALLOWANCE_BYTES: u64 = 160 << 20;
/// From this part of the memory limit on, the page cache shrinks gradually.
const GIVE_WAY_PERCENT: u64 = 75;
/// From this part on, it shrinks at once.
const AT_ONCE_PERCENT: u64 = 85;
const CHECK_INTERVAL: Duration = Duration::from_millis(50);

/// The sizes that the configuration in force gives.
#[derive(Default)]
pub(super) struct Limits {
    /// The configured size. The capacity in force is lower while the process is short of memory.
    pub page_cache_bytes: AtomicU64,
    pub limit_bytes: AtomicU64,
}

/// The memory of the process at one moment, in bytes.
#[derive(Clone, Copy)]
struct Facts {
    /// The page cache's configured size.
    size: u64,
    /// The page cache's capacity now.
    capacity: u64,
    /// What the page cache holds.
    used: u64,
    index: u64,
    resident: u64,
    limit: u64,
}

impl Facts {
    /// Returns how far resident memory is below what the sizes allow.
    fn spare_by_size(&self) -> i64 {
        (self.size + self.index + ALLOWANCE_BYTES) as i64 - self.resident as i64
    }

    /// Returns how far it is below the level at which the page cache gives way.
    fn spare_by_limit(&self) -> i64 {
        (self.limit / 100 * GIVE_WAY_PERCENT) as i64 - self.resident as i64
    }

    /// Closes only a part of each gap, since evicted memory takes a moment to show. Only the memory
    /// limit takes more than half of the page cache away.
    fn next_capacity(&self) -> u64 {
        let within_size = self
            .capacity
            .saturating_add_signed(self.spare_by_size() / 4)
            .clamp(self.size / 2, self.size);

        let spare = self.spare_by_limit();
        let is_urgent = self.resident > self.limit / 100 * AT_ONCE_PERCENT;
        let step = if is_urgent { spare } else { spare / 4 };
        // Taking away room that is not in use would free nothing.
        let from = if spare < 0 {
            self.used.min(self.capacity)
        } else {
            self.capacity
        };
        within_size.min(from.saturating_add_signed(step))
    }
}

/// Runs for as long as the agent does. `purge` has the allocator return its free memory.
pub async fn govern(agent: &Agent, purge: fn()) -> Infallible {
    let pages = &agent.cache.pages;
    while let Some(resident) = resident_bytes() {
        let mut facts = Facts {
            size: agent.memory.page_cache_bytes.load(Relaxed),
            capacity: pages.capacity(),
            used: pages.used(),
            index: agent.cache.blocks.blocks() * INDEX_BYTES_PER_BLOCK,
            resident,
            limit: agent.memory.limit_bytes.load(Relaxed),
        };
        if facts.spare_by_size() < 0 || facts.spare_by_limit() < 0 {
            purge();
            facts.resident = resident_bytes().unwrap_or(resident);
        }
        pages.resize(facts.next_capacity());
        tokio::time::sleep(CHECK_INTERVAL).await;
    }
    std::future::pending().await
}

/// Returns `None` where there is no /proc.
fn resident_bytes() -> Option<u64> {
    let statm = fs::read_to_string("/proc/self/statm").ok()?;
    let pages: u64 = statm.split(' ').nth(1)?.parse().ok()?;
    Some(pages * rustix::param::page_size() as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the capacity after some checks of a full page cache of 1000. All figures are in MiB.
    fn after(checks: usize, start: u64, other: u64, limit: u64) -> u64 {
        let check = |capacity, _| {
            let size = 1000 << 20;
            let resident = capacity + (other << 20);
            let limit = limit << 20;
            Facts {
                size,
                capacity,
                used: capacity,
                index: 0,
                resident,
                limit,
            }
            .next_capacity()
        };
        ((0..checks).fold(start << 20, check) + 1000) >> 20
    }

    #[test]
    fn the_page_cache_gives_way_to_other_memory_and_comes_back() {
        for (start, other, expected) in [
            (1000, 100, 1000),
            (1000, 360, 800),
            (1000, 5000, 500),
            (500, 100, 1000),
        ] {
            assert_eq!(after(100, start, other, 100_000), expected);
        }
    }

    #[test]
    fn it_gives_way_slowly_from_75_percent_of_the_limit_and_at_once_from_85() {
        assert_eq!(
            [after(1, 800, 20, 1000), after(100, 800, 20, 1000)],
            [782, 730]
        );
        assert_eq!(
            [after(1, 800, 100, 1000), after(100, 800, 900, 1000)],
            [650, 0]
        );
        assert_eq!(after(100, 0, 50, 1000), 700);
    }
}
