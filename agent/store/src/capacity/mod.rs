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

use governor::{Governor, Usage};
use parking_lot::Mutex;

/// Turns the size of a file system into the most that the cache may store on it.
pub type Size = Arc<dyn Fn(u64) -> u64 + Send + Sync>;

/// The levels of usage that steer the capacity, as percentages of a file system. Above the high
/// level the cache shrinks to the safe one, and below the low level it may grow to it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Levels {
    pub high_percent: u8,
    pub safe_percent: u8,
    pub low_percent: u8,
}

/// How a disk's capacity follows the free space of its file system.
#[derive(Clone)]
pub struct Scaling {
    pub levels: Levels,
    /// The levels for a file system that holds one of `kubelet_paths`.
    pub kubelet_levels: Levels,
    pub kubelet_paths: Vec<PathBuf>,
    pub interval: Duration,
    pub expand_after: Duration,
    /// A disk whose capacity would be less than this gets none.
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

    /// Makes settings under which a disk keeps its size, unless the file system would be full.
    pub fn off() -> Self {
        let levels = Levels {
            high_percent: 99,
            safe_percent: 98,
            low_percent: 97,
        };

        Self {
            levels,
            kubelet_levels: levels,
            kubelet_paths: Vec::new(),
            interval: Duration::from_secs(1),
            expand_after: Duration::ZERO,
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
        match self {
            Self::Started => "Started",
            Self::Configured => "Configured",
            Self::HighUsage => "HighUsage",
            Self::LowUsage => "LowUsage",
            Self::FileSystemResized => "FileSystemResized",
            Self::BelowMinSize => "BelowMinSize",
            Self::Inodes => "Inodes",
        }
    }
}

/// One measurement of a file system.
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

/// The budget of each device, by its number.
#[derive(Default)]
pub struct Devices(Mutex<HashMap<u64, Device>>);

struct Device {
    members: Vec<Weak<Mutex<Demand>>>,
    governor: Governor,
    /// The levels that the governor was started with.
    levels: Levels,
    /// The members' sizes that the governor was started with.
    sizes: Vec<u64>,
    total_bytes: u64,
    stepped_at_unix_micros: u64,
}

impl Demand {
    fn size_on(&self, total_bytes: u64) -> u64 {
        (self.size)(total_bytes).min(total_bytes)
    }
}

impl Devices {
    /// Returns the capacity of `member`, and the reason for it. The levels are checked when the
    /// interval has passed, or if `is_urgent`.
    pub fn capacity(
        &self,
        member: &Arc<Mutex<Demand>>,
        file_system: &FileSystem,
        scaling: &Scaling,
        now_unix_micros: u64,
        is_urgent: bool,
    ) -> (u64, Reason) {
        let mut devices = self.0.lock();
        let ours = Arc::downgrade(member);
        // Paths that are gone leave their device, and so does this one if it is now on another.
        devices.retain(|&number, device| {
            let has_moved = |other: &Weak<_>| other.ptr_eq(&ours) && number != file_system.device;
            device
                .members
                .retain(|other| other.strong_count() > 0 && !has_moved(other));
            !device.members.is_empty()
        });
        let levels = scaling.levels_for(file_system);
        let total_bytes = file_system.total_bytes;
        let mut usage = Usage {
            total_bytes,
            available_bytes: file_system.available_bytes,
            own_bytes: 0,
            is_full: false,
            now_unix_micros,
        };
        let device = devices.entry(file_system.device).or_insert_with(|| Device {
            members: Vec::new(),
            governor: Governor::new(&usage, levels, Reason::Started),
            levels,
            sizes: Vec::new(),
            total_bytes,
            stepped_at_unix_micros: now_unix_micros,
        });
        let is_new_member = !device.members.iter().any(|other| other.ptr_eq(&ours));
        if is_new_member {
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
            sizes.push(demand.size_on(device.total_bytes));
            usage.own_bytes += demand.used_bytes;
            usage.is_full |= demand.is_full;
        }

        let waited = Duration::from_micros(now_unix_micros.abs_diff(device.stepped_at_unix_micros));
        if is_new_member || is_resized || levels != device.levels || sizes != device.sizes {
            let reason = if is_resized {
                Reason::FileSystemResized
            } else if is_new_member && device.governor.reason == Reason::Started {
                Reason::Started
            } else {
                Reason::Configured
            };
            device.governor = Governor::new(&usage, levels, reason);
            device.levels = levels;
            device.sizes = sizes;
        } else if is_urgent || waited >= scaling.interval {
            device.governor.step(&usage, levels, scaling.expand_after);
            device.stepped_at_unix_micros = now_unix_micros;
        }

        let size = member.lock().size_on(device.total_bytes);
        let bytes = governor::share(device.governor.budget_bytes, size, &device.sizes);
        if bytes > 0 && bytes < (scaling.min_size)(device.total_bytes) {
            return (0, Reason::BelowMinSize);
        }
        (bytes, device.governor.reason)
    }
}
