//! Keeps the process within the page cache's size plus 256 MiB.
//!
//! Every buffer has a limit, but the allocator holds more than is in use: pages of mixed sizes leave gaps, and freed
//! memory goes back late. That excess has no bound of its own, so the page cache gives way to it.

use std::{fs, sync::atomic::Ordering::Relaxed, time::Duration};

use crate::Agent;

/// How far resident memory may exceed the page cache's size. The rest of the 256 MiB is for growth between two checks.
const ALLOWANCE_BYTES: u64 = 160 << 20;
const CHECK_EVERY: Duration = Duration::from_millis(50);

/// Runs for as long as the agent does. `purge` has the allocator return its free memory.
pub async fn govern(agent: &Agent, purge: fn()) -> std::convert::Infallible {
    while let Some(mut resident) = resident_bytes() {
        let (size, pages) = (agent.page_cache_bytes.load(Relaxed), &agent.cache.pages);
        if resident > size + ALLOWANCE_BYTES {
            purge();
            resident = resident_bytes().unwrap_or(resident);
        }
        pages.resize(next_capacity(size, pages.capacity(), resident));
        tokio::time::sleep(CHECK_EVERY).await;
    }
    std::future::pending().await
}

/// `None` where there is no /proc.
fn resident_bytes() -> Option<u64> {
    let pages: u64 = fs::read_to_string("/proc/self/statm").ok()?.split(' ').nth(1)?.parse().ok()?;
    Some(pages * rustix::param::page_size() as u64)
}

/// Closes a part of the gap each time, since evicted memory takes a moment to show. Half of the size is always kept.
fn next_capacity(size: u64, capacity: u64, resident: u64) -> u64 {
    let spare = (size + ALLOWANCE_BYTES) as i64 - resident as i64;
    capacity.saturating_add_signed(spare / 4).clamp(size / 2, size)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_page_cache_gives_way_to_other_memory_and_comes_back() {
        const MIB: u64 = 1 << 20;
        let settle = |start, other| {
            (0..100).fold(start, |capacity, _| next_capacity(1000 * MIB, capacity, capacity + other * MIB))
        };
        assert_eq!(settle(1000 * MIB, 100), 1000 * MIB);
        assert_eq!(settle(1000 * MIB, 360) / MIB, 800);
        assert_eq!(settle(1000 * MIB, 5000), 500 * MIB);
        assert_eq!(settle(500 * MIB, 100), 1000 * MIB);
    }
}
