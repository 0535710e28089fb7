//! What the agent takes from its process and its machine.

use std::{env, path::PathBuf};

use anyhow::Context;
use datacache_store::FaultHook;
use sysinfo::{MemoryRefreshKind, RefreshKind, System};

/// What does not come from the manifest, and is fixed for the life of the process.
pub struct Environment {
    pub node: String,
    pub admin_token: Option<String>,
    /// The memory that this process may use, unless the manifest names a limit.
    pub memory_bytes: u64,
    /// Paths on the file systems that the kubelet watches.
    pub kubelet_paths: Vec<PathBuf>,
    /// Tests inject disk faults through this.
    pub disk_faults: Option<FaultHook>,
}

impl Environment {
    pub fn of_process(node: String) -> anyhow::Result<Self> {
        let token = env::var("DATACACHE_ADMIN_TOKEN").unwrap_or_default();
        let token = token.trim();
        // In a pod, the first is a file in the kubelet's directory, and the root lies with the
        // images.
        let is_in_pod = env::var_os("KUBERNETES_SERVICE_HOST").is_some();
        let kubelet_paths: &[&str] = if is_in_pod {
            &["/dev/termination-log", "/"]
        } else {
            &["/var/lib/kubelet"]
        };
        Ok(Self {
            node,
            admin_token: (!token.is_empty()).then(|| token.to_owned()),
            memory_bytes: memory_limit()?,
            kubelet_paths: kubelet_paths.iter().map(PathBuf::from).collect(),
            disk_faults: None,
        })
    }
}

fn memory_limit() -> anyhow::Result<u64> {
    let only_memory = RefreshKind::nothing().with_memory(MemoryRefreshKind::nothing().with_ram());
    let system =
        System::new_with_specifics(only_memory).context("cannot read the size of the memory")?;
    // The operator passes the container's limit, which is right under either version of cgroups.
    let given = env::var("DATACACHE_MEMORY_LIMIT_BYTES")
        .ok()
        .and_then(|bytes| bytes.parse().ok());
    let of_cgroup = system
        .cgroup_limits()
        .map_or(u64::MAX, |limits| limits.total_memory);
    Ok(given.unwrap_or(of_cgroup).min(system.total_memory()))
}
