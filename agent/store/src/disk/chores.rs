//! What a disk's thread does between commands, in steps short enough that fills go on.

use std::{
    collections::VecDeque,
    io,
    sync::Arc,
    time::{Duration, Instant},
};

use super::{
    format::{ROW_BYTES, Row},
    sweep::{Cleared, Purpose, Sweep},
    writer::Writer,
};
use crate::{
    Rules,
    policy::{GROUP_ROWS, Tables},
};

const EVICTIONS_IN_A_STEP: usize = 16;
const REVIEWS_IN_A_STEP: u32 = 16_384;
const GROUPS_IN_A_STEP: u32 = 64;
/// What the `tables` file holds while the tags refer to no one set of tables.
const MIXED_TAGS: &str = "mixed\n";

/// A pass over all rows, repeated no sooner than a pause that grows with their number.
struct Pass {
    next: Option<u32>,
    ended_at: Instant,
}

impl Pass {
    /// The next `length` of `0..end`, if a pass is under way or `begins` one.
    fn step(
        &mut self,
        end: u32,
        length: u32,
        begins: impl FnOnce(Duration) -> bool,
    ) -> std::ops::Range<u32> {
        let Some(start) = self
            .next
            .or_else(|| begins(self.ended_at.elapsed()).then_some(0))
        else {
            return 0..0;
        };
        (self.next, self.ended_at) = (
            Some(start + length).filter(|&next| next < end),
            Instant::now(),
        );
        start..end.min(start + length)
    }
}

pub struct Chores {
    /// The first is under way.
    sweeps: VecDeque<Sweep>,
    /// The digest of the tables that the tags refer to, or will when the sweep for them has ended.
    tagged_for: Vec<u8>,
    /// Moves blocks into and out of the TTL queue.
    review: Pass,
    /// Writes changed marks to the catalog.
    saving: Pass,
}

impl Chores {
    pub fn new(writer: &mut Writer) -> io::Result<Self> {
        let [review, saving] = [(); 2].map(|()| Pass {
            next: None,
            ended_at: Instant::now(),
        });
        let mut chores = Self {
            sweeps: VecDeque::new(),
            tagged_for: writer.volume.files.tables()?,
            review,
            saving,
        };
        chores.adopt_tables(writer);
        Ok(chores)
    }

    pub fn adopt(&mut self, writer: &mut Writer, rules: Arc<Rules>) {
        writer.order.policy = rules.policy;
        let before = std::mem::replace(&mut writer.rules, rules);
        if before.tables != writer.rules.tables {
            self.adopt_tables(writer);
        }
    }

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

    /// Does a little of each, and says whether more is waiting.
    pub fn step(&mut self, writer: &mut Writer) -> io::Result<bool> {
        let mut evicted = 0;
        while evicted < EVICTIONS_IN_A_STEP && (writer.shrink()? || writer.evict_ahead()?) {
            evicted += 1;
        }
        let span = writer.order.lists.span();
        // The pauses keep reviews to a few percent of a core, and saving to 2 MB a second.
        let is_due =
            |pause| pause >= Duration::from_nanos(500) * span && writer.order.begin_review();
        let reviewed = self.review.step(span, REVIEWS_IN_A_STEP, is_due);
        for row in reviewed.clone() {
            writer
                .order
                .lists
                .get(row)
                .inspect(|&mark| writer.order.revise(row, mark));
        }
        let groups = writer.order.lists.groups();
        let is_due =
            |pause| pause >= (Duration::from_millis(2) * groups).max(Duration::from_secs(10));
        self.saving
            .step(groups, GROUPS_IN_A_STEP, is_due)
            .try_for_each(|group| save_group(writer, group))?;
        let swept = self.sweep(writer)?;
        Ok(evicted > 0 || !reviewed.is_empty() || self.saving.next.is_some() || swept)
    }

    fn adopt_tables(&mut self, writer: &mut Writer) {
        let tables = Tables::new(&writer.rules.tables);
        let digest = tables.digest().into_bytes();
        writer.order.set_tables(tables);
        self.review.next = writer.order.begin_review().then_some(0);
        if digest != self.tagged_for {
            // On a full file system this fails, and the old digest is then as good as any wrong
            // one.
            drop(writer.volume.files.set_tables(MIXED_TAGS));
            self.sweeps
                .retain(|sweep| !matches!(sweep.purpose, Purpose::Tag));
            self.sweeps.push_back(Sweep::new(Purpose::Tag));
            self.tagged_for = digest;
        }
    }

    fn sweep(&mut self, writer: &mut Writer) -> io::Result<bool> {
        let Some(mut sweep) = self.sweeps.pop_front() else {
            return Ok(false);
        };
        if sweep.step(writer)? {
            self.sweeps.push_front(sweep);
        } else if let Purpose::Clear { done, .. } = sweep.purpose {
            writer.publish();
            done(sweep.cleared);
        } else {
            save(writer)?;
            writer
                .volume
                .files
                .set_tables(&writer.order.tables().digest())?;
        }
        Ok(true)
    }
}

/// Writes every changed mark to the catalog.
pub fn save(writer: &mut Writer) -> io::Result<()> {
    (0..writer.order.lists.groups()).try_for_each(|group| save_group(writer, group))
}

fn save_group(writer: &mut Writer, group: u32) -> io::Result<()> {
    if !writer.order.lists.take_changed(group) {
        return Ok(());
    }
    let (first, lists, index) = (
        group * GROUP_ROWS,
        &writer.order.lists,
        writer.volume.index.read(),
    );
    let encode = |row| {
        index
            .row(row)
            .zip(lists.get(row))
            .map(|((key, slot), mark)| Row { key, slot, mark }.encode())
    };
    let rows: Vec<_> = (first..lists.span().min(first + GROUP_ROWS))
        .map(|row| encode(row).unwrap_or([0; ROW_BYTES]))
        .collect();
    drop(index);
    writer.publish();
    writer.volume.files.write_rows(first, &rows)
}
