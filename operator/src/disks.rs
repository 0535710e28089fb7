//! Which directory of a node an agent gets.
//!
//! Invariant: creating a DataCache hands out one new directory below an allowed path, and nothing else. A pod's hostPath
//! is always an allowed path itself. Only this program sees all of it; the agent mounts its own directory by subPath.

use std::{
    os::fd::OwnedFd,
    path::{Component, Path, PathBuf},
};

use anyhow::{Context, bail, ensure};
use datacache_crds::DataCache;
use rustix::{
    fs::{Gid, Mode, OFlags, Uid, fchown, fstat, mkdirat, open, openat},
    io::Errno,
};

pub const AGENT_UID: u32 = 65532;

#[derive(Debug, PartialEq, Eq)]
pub struct Mount {
    /// One of the allowed paths.
    pub root: PathBuf,
    /// The cache's own directory, relative to `root`.
    pub below: PathBuf,
}

/// A mount for each of the cache's disks, or why one of them is not allowed.
pub fn mounts(cache: &DataCache, allowed: &[PathBuf]) -> Result<Vec<Mount>, String> {
    let mount = |path: &str| {
        let within = allowed.iter().filter_map(|root| Some((root, Path::new(path).strip_prefix(root).ok()?)));
        // The deepest root, so that an administrator can allow a symlink or a mount point by naming it.
        let (root, rest) = within.min_by_key(|(_, rest)| rest.components().count()).ok_or_else(|| {
            format!("spec.blockCache.disks: {path:?} is not under the chart's allowedHostPaths, which are {allowed:?}")
        })?;
        Ok(Mount { root: root.clone(), below: rest.join(cache.directory()).components().collect() })
    };
    // Also while `spec.enabled` is false, so that turning the cache off and on restarts no pod.
    let blocks = &cache.spec.block_cache;
    blocks.disks.iter().filter(|_| blocks.enabled).map(|disk| mount(&disk.path)).collect()
}

/// Makes `below` under `root` and gives it to `owner`, following no symlink on the way.
pub fn prepare(root: &Path, below: &Path, owner: u32) -> anyhow::Result<()> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
    let descend = |parent: OwnedFd, part: Component| {
        let Component::Normal(name) = part else { bail!("the path is not plain") };
        ensure!(fstat(&parent)?.st_uid != AGENT_UID, "the path leads through another cache's directory");
        match mkdirat(&parent, name, Mode::RWXU) {
            Ok(()) | Err(Errno::EXIST) => {}
            Err(error) => bail!("cannot make {name:?}: {error}"),
        }
        match openat(&parent, name, flags | OFlags::NOFOLLOW, Mode::empty()) {
            Err(Errno::LOOP | Errno::NOTDIR) => {
                bail!("{name:?} is a symlink or a file; name the real directory instead")
            }
            opened => Ok(opened?),
        }
    };
    let make = || {
        let directory = below.components().try_fold(open(root, flags, Mode::empty())?, descend)?;
        if fstat(&directory)?.st_uid != owner {
            fchown(directory, Some(Uid::from_raw(owner)), Some(Gid::from_raw(owner)))?;
        }
        anyhow::Ok(())
    };
    make().with_context(|| format!("cannot prepare {below:?} under an allowed host path"))
}

#[cfg(test)]
mod tests {
    use std::{fs, os::unix::fs::symlink};

    use super::*;

    #[test]
    fn a_symlink_is_never_followed() {
        let (root, outside) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        let me = rustix::process::getuid().as_raw();
        prepare(root.path(), Path::new("nvme/lake_a"), me).unwrap();
        prepare(root.path(), Path::new("nvme/lake_a"), me).unwrap();
        symlink(outside.path(), root.path().join("nvme/link")).unwrap();
        for below in ["nvme/link", "nvme/link/lake_a", "nvme/../../lake_a"] {
            assert!(prepare(root.path(), Path::new(below), me).is_err(), "{below}");
        }
        assert!(root.path().join("nvme/lake_a").is_dir());
        assert_eq!(fs::read_dir(outside.path()).unwrap().count(), 0);
    }
}
