//! Sends small replies in batches while a thread is busy.
//!
//! Each write may have to wake its client, which costs more than the reply did. Writes that follow
//! each other share a wake-up, and the kernel's code for them stays in the processor's cache.

use std::{cell::Cell, future::poll_fn, mem, task::Poll};

use http_body::Body;

use crate::body::Reply;

/// A larger reply from a disk would leave the processor's cache while it waits.
const MAX_BYTES: u64 = 64 << 10;

thread_local! {
    static IS_BUSY: Cell<bool> = const { Cell::new(false) };
}

/// The runtime calls this when a thread runs out of work. That thread's next reply then leaves at
/// once, so a lone client never waits.
pub fn note_idle_thread() {
    IS_BUSY.set(false);
}

/// Holds a small reply back until the tasks that are ready now have run. It waits for nothing else.
pub fn gather(reply: &Reply) -> impl Future<Output = ()> + use<> {
    let is_small = reply
        .body()
        .size_hint()
        .exact()
        .is_some_and(|bytes| bytes <= MAX_BYTES);
    let mut has_to_wait = is_small && IS_BUSY.replace(true);
    // Unlike `yield_now`, this does not poll for new events, which would lengthen the queue.
    poll_fn(move |context| {
        if !mem::take(&mut has_to_wait) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;
    use crate::body;

    #[test]
    fn only_a_small_reply_that_follows_another_waits() {
        let leaves_at_once = |bytes| {
            gather(&Reply::new(body::full(vec![0; bytes])))
                .now_or_never()
                .is_some()
        };
        assert_eq!(
            [4096, 4096, 1 << 20, 0].map(leaves_at_once),
            [true, false, true, false]
        );
        note_idle_thread();
        assert!(leaves_at_once(4096));
    }
}
