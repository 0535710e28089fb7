//! What the agent does by the clock.

use std::{convert::Infallible, time::Duration};

use super::Agent;
use crate::settings::Settings;

const TICK: Duration = Duration::from_secs(1);
const TICKS_BETWEEN_SAVES: u32 = 60;

impl Agent {
    pub(crate) async fn keep_house(&self) -> Infallible {
        loop {
            for _ in 0..TICKS_BETWEEN_SAVES {
                self.tick(&self.settings.load());
                self.hotspots.load_if_awaited(&self.cache.blocks).await;
                tokio::time::sleep(TICK).await;
            }
            self.write_through.drop_abandoned();
            self.save_hotspots().await;
        }
    }

    fn tick(&self, settings: &Settings) {
        // A full cache holds what eviction ahead leaves.
        let ahead = settings.cache.spec.block_cache.evict_ahead;
        let full_percent = if ahead.enabled && self.cache.blocks.is_usable() {
            ahead.stop_percent.midpoint(ahead.start_percent)
        } else {
            100
        };
        let full_bytes = self.cache.capacity() / 100 * u64::from(full_percent);
        self.cache
            .estimator
            .follow(settings.eviction_policy(), full_bytes, settings.block_bytes);

        if settings.catalogs.refresh(&settings.cache) {
            self.relocate_tables();
        }
        self.publish_capacity();
        self.cache.pages.review();
        self.hotspots.fold(&settings.cache);
        self.peers.forget_departed(settings.previous_owner_for());
        self.warm_ups.end_abandoned();
    }
}
