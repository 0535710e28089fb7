//! What the agent does by the clock.

use std::{convert::Infallible, time::Duration};

use crate::Agent;

const TICK: Duration = Duration::from_secs(1);
const TICKS_BETWEEN_SAVES: u32 = 60;

pub async fn run(agent: &Agent) -> Infallible {
    loop {
        for _ in 0..TICKS_BETWEEN_SAVES {
            let settings = agent.settings.load_full();
            // A full cache holds what eviction ahead leaves.
            let ahead = settings.cache.spec.block_cache.evict_ahead;
            let percent = if ahead.enabled && agent.cache.blocks.is_usable() {
                ahead.stop_percent.midpoint(ahead.start_percent)
            } else {
                100
            };
            agent.cache.estimator.follow(
                settings.policy(),
                agent.cache.capacity() / 100 * u64::from(percent),
                settings.block_bytes,
            );
            agent.hotspots.fold(&settings.cache);
            agent.sharing.forget_departed(settings.previous_owner_for());
            agent.warm_ups.end_abandoned();
            tokio::time::sleep(TICK).await;
        }
        agent.write_through.drop_abandoned();
        agent.save_hotspots().await;
    }
}
