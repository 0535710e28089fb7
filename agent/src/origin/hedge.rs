//! Sends a read a second time when the first is slow, and takes whichever answers.
//!
//! Invariant: every hedge is paid for by earlier reads, so an origin that is slow for all of them
//! gets little more load.

use std::{
    collections::VecDeque,
    future::pending,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::time::sleep;

use crate::metrics::Metrics;

const READS_PER_HEDGE: u32 = 21;
const MAX_SAVED_HEDGES: u32 = 10;
const SAMPLES: usize = 256;
/// A shorter wait is as likely to be this node's own doing as the origin's.
const MIN_DELAY: Duration = Duration::from_millis(50);
/// A body that is silent for this long is an outlier. TCP resends a lost packet sooner.
const STALLED_BODY_DELAY: Duration = Duration::from_millis(300);

/// What a read is of. Each kind has its own usual latency.
#[derive(Clone, Copy)]
pub enum ReadKind {
    Object,
    /// A listing or the like, which takes longer.
    Bucket,
}

/// Measures one origin's latency, and repeats the reads that are outliers.
pub struct Hedging {
    is_enabled: bool,
    metrics: Arc<Metrics>,
    /// The reads that have not yet paid for a hedge.
    credit: Mutex<u32>,
    /// These are indexed by `ReadKind`.
    latencies: [Latencies; 2],
}

impl Hedging {
    pub fn new(is_enabled: bool, metrics: Arc<Metrics>) -> Self {
        Self {
            is_enabled,
            metrics,
            credit: Mutex::default(),
            latencies: Default::default(),
        }
    }

    /// Returns how long the origin takes to begin its answer for an object.
    pub fn usual_latency(&self) -> Option<Duration> {
        let [median] = self.latencies[ReadKind::Object as usize].percentiles([50])?;
        Some(median)
    }

    /// Waits for the start of an answer. If `first` is slow, `second` may get there before it.
    pub async fn race_request<T, E>(
        &self,
        kind: ReadKind,
        first: impl Future<Output = Result<T, E>>,
        second: impl Future<Output = Option<T>>,
    ) -> Result<T, E> {
        self.earn_credit();
        let latencies = &self.latencies[kind as usize];
        let delay = if self.is_enabled {
            latencies.hedge_delay()
        } else {
            None
        };
        let started = Instant::now();
        let answer = self
            .race(delay, first, async { second.await.map(Ok) })
            .await?;
        latencies.note(started.elapsed());
        Ok(answer)
    }

    /// Waits for a piece of a body. If `first` stalls, `second` may get there before it.
    pub async fn race_body<T>(
        &self,
        first: impl Future<Output = T>,
        second: impl Future<Output = Option<T>>,
    ) -> T {
        let delay = self.is_enabled.then_some(STALLED_BODY_DELAY);
        self.race(delay, first, second).await
    }

    /// Returns the outcome of `first`, unless `second`, which begins after `delay`, has one sooner.
    async fn race<T>(
        &self,
        delay: Option<Duration>,
        first: impl Future<Output = T>,
        second: impl Future<Output = Option<T>>,
    ) -> T {
        let hedge = async {
            if let Some(delay) = delay {
                sleep(delay).await;
                if self.spend_credit() {
                    self.metrics.hedges.inc();
                    if let Some(outcome) = second.await {
                        self.metrics.won_hedges.inc();
                        return outcome;
                    }
                }
            }
            pending().await
        };
        tokio::select! {
            biased;
            outcome = first => outcome,
            outcome = hedge => outcome,
        }
    }

    fn earn_credit(&self) {
        let mut credit = self.credit.lock();
        *credit = (*credit + 1).min(READS_PER_HEDGE * MAX_SAVED_HEDGES);
    }

    /// Pays for one hedge, and says whether there was enough to pay with.
    fn spend_credit(&self) -> bool {
        let mut credit = self.credit.lock();
        let is_enough = *credit >= READS_PER_HEDGE;
        if is_enough {
            *credit -= READS_PER_HEDGE;
        }
        is_enough
    }
}

/// The latest times until an answer began.
#[derive(Default)]
struct Latencies(Mutex<VecDeque<Duration>>);

impl Latencies {
    fn note(&self, latency: Duration) {
        let mut samples = self.0.lock();
        samples.truncate(SAMPLES - 1);
        samples.push_front(latency);
    }

    /// Returns the time after which a read counts as an outlier. The upper bound applies when slow
    /// reads are too many to be rare.
    fn hedge_delay(&self) -> Option<Duration> {
        let [median, slow] = self.percentiles([50, 96])?;
        Some(slow.clamp(median * 2, median * 5).max(MIN_DELAY))
    }

    fn percentiles<const N: usize>(&self, percents: [usize; N]) -> Option<[Duration; N]> {
        let mut samples = Vec::from(self.0.lock().clone());
        let count = samples.len();
        if count == 0 {
            return None;
        }
        Some(percents.map(|percent| *samples.select_nth_unstable(count * percent / 100).1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_delay_follows_the_slow_reads_but_not_the_outliers() {
        let delay = |usual, slow_percent, slow| {
            let latencies = Latencies::default();
            for number in 0..1000 {
                let millis = if number % 100 < slow_percent {
                    slow
                } else {
                    usual
                };
                latencies.note(Duration::from_millis(millis));
            }
            latencies.hedge_delay().unwrap().as_millis()
        };
        assert_eq!(
            [delay(30, 1, 900), delay(30, 10, 100), delay(30, 10, 900)],
            [60, 100, 150]
        );
        assert_eq!(delay(1, 0, 0), 50);
    }

    #[tokio::test(start_paused = true)]
    async fn fewer_than_one_read_in_twenty_is_hedged_however_many_are_slow() {
        let metrics = Arc::new(Metrics::default());
        let hedging = Hedging::new(true, metrics.clone());
        let mut won = 0;
        for number in 0..1000 {
            hedging.earn_credit();
            let slow = async {
                sleep(Duration::from_secs(1)).await;
                0
            };
            let quick = async { (number % 2 == 0).then_some(1) };
            won += hedging.race(Some(MIN_DELAY), slow, quick).await;
        }
        assert_eq!(
            (metrics.hedges.get(), metrics.won_hedges.get(), won),
            (47, 24, 24)
        );
    }
}
