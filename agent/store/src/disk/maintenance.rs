//! What a disk's thread does between commands, in steps short enough that fills go on.

use std::{
    collections::VecDeque,
    io,
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};

use super::{
    format::{ROW_BYTES, Row},
    sweep::{Cleared, Progress, Purpose, Sweep},
    writer::Writer,
};
use crate::{
    policy::{GROUP_ROWS, Tables},
    rules::Rules,
};

const EVICTIONS_PER_STEP: usize = 16;
const REVIEWS_PER_STEP: u32 = 16_384;
const GROUPS_PER_STEP: u32 = 64;
/// What the `tables` file holds while the tags refer to no one set of tables.
const MIXED_TAGS: &str = "mixed\n";

/// A pass over all rows, repeated no sooner than a pause that grows with their number.
struct Pass {
    next: Option<u32>,
    ended_at: Instant,
}

impl Pass {
    fn new() -> Self {
        Self {
            next: None,
            ended_at: Instant::now(),
        }
    }

    /// Returns the next `length` of `0..end`. Between passes it asks `is_due`, with the pause so
    /// far, whether to begin one.
    fn step(&mut self, end: u32, length: u32, is_due: impl FnOnce(Duration) -> bool) -> Range<u32> {
        let start = match self.next {
            Some(next) => next,
            None if is_due(self.ended_at.elapsed()) => 0,
            None => return 0..0,
        };
        let next = start + length;
        self.next = (next < end).then_some(next);
        self.ended_at = Instant::now();
        start..end.min(next)
    }
}

/// The background work of one disk, and how far each part of it has come.
pub struct Maintenance {
    /// The first of these sweeps is under way, and the others wait.
    sweeps: VecDeque<Sweep>,
    /// The digest of the tables that the tags refer to, or will when the sweep for them has ended.
    tagged_for: Vec<u8>,
    /// This pass moves blocks into and out of the TTL queue.
    review: Pass,
    /// This pass writes changed marks to the catalog.
    saving: Pass,
}

impl Maintenance {
    pub fn new(writer: &mut Writer) -> io::Result<Self> {
        let mut maintenance = Self {
            sweeps: VecDeque::new(),
            tagged_for: writer.volume.files.tables_digest()?,
            review: Pass::new(),
            saving: Pass::new(),
        };
        maintenance.adopt_tables(writer);
        Ok(maintenance)
    }

    /// Takes up the latest rules.
    pub fn adopt(&mut self, writer: &mut Writer, rules: Arc<Rules>) {
        writer.order.policy = rules.policy;
        let before = std::mem::replace(&mut writer.rules, rules);
        if before.tables != writer.rules.tables {
            self.adopt_tables(writer);
        }
    }

    /// Drops everything at once, or starts a sweep for a prefix.
    pub fn clear(
        &mut self,
        writer: &mut Writer,
        prefix: String,
        done: Box<dyn FnOnce(Cleared) + Send>,
    ) -> io::Result<()> {
        if prefix.is_empty() {
            let cleared = Cleared {
                blocks: writer.order.blocks(),
                bytes: writer.order.bytes().iter().sum(),
            };
            writer.clear()?;
            writer.publish();
            done(cleared);
        } else {
            self.sweeps
                .push_back(Sweep::new(Purpose::Clear { prefix, done }));
        }
        Ok(())
    }

    /// Does a little of each kind of work.
    pub fn step(&mut self, writer: &mut Writer) -> io::Result<Progress> {
        let mut evicted = 0;
        while evicted < EVICTIONS_PER_STEP && (writer.shrink()? || writer.evict_ahead()?) {
            evicted += 1;
        }
        let span = writer.order.lists.span();
        // The pauses keep reviews to a few percent of a core, and saving to 2 MB a second.
        let is_due =
            |pause| pause >= Duration::from_nanos(500) * span && writer.order.begin_review();
        let reviewed = self.review.step(span, REVIEWS_PER_STEP, is_due);
        for row in reviewed.clone() {
            if let Some(mark) = writer.order.lists.get(row) {
                writer.order.revise(row, mark);
            }
        }
        let groups = writer.order.lists.groups();
        let is_due =
            |pause| pause >= (Duration::from_millis(2) * groups).max(Duration::from_secs(10));
        for group in self.saving.step(groups, GROUPS_PER_STEP, is_due) {
            save_group(writer, group)?;
        }
        let has_sweeps = !self.sweeps.is_empty();
        self.step_sweep(writer)?;
        if evicted > 0 || !reviewed.is_empty() || self.saving.next.is_some() || has_sweeps {
            Ok(Progress::More)
        } else {
            Ok(Progress::Done)
        }
    }

    fn adopt_tables(&mut self, writer: &mut Writer) {
        let tables = Tables::new(&writer.rules.tables);
        let digest = tables.digest().into_bytes();
        writer.order.set_tables(tables);
        self.review.next = writer.order.begin_review().then_some(0);
        if digest != self.tagged_for {
            // On a full file system this fails, and the old digest is then as good as any wrong
            // one.
            drop(writer.volume.files.set_tables_digest(MIXED_TAGS));
            self.sweeps
                .retain(|sweep| !matches!(sweep.purpose, Purpose::Tag));
            self.sweeps.push_back(Sweep::new(Purpose::Tag));
            self.tagged_for = digest;
        }
    }

    fn step_sweep(&mut self, writer: &mut Writer) -> io::Result<()> {
        let Some(mut sweep) = self.sweeps.pop_front() else {
            return Ok(());
        };
        if sweep.step(writer)? == Progress::More {
            self.sweeps.push_front(sweep);
            return Ok(());
        }
        match sweep.purpose {
            Purpose::Clear { done, .. } => {
                writer.publish();
                done(sweep.cleared);
            }
            Purpose::Tag => {
                save(writer)?;
                let digest = writer.order.tables().digest();
                writer.volume.files.set_tables_digest(&digest)?;
            }
        }
        Ok(())
    }
}

/// Writes every changed mark to the catalog.
pub fn save(writer: &mut Writer) -> io::Result<()> {
    for group in 0..writer.order.lists.groups() {
        save_group(writer, group)?;
    }
    Ok(())
}

fn save_group(writer: &mut Writer, group: u32) -> io::Result<()> {
    if !writer.order.lists.take_changed(group) {
        return Ok(());
    }
    let first = group * GROUP_ROWS;
    let lists = &writer.order.lists;
    let index = writer.volume.index.read();
    let encode = |row| {
        let (key, slot) = index.row(row)?;
        let mark = lists.get(row)?;
        Some(Row { key, slot, mark }.encode())
    };
    let rows: Vec<_> = (first..lists.span().min(first + GROUP_ROWS))
        .map(|row| encode(row).unwrap_or([0; ROW_BYTES]))
        .collect();
    drop(index);
    writer.publish();
    writer.volume.files.write_rows(first, &rows)
}
