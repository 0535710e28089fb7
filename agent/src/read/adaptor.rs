//! Sends hits to the origin while a disk would take longer.
//!
//! A disk is taken to serve its reads one after another, so the wait that a new one can expect grows with those before
//! it. A disk that is only overloaded so keeps what it can serve in time. One that is slow at any load gets a single
//! read at a time, which nobody waits for, and which shows when it has recovered.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;

/// Until the origin has been measured.
const USUAL_ORIGIN_LATENCY: Duration = Duration::from_millis(50);
const ORIGIN_BYTES_PER_MICRO: u64 = 100;
/// A wait below this is never worth a request.
const LEAST_WAIT: Duration = Duration::from_millis(10);
/// For this long after a disk was last found slow, its reads have the origin to fall back on.
const WARY_FOR: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    Disk,
    /// The disk, and the origin if that takes longer than this.
    Hedged(Duration),
    /// The origin. With `probe` the disk gets the read too.
    Origin {
        probe: bool,
    },
}

#[derive(Default)]
struct Pace {
    per_read: Duration,
    waiting: u32,
    slow_at: Option<Instant>,
}

impl Pace {
    fn wait(&self) -> Duration {
        self.per_read * (self.waiting + 1)
    }
}

#[derive(Default)]
struct State {
    origin_latency: Option<Duration>,
    disks: HashMap<u32, Pace>,
}

impl State {
    fn origin_wait(&self, bytes: u64) -> Duration {
        let latency = self.origin_latency.unwrap_or(USUAL_ORIGIN_LATENCY);
        (latency + Duration::from_micros(bytes / ORIGIN_BYTES_PER_MICRO)).max(LEAST_WAIT)
    }
}

#[derive(Clone, Default)]
pub struct Adaptor {
    state: Arc<Mutex<State>>,
    /// Spares hits the lock while no disk has been slow.
    is_wary: Arc<AtomicBool>,
}

/// A read that waits for a disk.
pub struct Waiting {
    adaptor: Adaptor,
    disk: u32,
    bytes: u64,
    place: u32,
}

impl Adaptor {
    pub fn origin_took(&self, latency: Duration) {
        let average = &mut self.state.lock().origin_latency;
        *average = Some(average.map_or(latency, |average| (average * 7 + latency) / 8));
    }

    pub fn route(&self, disk: u32, bytes: u64, now: Instant) -> Route {
        let mut state = self.state.lock();
        let (origin, pace) = (
            state.origin_wait(bytes),
            state.disks.entry(disk).or_default(),
        );
        if pace.wait() > origin {
            pace.slow_at = Some(now);
            self.is_wary.store(true, Relaxed);
            Route::Origin {
                probe: pace.waiting == 0,
            }
        } else if pace
            .slow_at
            .is_some_and(|at| now.saturating_duration_since(at) < WARY_FOR)
        {
            Route::Hedged(origin * 3 / 2)
        } else {
            Route::Disk
        }
    }

    pub fn begin(&self, disk: u32, bytes: u64) -> Waiting {
        let mut state = self.state.lock();
        let pace = state.disks.entry(disk).or_default();
        pace.waiting += 1;
        Waiting {
            adaptor: self.clone(),
            disk,
            bytes,
            place: pace.waiting,
        }
    }

    /// Whether a new read would wait longer for the disk than for the origin.
    pub fn is_crowded(&self, disk: u32) -> bool {
        self.is_slow(disk) && {
            let state = self.state.lock();
            state
                .disks
                .get(&disk)
                .is_some_and(|pace| pace.wait() > state.origin_wait(0))
        }
    }

    /// Whether it has been so lately.
    pub fn is_slow(&self, disk: u32) -> bool {
        self.is_wary.load(Relaxed) && {
            let (state, is_slow) = (self.state.lock(), |pace: &Pace| {
                pace.slow_at.is_some_and(|at| at.elapsed() < WARY_FOR)
            });
            self.is_wary
                .store(state.disks.values().any(is_slow), Relaxed);
            state.disks.get(&disk).is_some_and(is_slow)
        }
    }
}

impl Waiting {
    /// A sample is capped, so that one stall does not condemn a disk.
    pub fn took(self, elapsed: Duration) {
        let mut state = self.adaptor.state.lock();
        let sample = elapsed.min(state.origin_wait(self.bytes) * 3) / self.place;
        let pace = state.disks.entry(self.disk).or_default();
        pace.per_read = (pace.per_read * 3 + sample) / 4;
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        self.adaptor
            .state
            .lock()
            .disks
            .entry(self.disk)
            .or_default()
            .waiting -= 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hits_leave_a_slow_or_crowded_disk_and_return() {
        let (adaptor, now) = (Adaptor::default(), Instant::now());
        let reads = |count, millis| {
            (0..count).for_each(|_| adaptor.begin(1, 0).took(Duration::from_millis(millis)))
        };
        adaptor.origin_took(Duration::from_millis(20));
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
        assert_eq!(adaptor.route(1, 0, now + WARY_FOR), Route::Disk);
    }
}
