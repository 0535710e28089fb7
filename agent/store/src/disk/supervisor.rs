//! A disk's thread: opens the directory, runs its writer until something fails, and tries again.

use std::{
    io,
    panic::{self, AssertUnwindSafe},
    sync::{Arc, atomic::Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use parking_lot::MutexGuard;

use super::{
    Command, Disk, Event, State, Volume,
    chores::{self, Chores},
    files::Files,
    gauge::Gauge,
    holdings,
    writer::Writer,
};
use crate::Cause;

/// How often writes are flushed, the file system is measured, and a disk that is out of use is
/// probed.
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
        while state.stats.error.is_some() && !state.stopping && Instant::now() < retry_at {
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
    let (mut writer, mut gauge) = (
        Writer::recover(disk.clone(), volume.clone())?,
        Gauge::default(),
    );
    writer.order.set_time(disk.now());
    let mut chores = Chores::new(&mut writer)?;
    gauge.measure(&mut writer)?;
    // On a full file system, giving space back is what lets the probe pass.
    if volume.files.probe().is_err() {
        while writer.shrink()? {}
        volume.files.probe()?;
    }
    writer.publish();
    {
        let mut state = disk.state.lock();
        state.stats.error = None;
        disk.capacity_bytes.store(writer.capacity, Relaxed);
        disk.volume.store(Some(volume.clone()));
        // The settings may have changed while the directory was being opened.
        state.queue.push_back(Command::Measure);
        disk.settled.notify_all();
    }
    tracing::info!(directory = %disk.directory().display(), blocks = writer.order.blocks(), "the disk is in use");
    start_flusher(disk.clone(), volume.clone())?;

    let (mut next_tick, mut has_chores) = (Instant::now() + TICK, false);
    loop {
        writer.publish();
        let command = {
            let mut state = disk.state.lock();
            if state.queue.is_empty() && !has_chores && !state.stopping && disk.is_current(volume) {
                rest(disk, &mut state, Instant::now() + IDLE_WAKE);
            }
            if !disk.is_current(volume) || state.stopping && state.queue.is_empty() {
                break;
            }
            state.queue.pop_front()
        };
        writer.order.set_time(disk.now());
        writer.note_touches();
        if Instant::now() >= next_tick
            || gauge.is_due(&writer)
            || matches!(command, Some(Command::Measure))
        {
            next_tick = Instant::now() + TICK;
            if volume.files.are_detached()? {
                tracing::warn!(directory = %disk.directory().display(), "a cache file was removed; opening the directory again");
                disk.observe(Event::Damaged);
                return Ok(());
            }
            let rules = disk.state.lock().rules.clone();
            chores.adopt(&mut writer, rules);
            gauge.measure(&mut writer)?;
        }
        match command {
            Some(Command::Store {
                key,
                label,
                data,
                admission,
                done,
            }) => {
                let stored = writer.store(key, &label, &data, admission)?;
                drop(data);
                writer.publish();
                done(stored);
            }
            Some(Command::Forget { name, keep }) => writer.forget(name, keep)?,
            Some(Command::Discard { key }) => writer.discard(key)?,
            Some(Command::Remove { key }) => {
                let row = volume.index.read().find(key);
                row.map_or(Ok(()), |row| writer.remove(row, Cause::Replaced, None))?;
            }
            Some(Command::Clear { prefix, done }) => chores.clear(&mut writer, prefix, done)?,
            Some(Command::Inspect { name, done }) => done(holdings::of(&writer, name)?),
            Some(Command::Hottest { count, done }) => done(holdings::hottest(&writer, count)),
            Some(Command::Revise {
                keys,
                revision,
                done,
            }) => {
                writer.revise(&keys, revision);
                writer.publish();
                drop(done);
            }
            Some(Command::Measure) | None => {}
        }
        has_chores = chores.step(&mut writer)?;
    }
    if disk.is_current(volume) {
        writer.note_touches();
        chores::save(&mut writer)?;
    }
    volume.files.flush()
}

fn rest(disk: &Disk, state: &mut MutexGuard<'_, State>, until: Instant) {
    state.busy_since = None;
    disk.settled.notify_all();
    disk.work_arrived.wait_until(state, until);
    state.busy_since = Some(Instant::now());
}

/// Flushing has its own thread, so that fills do not wait behind it. It ends when `volume` goes out
/// of use.
fn start_flusher(disk: Arc<Disk>, volume: Arc<Volume>) -> io::Result<()> {
    let flush = move || {
        while disk.is_current(&volume) {
            if let Err(error) = volume.files.flush() {
                disk.fail(&volume, format!("cannot flush: {error}"));
            }
            thread::sleep(TICK);
        }
    };
    thread::Builder::new()
        .name("flush".into())
        .spawn(flush)
        .map(drop)
}
