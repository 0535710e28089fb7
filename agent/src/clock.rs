//! Times in the form that the store and other agents keep them.

use std::time::SystemTime;

/// Returns the seconds since 1970, held within the range of the result.
pub fn unix_seconds(time: SystemTime) -> u32 {
    let since = time
        .duration_since(SystemTime::UNIX_EPOCH)
        .unwrap_or_default();
    u32::try_from(since.as_secs()).unwrap_or(u32::MAX)
}

/// Returns the microseconds since 1970, or 0 for an earlier time.
pub fn unix_micros(time: SystemTime) -> u64 {
    let since = time
        .duration_since(SystemTime::UNIX_EPOCH)
        .unwrap_or_default();
    since.as_micros() as u64
}
