//! Capacity that follows the disk. Paths on one device share one budget.
//!
//! Each disk's thread measures for itself and brings the figures here, so a device that hangs holds
//! up no other.

mod governor;

use std::{
    collections::HashMap,
    path::PathBuf,
    sync::{Arc, Weak},
    time::Duration,
};

use governor::{Facts, Governor};
use parking_lot::Mutex;

/// Turns the size of a file system into the most that the cache may store on it.
pub type Size = Arc<dyn Fn(u64) -> u64 + Send + Sync>;

/// Percentages of a file system.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Levels {
    pub high_percent: u8,
    pub safe_percent: u8,
    pub low_percent: u8,
}

#[derive(Clone)]
pub struct Scaling {
    pub levels: Levels,
    /// The levels for a file system that holds one of `kubelet_paths`.
    pub kubelet_levels: Levels,
    pub kubelet_paths: Vec<PathBuf>,
    pub interval: Duration,
    pub expand_after: Duration,
    /// A disk that would have less has nothing.
    pub min_size: Size,
}

impl Scaling {
    pub fn levels_for(&self, file_system: &FileSystem) -> Levels {
        if file_system.is_kubelets {
            self.kubelet_levels
        } else {
            self.levels
        }
    }

    /// A disk keeps its size, unless the file system would be full.
    pub fn off() -> Self {
        let levels = Levels {
            high_percent: 99,
            safe_percent: 98,
            low_percent: 97,
        };
        let (interval, expand_after) = (Duration::from_secs(1), Duration::ZERO);
        Self {
            levels,
            kubelet_levels: levels,
            kubelet_paths: Vec::new(),
            interval,
            expand_after,
            min_size: Arc::new(|_| 0),
        }
    }
}

/// Why a disk has the capacity that it has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    Started,
    Configured,
    HighUsage,
    LowUsage,
    FileSystemResized,
    BelowMinSize,
    Inodes,
}

impl Reason {
    pub const ALL: [Self; 7] = {
        use Reason::*;
        [
            Started,
            Configured,
            HighUsage,
            LowUsage,
            FileSystemResized,
            BelowMinSize,
            Inodes,
        ]
    };

    pub fn name(self) -> &'static str {
        [
            "Started",
            "Configured",
            "HighUsage",
            "LowUsage",
            "FileSystemResized",
            "BelowMinSize",
            "Inodes",
        ][self as usize]
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FileSystem {
    pub device: u64,
    pub total_bytes: u64,
    pub available_bytes: u64,
    pub total_inodes: u64,
    pub available_inodes: u64,
    /// Whether the kubelet evicts pods or collects images when this file system fills.
    pub is_kubelets: bool,
}

/// What one path asks of its device. It counts for as long as it lives.
pub struct Demand {
    pub size: Size,
    pub used_bytes: u64,
    pub is_full: bool,
}

#[derive(Default)]
pub struct Devices(Mutex<HashMap<u64, Device>>);

struct Device {
    members: Vec<Weak<Mutex<Demand>>>,
    governor: Governor,
    /// What the governor was started with.
    premises: (Levels, Vec<u64>),
    total_bytes: u64,
    stepped_at_unix_micros: u64,
}

impl Devices {
    /// The capacity of `member`. The levels are checked when the interval has passed, or if
    /// `is_urgent`.
    pub fn capacity(
        &self,
        member: &Arc<Mutex<Demand>>,
        on: &FileSystem,
        scaling: &Scaling,
        now_unix_micros: u64,
        is_urgent: bool,
    ) -> (u64, Reason) {
        let mut devices = self.0.lock();
        let ours = Arc::downgrade(member);
        devices.retain(|&number, device| {
            device.members.retain(|other| {
                other.strong_count() > 0 && (number == on.device || !other.ptr_eq(&ours))
            });
            !device.members.is_empty()
        });
        let levels = scaling.levels_for(on);
        let (total_bytes, available_bytes) = (on.total_bytes, on.available_bytes);
        let mut facts = Facts {
            total_bytes,
            available_bytes,
            own_bytes: 0,
            is_full: false,
            now_unix_micros,
        };
        let device = devices.entry(on.device).or_insert_with(|| Device {
            members: Vec::new(),
            governor: Governor::new(&facts, levels, Reason::Started),
            premises: (levels, Vec::new()),
            total_bytes,
            stepped_at_unix_micros: now_unix_micros,
        });
        let joins = !device.members.iter().any(|other| other.ptr_eq(&ours));
        if joins {
            device.members.push(ours);
        }
        // Some file systems change their size a little all the time.
        let is_resized = total_bytes.abs_diff(device.total_bytes) > device.total_bytes / 50;
        if is_resized {
            device.total_bytes = total_bytes;
        }
        let mut sizes = Vec::new();
        for demand in device.members.iter().filter_map(Weak::upgrade) {
            let demand = demand.lock();
            sizes.push((demand.size)(device.total_bytes).min(device.total_bytes));
            (facts.own_bytes, facts.is_full) = (
                facts.own_bytes + demand.used_bytes,
                facts.is_full || demand.is_full,
            );
        }

        let waited = Duration::from_micros(now_unix_micros.abs_diff(device.stepped_at_unix_micros));
        let premises = (levels, sizes);
        if joins || is_resized || premises != device.premises {
            let reason = match () {
                () if is_resized => Reason::FileSystemResized,
                () if joins && device.governor.reason == Reason::Started => Reason::Started,
                () => Reason::Configured,
            };
            (device.governor, device.premises) = (Governor::new(&facts, levels, reason), premises);
        } else if is_urgent || waited >= scaling.interval {
            device.governor.step(&facts, levels, scaling.expand_after);
            device.stepped_at_unix_micros = now_unix_micros;
        }
        let size = (member.lock().size)(device.total_bytes).min(device.total_bytes);
        match governor::share(device.governor.budget_bytes, size, &device.premises.1) {
            bytes if bytes > 0 && bytes < (scaling.min_size)(device.total_bytes) => {
                (0, Reason::BelowMinSize)
            }
            bytes => (bytes, device.governor.reason),
        }
    }
}
