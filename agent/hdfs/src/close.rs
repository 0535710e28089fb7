//! Closes a file that has been written.
//!
//! The NameNode closes a file only once a DataNode has reported its last block, and the first
//! request to close mostly comes before that. `hdfs-native` would then wait half a second.

use std::time::{Duration, Instant};

use datacache_common::backoff::Backoff;
use hdfs_native::file::FileWriter;
use tokio::time::{sleep, timeout};

use crate::{Error, Namespace};

const BACKOFF: Backoff = Backoff {
    first: Duration::from_millis(10),
    longest: Duration::from_millis(500),
};

/// The caller limits how long this may take.
pub async fn close(
    mut writer: FileWriter,
    names: &Namespace,
    path: &str,
    length: u64,
) -> Result<(), Error> {
    let round_trip = tokio::select! {
        biased;
        outcome = writer.close() => return Ok(outcome?),
        round_trip = await_length(names, path, length), if length > 0 => round_trip,
    };
    let mut attempt = 0;
    loop {
        attempt += 1;
        match timeout(round_trip * 2 + BACKOFF.after(attempt), writer.close()).await {
            // A request whose answer was not waited for may have closed it.
            Ok(Err(_)) if names.is_closed(path).await? => return Ok(()),
            Ok(outcome) => return Ok(outcome?),
            Err(_) => {}
        }
    }
}

/// Waits until the NameNode knows the whole length, which it learns from the first request to
/// close. Only then may that request be given up. Returns how long the NameNode takes to answer.
async fn await_length(names: &Namespace, path: &str, length: u64) -> Duration {
    let mut attempt = 0;
    loop {
        attempt += 1;
        sleep(BACKOFF.after(attempt)).await;
        let sent_at = Instant::now();
        if matches!(names.status(path).await, Ok(Some(status)) if status.version.length == length) {
            return sent_at.elapsed();
        }
    }
}
