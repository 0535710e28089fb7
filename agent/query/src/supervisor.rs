//! Runs the server as a child process, and starts it again when it dies.
//!
//! A container that ends takes its whole pod out of the Service, the agent's S3 port included. And
//! when a container passes its memory limit, the kernel may end all of its processes. So this small
//! process stays, and kills the server before the kernel would.

use std::{env, fs, process::ExitCode, time::Duration};

use anyhow::Context;
use datacache_common::backoff::Backoff;
use rustix::process::{Pid, Signal, kill_process};
use tokio::{
    process::Command,
    signal::unix::{SignalKind, signal},
    time::{Instant, sleep},
};

/// The server has the same arguments as its supervisor, and knows itself by this variable.
pub const SUPERVISED: &str = "DATACACHE_SUPERVISED";
/// The rest is for this process, for the kernel, and for what the server takes between two looks.
const KILL_PERCENT: u64 = 95;
/// The looks at the server's memory are timed as if it could take no more than this in a second.
const FASTEST_GROWTH_BYTES: f64 = 16e9;
const SHORTEST_WAIT: Duration = Duration::from_millis(1);
const BACKOFF: Backoff = Backoff {
    first: Duration::from_millis(100),
    longest: Duration::from_secs(5),
};
/// A server that has lived this long is started again with the shortest wait.
const HEALTHY_AGE: Duration = Duration::from_secs(10);

/// Supervises until SIGTERM or SIGINT, and returns the server's exit code.
pub async fn run(limit_bytes: u64) -> anyhow::Result<ExitCode> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut stop = async || {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    };
    let mut deaths = 0;
    loop {
        let started = Instant::now();
        let mut server = Command::new(env::current_exe()?)
            .args(env::args_os().skip(1))
            .env(SUPERVISED, "")
            .spawn()
            .context("cannot start the server")?;
        let pid = server.id().and_then(|id| Pid::from_raw(id.cast_signed()));
        let pid = pid.context("the server has no process id")?;
        let mut is_stopping = false;
        let status = loop {
            tokio::select! {
                status = server.wait() => break status?,
                () = stop() => {
                    is_stopping = true;
                    kill_process(pid, Signal::TERM)?;
                }
                resident = outgrows(pid, limit_bytes / 100 * KILL_PERCENT) => {
                    tracing::error!(resident, limit_bytes, "killing the server, for want of memory");
                    server.kill().await?;
                }
            }
        };
        // A server that refuses to start the first time is wrongly set up, and that should show.
        if is_stopping || deaths == 0 && status.code().is_some() && started.elapsed() < HEALTHY_AGE
        {
            return Ok(status
                .code()
                .map_or(ExitCode::FAILURE, |code| ExitCode::from(code as u8)));
        }
        deaths = if started.elapsed() < HEALTHY_AGE {
            deaths + 1
        } else {
            1
        };
        tracing::error!(%status, "the server has died, and is started again");
        tokio::select! {
            () = sleep(BACKOFF.after(deaths)) => {}
            () = stop() => return Ok(ExitCode::SUCCESS),
        }
    }
}

/// Waits until a process holds more than `bytes`, and returns how much that is.
async fn outgrows(pid: Pid, bytes: u64) -> u64 {
    loop {
        let resident = own_bytes(pid).unwrap_or(0);
        let Some(room) = bytes.checked_sub(resident) else {
            return resident;
        };
        sleep(Duration::from_secs_f64(room as f64 / FASTEST_GROWTH_BYTES).max(SHORTEST_WAIT)).await;
    }
}

/// Returns a process's resident memory without its files' pages, which the kernel can drop.
fn own_bytes(pid: Pid) -> Option<u64> {
    let counts = fs::read_to_string(format!("/proc/{}/statm", pid.as_raw_nonzero())).ok()?;
    let mut pages = counts
        .split(' ')
        .skip(1)
        .map(|count| count.parse::<u64>().ok());
    let (resident, of_files) = (pages.next()??, pages.next()??);
    Some(resident.saturating_sub(of_files) * rustix::param::page_size() as u64)
}
