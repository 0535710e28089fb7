//! Waits between tries. They are partly random, so that what failed together does not come back
//! together.

use std::time::Duration;

/// A wait that doubles with each failure, up to a limit.
#[derive(Clone, Copy, Debug)]
pub struct Backoff {
    /// The most that is waited after one failure.
    pub first: Duration,
    /// The most that is waited after any number of failures.
    pub longest: Duration,
}

impl Backoff {
    /// Returns the wait after this many failures in a row, counted from 1.
    pub fn after(self, failures: u32) -> Duration {
        let factor = 2u32.saturating_pow(failures.saturating_sub(1));
        jittered(self.first.saturating_mul(factor).min(self.longest))
    }
}

/// Returns a random time between half of `wait` and all of it.
pub fn jittered(wait: Duration) -> Duration {
    wait.mul_f64(0.5 + fastrand::f64() / 2.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waits_double_up_to_a_limit_and_differ() {
        fastrand::seed(1);
        let backoff = Backoff {
            first: Duration::from_secs(1),
            longest: Duration::from_secs(120),
        };
        for (failures, seconds) in [(1, 1), (2, 2), (5, 16), (8, 120), (u32::MAX, 120)] {
            let longest = Duration::from_secs(seconds);
            let waits = [backoff.after(failures), backoff.after(failures)];
            for wait in waits {
                assert!((longest / 2..=longest).contains(&wait));
            }
            assert_ne!(waits[0], waits[1]);
        }
    }
}
