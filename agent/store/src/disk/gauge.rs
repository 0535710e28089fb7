//! Measures a disk's file system, and sets the writer's capacity from it.

use std::{io, sync::atomic::Ordering::Relaxed};

use super::{
    format::{MAX_SEGMENTS, SEGMENT_BYTES},
    writer::Writer,
};
use crate::{
    capacity::{FileSystem, Reason},
    rules::EvictAhead,
};

/// The cache grows only when it is this full, of what eviction ahead lets it hold.
const FULL_PERCENT: u64 = 90;

/// What the last measurement of a disk's file system found.
#[derive(Default)]
pub struct Gauge {
    used_bytes_before: Option<u64>,
    total_bytes: u64,
    is_short_of_inodes: bool,
}

impl Gauge {
    /// Says whether the cache has taken another percent of the file system, which a fast fill does
    /// between two ticks.
    pub fn is_due(&self, writer: &Writer) -> bool {
        self.used_bytes_before
            .is_none_or(|before| writer.used_bytes() > before + self.total_bytes / 100)
    }

    pub fn measure(&mut self, writer: &mut Writer) -> io::Result<()> {
        let disk = writer.disk.clone();
        let rules = writer.rules.clone();
        let used_bytes = writer.used_bytes();
        let files = &writer.volume.files;
        let file_system = files.file_system(&rules.scaling.kubelet_paths)?;
        let now = disk.now();
        self.total_bytes = file_system.total_bytes;
        let held_percent = rules
            .evict_ahead
            .map_or(100, |levels| u64::from(levels.stop_percent));
        {
            let mut demand = disk.demand.lock();
            demand.used_bytes = used_bytes;
            demand.is_full = writer.has_refused
                || used_bytes >= writer.capacity / 10_000 * held_percent * FULL_PERCENT;
        }
        // The cache's own growth must not carry the file system past the high level between two
        // intervals.
        let is_urgent = self
            .used_bytes_before
            .is_none_or(|before| used_bytes > before);
        self.used_bytes_before = Some(used_bytes);
        let (mut capacity, mut reason) =
            disk.devices
                .capacity(&disk.demand, &file_system, &rules.scaling, now, is_urgent);

        // A segment is the only thing that takes an inode, so the cache stays within those that it
        // has.
        let was_short = self.is_short_of_inodes;
        self.is_short_of_inodes = rules
            .evict_ahead
            .is_some_and(|levels| lacks_inodes(&file_system, levels, was_short));
        writer.max_segments = if self.is_short_of_inodes {
            writer.segments().max(1)
        } else {
            MAX_SEGMENTS as u64
        };
        let max_bytes = writer.max_segments * SEGMENT_BYTES;
        let has_shortage_ended = was_short && !self.is_short_of_inodes;
        if capacity > max_bytes || has_shortage_ended {
            capacity = capacity.min(max_bytes);
            reason = Reason::Inodes;
        }

        if capacity != writer.capacity {
            writer.has_refused = false;
        }
        writer.capacity = capacity;
        let mut state = disk.state.lock();
        state.stats.file_system = file_system;
        state.stats.levels = rules.scaling.levels_for(&file_system);
        if disk.is_current(&writer.volume) {
            disk.capacity_bytes.store(capacity, Relaxed);
        }
        if let Some(change) = state.stats.note_capacity(capacity, reason, now) {
            tracing::info!(
                directory = %disk.directory().display(),
                from = change.from_bytes,
                to = capacity,
                reason = change.reason.name(),
                "the capacity changed"
            );
        }
        Ok(())
    }
}

/// Says whether too few inodes are free. A shortage begins at the start level, and ends at the stop
/// level.
fn lacks_inodes(file_system: &FileSystem, levels: EvictAhead, was_short: bool) -> bool {
    let level = if was_short {
        levels.stop_percent
    } else {
        levels.start_percent
    };
    let used = file_system
        .total_inodes
        .saturating_sub(file_system.available_inodes);
    u128::from(used) * 100 > u128::from(file_system.total_inodes) * u128::from(level)
}
