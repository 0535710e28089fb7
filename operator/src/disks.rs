//! Which directory of a node an agent gets.
//!
//! Invariant: creating a DataCache hands out one new directory below an allowed path, and nothing
//! else. A pod's hostPath is always an allowed path itself. Only this program sees all of it; the
//! agent mounts its own directory by subPath.

use std::{
    fs::{self, DirEntry, File, TryLockError},
    io,
    os::unix::fs::{MetadataExt, fchown},
    path::{Component, Path, PathBuf},
    thread,
    time::{Duration, UNIX_EPOCH},
};

use anyhow::{Context, bail, ensure};
use datacache_crds::{DataCache, Disk};
use rustix::{
    fs::{Mode, OFlags, fstat, mkdirat, open, openat},
    io::Errno,
};
use serde::{Deserialize, Serialize};

/// The user that agents run as.
pub const AGENT_UID: u32 = 65532;
/// How long a sweep spares a directory that was just prepared. By then the agent has locked it, or
/// the operator has called off the sweep.
pub const START_GRACE: Duration = Duration::from_secs(10);
const SWEEP_TRIES: usize = 60;

/// A cache's directory on a node, split into the hostPath and the subPath that lead to it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Mount {
    /// One of the allowed paths.
    pub root: PathBuf,
    /// The cache's own directory, relative to `root`.
    pub below: PathBuf,
}

impl Mount {
    /// The directory on the node, which other allowed paths may split differently.
    pub fn path(&self) -> PathBuf {
        self.root.join(&self.below)
    }
}

/// Returns a mount for each of the cache's disks, or says why one of them is not allowed.
pub fn mounts(cache: &DataCache, allowed: &[PathBuf]) -> Result<Vec<Mount>, String> {
    // `spec.enabled` plays no part, so that turning the cache off and on restarts no pod.
    let block_cache = &cache.spec.block_cache;
    if !block_cache.enabled {
        return Ok(Vec::new());
    }
    let mut mounts = Vec::new();
    for Disk { path, .. } in &block_cache.disks {
        let roots = allowed
            .iter()
            .filter_map(|root| Some((root, Path::new(path).strip_prefix(root).ok()?)));
        // The deepest root wins, so that an administrator can allow a symlink or a mount point by
        // naming it.
        let Some((root, rest)) = roots.min_by_key(|(_, rest)| rest.components().count()) else {
            return Err(format!(
                "spec.blockCache.disks: {path:?} is not under the chart's allowedHostPaths, \
                 which are {allowed:?}"
            ));
        };
        mounts.push(Mount {
            root: root.clone(),
            below: rest.join(cache.directory()).components().collect(),
        });
    }
    Ok(mounts)
}

/// What to do about a directory that does not exist.
#[derive(Clone, Copy, PartialEq)]
enum IfMissing {
    Create,
    GiveUp,
}

/// Opens `below` under `root`, following no symlink on the way, and locks it so that `prepare` and
/// `sweep` take turns. Returns `None` if it does not exist and is not to be made.
fn open_locked(root: &Path, below: &Path, if_missing: IfMissing) -> anyhow::Result<Option<File>> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
    let mut directory = open(root, flags, Mode::empty())?;
    for part in below.components() {
        let Component::Normal(name) = part else {
            bail!("the path is not plain")
        };
        ensure!(
            fstat(&directory)?.st_uid != AGENT_UID,
            "the path leads through another cache's directory"
        );
        if if_missing == IfMissing::Create {
            match mkdirat(&directory, name, Mode::RWXU) {
                Ok(()) | Err(Errno::EXIST) => {}
                Err(error) => bail!("cannot make {name:?}: {error}"),
            }
        }
        directory = match openat(&directory, name, flags | OFlags::NOFOLLOW, Mode::empty()) {
            Err(Errno::NOENT | Errno::LOOP | Errno::NOTDIR) if if_missing == IfMissing::GiveUp => {
                return Ok(None);
            }
            Err(Errno::LOOP | Errno::NOTDIR) => {
                bail!("{name:?} is a symlink or a file; name the real directory instead")
            }
            opened => opened?,
        };
    }
    let directory = File::from(directory);
    directory.lock()?;
    // A sweep that had the lock first has removed the directory, so start again.
    if directory.metadata()?.nlink() == 0 {
        open_locked(root, below, if_missing)
    } else {
        Ok(Some(directory))
    }
}

/// Makes `below` under `root` and gives it to `owner`.
pub fn prepare(root: &Path, below: &Path, owner: u32) -> anyhow::Result<()> {
    let make = || {
        let directory = open_locked(root, below, IfMissing::Create)?.context("it has gone")?;
        // This is done even if the owner is right already, because the new change time holds off a
        // sweep until the agent has started.
        anyhow::Ok(fchown(directory, Some(owner), Some(owner))?)
    };
    make().with_context(|| format!("cannot prepare {below:?} under an allowed host path"))
}

/// Removes what `prepare` made, unless an agent uses it. One that was prepared within `start_grace`
/// is waited for.
pub fn sweep(root: &Path, below: &Path, owner: u32, start_grace: Duration) -> anyhow::Result<()> {
    let remove = || {
        for _ in 0..SWEEP_TRIES {
            let Some(directory) = open_locked(root, below, IfMissing::GiveUp)? else {
                return Ok(());
            };
            let path = root.join(below);
            let found = directory.metadata()?;
            // A directory with another owner was never an agent's.
            if found.uid() != owner {
                return Ok(());
            }
            let changed_at = UNIX_EPOCH + Duration::from_secs(found.ctime().max(0) as u64);
            let is_new = changed_at.elapsed().is_ok_and(|age| age < start_grace);
            if !is_new && !is_in_use(&path)? {
                return Ok(fs::remove_dir_all(path)?);
            }
            drop(directory);
            thread::sleep(start_grace / 10);
        }
        bail!("an agent still uses it")
    };
    remove().with_context(|| format!("cannot remove {below:?} under an allowed host path"))
}

/// Returns whether an agent runs in a directory, which it shows by holding the lock on `NODE/lock`.
fn is_in_use(directory: &Path) -> io::Result<bool> {
    let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let is_held = |entry: DirEntry| {
        let lock = open(entry.path().join("lock"), flags, Mode::empty()).map(File::from);
        lock.is_ok_and(|lock| matches!(lock.try_lock(), Err(TryLockError::WouldBlock)))
    };
    Ok(fs::read_dir(directory)?
        .flatten()
        .filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()))
        .any(is_held))
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn a_symlink_is_never_followed() {
        let root = tempfile::tempdir().unwrap();
        let outside = tempfile::tempdir().unwrap();
        let me = rustix::process::getuid().as_raw();
        prepare(root.path(), Path::new("nvme/lake_a"), me).unwrap();
        prepare(root.path(), Path::new("nvme/lake_a"), me).unwrap();
        symlink(outside.path(), root.path().join("nvme/link")).unwrap();
        for below in ["nvme/link", "nvme/link/lake_a", "nvme/../../lake_a"] {
            assert!(
                prepare(root.path(), Path::new(below), me).is_err(),
                "{below}"
            );
        }
        assert!(root.path().join("nvme/lake_a").is_dir());
        assert_eq!(fs::read_dir(outside.path()).unwrap().count(), 0);
    }

    #[test]
    fn a_sweep_takes_only_an_agents_directory_that_is_not_in_use() {
        let root = tempfile::tempdir().unwrap();
        let outside = tempfile::tempdir().unwrap();
        let me = rustix::process::getuid().as_raw();
        let own = root.path().join("lake_a");
        let sweep =
            |below: &str, owner| sweep(root.path(), Path::new(below), owner, Duration::ZERO);
        fs::create_dir_all(own.join("node")).unwrap();
        fs::create_dir_all(outside.path().join("lake_a")).unwrap();
        symlink(outside.path(), own.join("link")).unwrap();
        symlink(outside.path(), root.path().join("link")).unwrap();
        let lock = File::create(own.join("node/lock")).unwrap();
        lock.lock().unwrap();
        assert!(format!("{:#}", sweep("lake_a", me).unwrap_err()).contains("still uses it"));
        drop(lock);
        sweep("lake_a", me + 1).unwrap();
        assert!(own.exists());
        for below in ["link/lake_a", "link", "lake_a", "lake_a"] {
            sweep(below, me).unwrap();
        }
        assert!(!own.exists() && outside.path().join("lake_a").exists());
    }
}
