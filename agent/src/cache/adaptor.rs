//! The I/O adaptor, which sends hits to the origin while a disk would take longer.
//!
//! A disk is taken to serve its reads one after another, so the wait that a new one can expect
//! grows with those before it. A disk that is only overloaded therefore keeps what it can serve in
//! time. One that is slow at any load gets a single read at a time, which nobody waits for, and
//! which shows when it has recovered.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;

/// This is assumed until the origin has been measured.
const USUAL_ORIGIN_LATENCY: Duration = Duration::from_millis(50);
const ORIGIN_BYTES_PER_MICRO: u64 = 100;
/// A wait below this is never worth a request.
const MIN_WAIT: Duration = Duration::from_millis(10);
/// For this long after a disk was last found slow, its reads have the origin to fall back on.
const SLOW_MEMORY: Duration = Duration::from_secs(10);

/// Where a hit on a disk is read from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    Disk,
    /// It is read from the disk, and from the origin if that takes longer than this.
    Hedged(Duration),
    /// It is read from the origin. With `probe`, the disk gets the read too.
    Origin {
        probe: bool,
    },
}

#[derive(Default)]
struct DiskLoad {
    per_read: Duration,
    waiting: u32,
    slow_at: Option<Instant>,
}

impl DiskLoad {
    fn expected_wait(&self) -> Duration {
        self.per_read * (self.waiting + 1)
    }

    fn was_slow_lately(&self, now: Instant) -> bool {
        self.slow_at
            .is_some_and(|at| now.saturating_duration_since(at) < SLOW_MEMORY)
    }
}

#[derive(Default)]
struct State {
    origin_latency: Option<Duration>,
    disks: HashMap<u32, DiskLoad>,
}

impl State {
    fn origin_wait(&self, bytes: u64) -> Duration {
        let latency = self.origin_latency.unwrap_or(USUAL_ORIGIN_LATENCY);
        let transfer = Duration::from_micros(bytes / ORIGIN_BYTES_PER_MICRO);
        (latency + transfer).max(MIN_WAIT)
    }
}

/// Compares each disk's speed with the origin's. Its clones share what it has measured.
#[derive(Clone, Default)]
pub struct Adaptor {
    state: Arc<Mutex<State>>,
    /// This spares hits the lock while no disk has been slow.
    has_slow_disk: Arc<AtomicBool>,
}

/// A read that waits for a disk.
pub struct WaitingRead {
    adaptor: Adaptor,
    disk: u32,
    bytes: u64,
    /// Its place in the disk's queue, counted from 1.
    place: u32,
}

impl Adaptor {
    pub fn note_origin_latency(&self, latency: Duration) {
        let average = &mut self.state.lock().origin_latency;
        *average = Some(average.map_or(latency, |average| (average * 7 + latency) / 8));
    }

    pub fn route(&self, disk: u32, bytes: u64, now: Instant) -> Route {
        let mut state = self.state.lock();
        let origin_wait = state.origin_wait(bytes);
        let load = state.disks.entry(disk).or_default();
        if load.expected_wait() > origin_wait {
            load.slow_at = Some(now);
            self.has_slow_disk.store(true, Relaxed);
            Route::Origin {
                probe: load.waiting == 0,
            }
        } else if load.was_slow_lately(now) {
            Route::Hedged(origin_wait * 3 / 2)
        } else {
            Route::Disk
        }
    }

    pub fn begin(&self, disk: u32, bytes: u64) -> WaitingRead {
        let mut state = self.state.lock();
        let load = state.disks.entry(disk).or_default();
        load.waiting += 1;
        WaitingRead {
            adaptor: self.clone(),
            disk,
            bytes,
            place: load.waiting,
        }
    }

    /// Whether a new read would wait longer for the disk than for the origin.
    pub fn is_crowded(&self, disk: u32) -> bool {
        if !self.is_slow(disk) {
            return false;
        }
        let state = self.state.lock();
        state
            .disks
            .get(&disk)
            .is_some_and(|load| load.expected_wait() > state.origin_wait(0))
    }

    /// Whether the disk has been crowded lately.
    pub fn is_slow(&self, disk: u32) -> bool {
        if !self.has_slow_disk.load(Relaxed) {
            return false;
        }
        let state = self.state.lock();
        let now = Instant::now();
        let is_slow = |load: &DiskLoad| load.was_slow_lately(now);
        self.has_slow_disk
            .store(state.disks.values().any(is_slow), Relaxed);
        state.disks.get(&disk).is_some_and(is_slow)
    }
}

impl WaitingRead {
    /// Notes how long the read took. The sample is capped, so that one stall does not condemn a
    /// disk.
    pub fn finish(self, elapsed: Duration) {
        let mut state = self.adaptor.state.lock();
        let sample = elapsed.min(state.origin_wait(self.bytes) * 3) / self.place;
        let load = state.disks.entry(self.disk).or_default();
        load.per_read = (load.per_read * 3 + sample) / 4;
    }
}

impl Drop for WaitingRead {
    fn drop(&mut self) {
        let mut state = self.adaptor.state.lock();
        state.disks.entry(self.disk).or_default().waiting -= 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hits_leave_a_slow_or_crowded_disk_and_return() {
        let adaptor = Adaptor::default();
        let now = Instant::now();
        let reads = |count, millis| {
            for _ in 0..count {
                adaptor.begin(1, 0).finish(Duration::from_millis(millis));
            }
        };
        adaptor.note_origin_latency(Duration::from_millis(20));
        reads(1, 2000);
        assert_eq!(adaptor.route(1, 0, now), Route::Disk, "one stall");
        reads(3, 100);
        assert_eq!(
            (adaptor.route(1, 0, now), adaptor.route(2, 0, now)),
            (Route::Origin { probe: true }, Route::Disk)
        );
        reads(20, 6);
        assert_eq!(
            adaptor.route(1, 0, now),
            Route::Hedged(Duration::from_millis(30))
        );
        let crowd = [(); 3].map(|()| adaptor.begin(1, 0));
        assert_eq!(adaptor.route(1, 0, now), Route::Origin { probe: false });
        drop(crowd);
        assert_eq!(adaptor.route(1, 0, now + SLOW_MEMORY), Route::Disk);
    }
}
