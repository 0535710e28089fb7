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
    files::Files,
    gauge::Gauge,
    holdings,
    maintenance::{self, Maintenance},
    manners,
    sweep::Progress,
    writer::Writer,
};

/// How often writes are flushed, the file system is measured, and a disk that is out of use is
/// probed.
const TICK: Duration = Duration::from_secs(1);
/// The thread rests for this long at most, so readers' hits never wait longer to be noted.
const MAX_IDLE: Duration = Duration::from_millis(100);

/// Runs a disk until it is stopped.
pub fn run(disk: &Arc<Disk>) {
    manners::take_short_turns();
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

/// Recovers a directory and runs its commands. Returns when the disk is stopping, or the directory
/// has to be opened again.
fn serve(disk: &Arc<Disk>, volume: &Arc<Volume>) -> io::Result<()> {
    let mut writer = Writer::recover(disk.clone(), volume.clone())?;
    let mut gauge = Gauge::default();
    writer.order.set_time(disk.now());
    let mut maintenance = Maintenance::new(&mut writer)?;
    gauge.measure(&mut writer)?;
    // On a full file system, giving space back is what lets the probe pass.
    if volume.files.probe().is_err() {
        while writer.shrink()? {}
        volume.files.probe()?;
    }
    put_in_use(&writer);
    start_flusher(disk.clone(), volume.clone())?;

    let mut next_tick = Instant::now() + TICK;
    let mut progress = Progress::Done;
    loop {
        writer.publish();
        let command = {
            let mut state = disk.state.lock();
            let is_idle = state.queue.is_empty() && progress == Progress::Done;
            if is_idle && !state.stopping && disk.is_current(volume) {
                rest(disk, &mut state, Instant::now() + MAX_IDLE);
            }
            if !disk.is_current(volume) || (state.stopping && state.queue.is_empty()) {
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
                let directory = disk.directory().display();
                tracing::warn!(%directory, "a cache file was removed; opening the directory again");
                disk.observe(Event::Damaged);
                return Ok(());
            }
            let rules = disk.state.lock().rules.clone();
            maintenance.adopt(&mut writer, rules);
            gauge.measure(&mut writer)?;
        }
        if let Some(command) = command {
            execute(command, &mut writer, &mut maintenance)?;
        }
        progress = maintenance.step(&mut writer)?;
    }
    if disk.is_current(volume) {
        writer.note_touches();
        maintenance::save(&mut writer)?;
    }
    volume.files.flush()
}

/// Lets readers and fills reach the writer's volume.
fn put_in_use(writer: &Writer) {
    let disk = &writer.disk;
    writer.publish();
    {
        let mut state = disk.state.lock();
        state.stats.error = None;
        disk.capacity_bytes.store(writer.capacity, Relaxed);
        disk.volume.store(Some(writer.volume.clone()));
        // The settings may have changed while the directory was being opened.
        state.queue.push_back(Command::Measure);
        disk.settled.notify_all();
    }
    let directory = disk.directory().display();
    tracing::info!(%directory, blocks = writer.order.blocks(), "the disk is in use");
}

fn execute(command: Command, writer: &mut Writer, maintenance: &mut Maintenance) -> io::Result<()> {
    match command {
        Command::Store {
            key,
            label,
            data,
            admission,
            done,
        } => {
            let stored = writer.store(key, &label, &data, admission)?;
            drop(data);
            writer.publish();
            done(stored);
        }
        Command::Forget { name, keep } => writer.forget(name, |id| Some(id) != keep)?,
        Command::ForgetOthers { name, versions } => {
            let mut old = holdings::of(writer, name)?;
            old.retain(|holding| !versions.contains(&holding.label.version));
            writer.forget(name, |id| old.iter().any(|holding| holding.id == id))?;
        }
        Command::ForgetVersion { id } => writer.forget(id.name, |other| other == id)?,
        Command::Discard { key } => writer.discard(key)?,
        Command::Remove { key } => writer.forget_block(key)?,
        Command::Clear { prefix, done } => maintenance.clear(writer, prefix, done)?,
        Command::Inspect { name, done } => done(holdings::of(writer, name)?),
        Command::Hottest { count, done } => done(holdings::hottest(writer, count)),
        Command::Revise {
            keys,
            revision,
            done,
        } => {
            writer.revise(&keys, revision);
            writer.publish();
            drop(done);
        }
        // The loop has measured already.
        Command::Measure => {}
    }
    Ok(())
}

/// Waits for work, and meanwhile lets callers of `settle` go on.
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
