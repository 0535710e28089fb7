//! What a run shows of itself while it goes on.

use std::time::Instant;

use datacache_crds::{Figures, Phase, admin::WarmUpProgress};
use parking_lot::Mutex;

use super::pass::PassTotals;
use crate::transfer::batch::BatchProgress;

/// The run writes this, and the admin API reads it.
#[derive(Default)]
pub struct RunStatus {
    progress: Mutex<WarmUpProgress>,
    /// The totals of the load that is under way, which are not yet in `progress`.
    pub load: Mutex<PassTotals>,
    loading_since: Mutex<Option<Instant>>,
}

impl RunStatus {
    pub fn progress(&self) -> WarmUpProgress {
        let mut progress = self.progress.lock().clone();
        if let Some(since) = *self.loading_since.lock() {
            let load = self.load.lock();
            progress.figures.warmed_bytes += load.sum(BatchProgress::held_bytes);
            progress.figures.finished_batches += load.batches;
            let loaded_bytes = load.sum(|member| member.loaded_bytes);
            progress.bytes_per_second =
                (loaded_bytes as f64 / since.elapsed().as_secs_f64()) as u64;
        }
        progress
    }

    pub fn set(&self, phase: Phase, reason: &str, message: impl Into<String>) {
        let mut progress = self.progress.lock();
        progress.phase = phase;
        progress.reason = reason.into();
        progress.message = message.into();
    }

    pub fn figures(&self) -> Figures {
        self.progress.lock().figures.clone()
    }

    pub fn edit_figures(&self, edit: impl FnOnce(&mut Figures)) {
        edit(&mut self.progress.lock().figures);
    }

    /// Shows the totals in `load`, which start anew, as a part of the figures.
    pub fn begin_load(&self) {
        *self.load.lock() = PassTotals::default();
        *self.loading_since.lock() = Some(Instant::now());
    }

    pub fn end_load(&self) {
        *self.loading_since.lock() = None;
    }
}
