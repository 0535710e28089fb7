//! Sends a read a second time when the first is slow, and takes whichever answers.
//!
//! Invariant: every hedge is paid for by earlier reads, so an origin that is slow for all gets little more load.

use std::{collections::VecDeque, future::pending, time::Duration};

use parking_lot::Mutex;
use tokio::time::sleep;

use crate::metrics::Metrics;

const READS_PER_HEDGE: u32 = 21;
const MAX_SAVED_HEDGES: u32 = 10;
const SAMPLES: usize = 256;
/// A shorter wait is as likely to be this node's own doing.
const LEAST_DELAY: Duration = Duration::from_millis(50);

/// The latest times until an answer began.
#[derive(Default)]
pub struct Latencies(Mutex<VecDeque<Duration>>);

impl Latencies {
    pub fn note(&self, latency: Duration) {
        let mut samples = self.0.lock();
        samples.truncate(SAMPLES - 1);
        samples.push_front(latency);
    }

    pub fn median(&self) -> Option<Duration> {
        self.percentiles([50]).map(|[median]| median)
    }

    /// When a read counts as an outlier. The upper bound holds when outliers are too many to be rare.
    pub fn patience(&self) -> Option<Duration> {
        self.percentiles([50, 96])
            .map(|[median, slow]| slow.clamp(median * 2, median * 5).max(LEAST_DELAY))
    }

    fn percentiles<const N: usize>(&self, percents: [usize; N]) -> Option<[Duration; N]> {
        let mut samples = Vec::from(self.0.lock().clone());
        let count = samples.len();
        (count > 0)
            .then(|| percents.map(|percent| *samples.select_nth_unstable(count * percent / 100).1))
    }
}

#[derive(Default)]
pub struct Hedges {
    /// In reads.
    credit: Mutex<u32>,
}

impl Hedges {
    pub fn note_read(&self) {
        let mut credit = self.credit.lock();
        *credit = (*credit + 1).min(READS_PER_HEDGE * MAX_SAVED_HEDGES);
    }

    /// The outcome of `first`, unless `second`, which begins after `patience`, has a good one sooner.
    pub async fn race<T>(
        &self,
        metrics: &Metrics,
        patience: Option<Duration>,
        first: impl Future<Output = T>,
        second: impl Future<Output = Option<T>>,
    ) -> T {
        let hedge = async {
            sleep(patience?).await;
            self.spend()?;
            metrics.hedges.inc();
            second.await.inspect(|_| _ = metrics.won_hedges.inc())
        };
        tokio::select! {
            biased;
            outcome = first => outcome,
            outcome = async { if let Some(outcome) = hedge.await { outcome } else { pending().await } } => outcome,
        }
    }

    fn spend(&self) -> Option<()> {
        let mut credit = self.credit.lock();
        credit
            .checked_sub(READS_PER_HEDGE)
            .map(|left| *credit = left)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patience_follows_the_slow_reads_but_not_the_outliers() {
        let patience = |usual, slow_percent, slow| {
            let latencies = Latencies::default();
            (0..1000).for_each(|n| {
                latencies.note(Duration::from_millis(if n % 100 < slow_percent {
                    slow
                } else {
                    usual
                }))
            });
            latencies.patience().unwrap().as_millis()
        };
        assert_eq!(
            [
                patience(30, 1, 900),
                patience(30, 10, 100),
                patience(30, 10, 900)
            ],
            [60, 100, 150]
        );
        assert_eq!(patience(1, 0, 0), 50);
    }

    #[tokio::test(start_paused = true)]
    async fn fewer_than_one_read_in_twenty_is_hedged_however_many_are_slow() {
        let (hedges, metrics, mut won) = (Hedges::default(), Metrics::default(), 0);
        for number in 0..1000 {
            hedges.note_read();
            let slow = async { (sleep(Duration::from_secs(1)).await, 0).1 };
            won += hedges
                .race(&metrics, Some(LEAST_DELAY), slow, async {
                    (number % 2 == 0).then_some(1)
                })
                .await;
        }
        assert_eq!(
            (metrics.hedges.get(), metrics.won_hedges.get(), won),
            (47, 24, 24)
        );
    }
}
