//! Waits between tries. They are random in part, so that what failed together does not come back together.

use std::time::Duration;

const FIRST: Duration = Duration::from_secs(1);
const LONGEST: Duration = Duration::from_secs(120);

/// Between half of `wait` and all of it.
pub fn jittered(wait: Duration) -> Duration {
    wait.mul_f64(0.5 + fastrand::f64() / 2.0)
}

/// The wait after this many failures in a row.
pub fn after(failures: u32) -> Duration {
    jittered(
        FIRST
            .saturating_mul(2u32.saturating_pow(failures.saturating_sub(1)))
            .min(LONGEST),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waits_double_up_to_a_limit_and_differ() {
        fastrand::seed(1);
        for (failures, seconds) in [(1, 1), (2, 2), (5, 16), (8, 120), (u32::MAX, 120)] {
            let (longest, waits) = (
                Duration::from_secs(seconds),
                [after(failures), after(failures)],
            );
            assert!(
                waits
                    .iter()
                    .all(|wait| (longest / 2..=longest).contains(wait))
                    && waits[0] != waits[1]
            );
        }
    }
}
