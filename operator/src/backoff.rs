//! How long the operator waits before it tries again what has failed.

use std::time::Duration;

use datacache_common::backoff::Backoff;

const BACKOFF: Backoff = Backoff {
    first: Duration::from_secs(1),
    longest: Duration::from_secs(120),
};

/// Returns the wait after this many failures in a row.
pub fn after(failures: u32) -> Duration {
    BACKOFF.after(failures)
}
