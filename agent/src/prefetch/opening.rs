//! Where the request for a missed range begins.

use std::{ops::Range, time::Duration};

use crate::{admission::layout, config::Settings};

/// The bytes before a read are worth a request of their own if they are this many, and the read is no longer.
const SPLIT_BYTES: u64 = 256 << 10;
/// From an origin that answers sooner than this, they come too quickly to matter.
const FAR: Duration = Duration::from_millis(10);
const LEAST_SUFFIX_BYTES: u64 = 128 << 10;

/// The start of the block, or else of what the client waits for. For the end of a columnar file that includes the footer
/// and page indexes, as far as a guess at `size` places them.
pub fn first_byte(settings: &Settings, key: &str, wanted: &Range<u64>, size: Option<u64>) -> u64 {
    let (block_bytes, mut first) = (u64::from(settings.block_bytes), wanted.start);
    if settings.prefetches() && wanted.end - wanted.start <= SPLIT_BYTES {
        // The first read of such a file is nearly always of its end.
        if size.is_none_or(|size| size == wanted.end)
            && let Some(index) = layout::index_start_by_name(key, wanted.end)
        {
            first = index.clamp(first.saturating_sub(block_bytes / 4), first);
        }
        if first % block_bytes >= SPLIT_BYTES
            && settings
                .origin
                .usual_latency()
                .is_some_and(|usual| usual >= FAR)
        {
            return first;
        }
    }
    first / block_bytes * block_bytes
}

/// How much to ask for when a client wants the last `bytes` of an object whose size is not known, if anything.
pub fn suffix_bytes(settings: &Settings, bytes: u64) -> Option<u64> {
    (settings.prefetches() && (1..=1 << 20).contains(&bytes))
        .then_some(bytes.max(LEAST_SUFFIX_BYTES))
}
