//! A disk's thread: opens the directory, runs its writer until something fails, and tries again.

use std::{
    io,
    panic::{self, AssertUnwindSafe},
    sync::{Arc, atomic::Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use parking_lot::MutexGuard;

use super::{Command, Disk, Event, State, Volume, files::Files, writer::Writer};

/// How often writes are flushed, the file system is measured, and a disk that is out of use is probed.
const TICK: Duration = Duration::from_secs(1);
/// How long readers' reports of use wait, at most.
const IDLE_WAKE: Duration = Duration::from_millis(100);

pub fn run(disk: &Arc<Disk>) {
    let mut clear = disk.config.clear;
    loop {
        let outcome = panic::catch_unwind(AssertUnwindSafe(|| {
            let volume = Arc::new(Volume::new(Files::open(&disk.config, clear)?));
            clear = false;
            let outcome = serve(disk, &volume);
            volume.files.unlock();
            outcome
        }));
        let mut state = disk.state.lock();
        match outcome {
            Ok(Ok(())) => disk.withdraw(&mut state),
            Ok(Err(error)) => disk.retire(&mut state, error.to_string()),
            Err(_) => disk.retire(&mut state, "the disk's thread panicked".into()),
        }
        let retry_at = Instant::now() + TICK;
        while state.error.is_some() && !state.stopping && Instant::now() < retry_at {
            rest(disk, &mut state, retry_at);
        }
        if state.stopping {
            state.stopped = true;
            disk.settled.notify_all();
            return;
        }
    }
}

/// Returns when the disk is stopping, or the directory has to be opened again.
fn serve(disk: &Arc<Disk>, volume: &Arc<Volume>) -> io::Result<()> {
    let mut writer = Writer::recover(volume.clone(), disk.observer.clone())?;
    // On a full file system, giving space back is what lets the probe pass.
    let capacity = measure(disk, &mut writer)?;
    while writer.shrink()? {}
    volume.files.probe()?;
    {
        let mut state = disk.state.lock();
        (state.error, state.busy_since) = (None, Some(Instant::now()));
        disk.capacity_bytes.store(capacity, Relaxed);
        disk.volume.store(Some(volume.clone()));
        // The size may have changed while the directory was being opened.
        state.queue.push_back(Command::Measure);
    }
    tracing::info!(directory = %disk.directory().display(), blocks = writer.blocks(), capacity, "the disk is in use");
    start_flusher(disk.clone(), volume.clone())?;

    let mut next_tick = Instant::now() + TICK;
    loop {
        let command = {
            let mut state = progress(disk, &writer);
            if state.queue.is_empty() && !state.stopping && disk.is_current(volume) {
                rest(disk, &mut state, Instant::now() + IDLE_WAKE);
            }
            if !disk.is_current(volume) || state.stopping && state.queue.is_empty() {
                break;
            }
            state.queue.pop_front()
        };
        writer.note_touches()?;
        let due = Instant::now() >= next_tick || matches!(command, Some(Command::Measure));
        match command {
            Some(Command::Store { key, label, data, done }) => {
                let stored = writer.store(key, &label, &data)?;
                drop((data, progress(disk, &writer)));
                done(stored);
            }
            Some(Command::Forget { name, keep }) => {
                while writer.forget(name, keep)? {
                    drop(progress(disk, &writer));
                }
            }
            Some(Command::Discard { key }) => writer.discard(key)?,
            Some(Command::Measure) | None => {}
        }
        if due {
            next_tick = Instant::now() + TICK;
            if volume.files.are_detached()? {
                tracing::warn!(directory = %disk.directory().display(), "a cache file was removed; opening the directory again");
                (disk.observer)(Event::Damaged);
                return Ok(());
            }
            let capacity = measure(disk, &mut writer)?;
            while writer.shrink()? {
                drop(progress(disk, &writer));
            }
            let _state = disk.state.lock();
            if disk.is_current(volume) {
                disk.capacity_bytes.store(capacity, Relaxed);
            }
        }
    }
    volume.files.flush()
}

/// Publishes the writer's figures, and shows that it is not hung.
fn progress<'a>(disk: &'a Disk, writer: &Writer) -> MutexGuard<'a, State> {
    let mut state = disk.state.lock();
    (state.used_bytes, state.blocks, state.busy_since) = (writer.used_bytes(), writer.blocks(), Some(Instant::now()));
    state
}

fn rest(disk: &Disk, state: &mut MutexGuard<'_, State>, until: Instant) {
    state.busy_since = None;
    disk.settled.notify_all();
    disk.work_arrived.wait_until(state, until);
    state.busy_since = Some(Instant::now());
}

/// Sets the writer's capacity: the configured size, but no more than four fifths of what the cache could take.
fn measure(disk: &Disk, writer: &mut Writer) -> io::Result<u64> {
    let (total, available) = writer.volume.files.file_system_bytes()?;
    let configured = disk.state.lock().capacity.clone();
    let capacity = configured(total).min((writer.used_bytes() + available) / 5 * 4);
    writer.resize(capacity);
    Ok(capacity)
}

/// Flushing has its own thread, so that fills do not wait behind it. It ends when `volume` goes out of use.
fn start_flusher(disk: Arc<Disk>, volume: Arc<Volume>) -> io::Result<()> {
    let flush = move || {
        while disk.is_current(&volume) {
            if let Err(error) = volume.files.flush() {
                disk.fail(&volume, format!("cannot flush: {error}"));
            }
            thread::sleep(TICK);
        }
    };
    thread::Builder::new().name("flush".into()).spawn(flush).map(drop)
}
