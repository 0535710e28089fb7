//! How much a warm-up can put on this node, and still find there at its end.

use datacache_crds::{BlockCache, EvictionPolicy};
use datacache_store::Queue::{self, Disposable, Index, Normal, Ttl};

/// For the catalog, and for disks that do not fill evenly.
const MARGIN_PERCENT: u64 = 3;

/// `held` is by queue.
pub fn on_disks(spec: &BlockCache, capacity: u64, held: [u64; 4], has_ttl: bool) -> u64 {
    let part = |percent: u8| capacity / 100 * u64::from(percent);
    let kept =
        |queue: Queue| held[queue as usize].min(part(spec.queues.percents()[queue as usize]));
    let others = kept(Index) + kept(Disposable);
    let room = if has_ttl {
        (capacity.saturating_sub(others + kept(Normal)))
            .min(part(90))
            .saturating_sub(held[Ttl as usize])
    } else {
        let level = if spec.evict_ahead.enabled {
            spec.evict_ahead.stop_percent
        } else {
            100
        };
        let queue = part(level).saturating_sub(others + held[Ttl as usize]);
        // The policies keep a part of the queue for blocks on probation.
        let probation = match spec.eviction_policy {
            EvictionPolicy::Adaptive => queue / 10,
            EvictionPolicy::Slru | EvictionPolicy::Lru => 0,
        };
        queue - probation.min(held[Normal as usize])
    };
    room.saturating_sub(capacity / 100 * MARGIN_PERCENT)
}

/// The allocator rounds a page up, by a quarter at most.
pub fn in_memory(capacity: u64) -> u64 {
    capacity / 4 * 3
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_warm_up_may_displace_normal_data_and_nothing_that_a_ttl_or_a_share_protects() {
        for (held, has_ttl, expected) in [
            ([0, 0, 0, 0], false, 820),
            ([0, 850, 0, 0], false, 735),
            ([300, 0, 20, 500], false, 450),
            ([0, 0, 0, 0], true, 870),
            ([100, 750, 0, 0], true, 470),
        ] {
            assert_eq!(
                on_disks(&BlockCache::default(), 1000, held, has_ttl),
                expected,
                "{held:?}"
            );
        }
    }
}
