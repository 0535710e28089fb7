//! Decides where the request for a missed range begins.

use std::{ops::Range, time::Duration};

use crate::{
    layout,
    s3::{ByteRange, Target},
    settings::Settings,
};

/// The bytes before a read are worth a request of their own if they are at least this many, and the
/// read is no longer than this.
const SPLIT_BYTES: u64 = 256 << 10;
/// From an origin that answers sooner than this, those bytes come too quickly to matter.
const DISTANT_LATENCY: Duration = Duration::from_millis(10);
const MIN_SUFFIX_BYTES: u64 = 128 << 10;
const MAX_SUFFIX_BYTES: u64 = 1 << 20;

/// Returns the offset at which to begin fetching `wanted`. That is the start of its block, or else
/// of what the client waits for.
///
/// For the end of a columnar file, the client is taken to wait for the footer and the page indexes
/// too. Where `size` is not known, a short read is taken to be of the end.
pub fn first_byte(
    settings: &Settings,
    target: &Target,
    wanted: &Range<u64>,
    size: Option<u64>,
) -> u64 {
    let block_bytes = u64::from(settings.block_bytes);
    let mut first = wanted.start;
    if settings.prefetches() && wanted.end - wanted.start <= SPLIT_BYTES {
        if size.is_none_or(|size| size == wanted.end)
            && let Some(index) = layout::index_start_by_name(target.key(), wanted.end)
        {
            first = index.clamp(first.saturating_sub(block_bytes / 4), first);
        }
        let is_distant = || {
            let latency = settings
                .origins
                .of(target.bucket())
                .hedging()
                .usual_latency();
            latency.is_some_and(|latency| latency >= DISTANT_LATENCY)
        };
        if first % block_bytes >= SPLIT_BYTES && is_distant() {
            return first;
        }
    }
    first / block_bytes * block_bytes
}

/// Returns the range to ask for first of an object whose size is not known. It holds the start of
/// `wanted`, and ends where a block does. With `None`, the size has to be found out first.
pub fn first_range(settings: &Settings, target: &Target, wanted: ByteRange) -> Option<ByteRange> {
    if let ByteRange::Suffix { bytes } = wanted {
        let is_worth_a_guess = settings.prefetches() && (1..=MAX_SUFFIX_BYTES).contains(&bytes);
        return is_worth_a_guess.then_some(ByteRange::Suffix {
            bytes: bytes.max(MIN_SUFFIX_BYTES),
        });
    }
    let wanted = wanted.resolve(u64::MAX);
    let block_bytes = u64::from(settings.block_bytes);
    let first_block = wanted.start / block_bytes;
    let blocks =
        (wanted.end.div_ceil(block_bytes) - first_block).min(settings.stripe_blocks().into());
    let end = (first_block + blocks).checked_mul(block_bytes)?;
    if blocks == 0 || end > i64::MAX as u64 {
        return None;
    }
    Some(ByteRange::from(
        first_byte(settings, target, &wanted, None)..end,
    ))
}

/// Cuts such a range down to the stripe that `wanted` begins in, since the next has another owner.
pub fn within_stripe(settings: &Settings, asked: ByteRange, wanted: ByteRange) -> ByteRange {
    let ByteRange::Span { start, end } = asked else {
        return asked;
    };
    let stripe_bytes = settings.stripe_bytes();
    let stripe_start = wanted.resolve(u64::MAX).start / stripe_bytes * stripe_bytes;
    ByteRange::from(start.max(stripe_start)..end.min(stripe_start + stripe_bytes))
}
