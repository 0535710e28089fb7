//! Work that needs the name of every block. Names are only on disk, so it goes a few rows at a
//! time, between fills.

use std::{collections::HashMap, io};

use super::{Slot, writer::Writer};
use crate::{
    key::{BlockKey, NameHash},
    policy::Mark,
    rules::Cause,
};

const ROWS_PER_STEP: u32 = 64;
/// This many verdicts are kept, so that an object's label is read once and not for each block.
const MAX_VERDICTS: usize = 1 << 16;

/// Whether work that goes in steps has more to do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Progress {
    More,
    Done,
}

/// What a clearing removed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cleared {
    pub blocks: u64,
    pub bytes: u64,
}

/// What a sweep does to each block.
pub enum Purpose {
    /// Gives each block the tag of its table.
    Tag,
    /// Removes the blocks whose path starts with `prefix`.
    Clear {
        prefix: String,
        done: Box<dyn FnOnce(Cleared) + Send>,
    },
}

#[derive(Clone, Copy)]
enum Verdict {
    Keep,
    Tag(u16),
    Remove(Cause),
}

/// One pass over all rows of a disk.
pub struct Sweep {
    pub purpose: Purpose,
    pub cleared: Cleared,
    next_row: u32,
    verdicts: HashMap<NameHash, Verdict>,
}

impl Sweep {
    pub fn new(purpose: Purpose) -> Self {
        Self {
            purpose,
            cleared: Cleared::default(),
            next_row: 0,
            verdicts: HashMap::new(),
        }
    }

    /// Visits the next few rows.
    pub fn step(&mut self, writer: &mut Writer) -> io::Result<Progress> {
        if self.verdicts.len() >= MAX_VERDICTS {
            self.verdicts.clear();
        }
        let rows = self.next_row..self.next_row + ROWS_PER_STEP;
        self.next_row = rows.end;
        for row in rows {
            let Some((key, slot)) = writer.volume.index.read().row(row) else {
                continue;
            };
            let Some(mark) = writer.order.lists.get(row) else {
                continue;
            };
            match self.verdict(writer, key, slot)? {
                Verdict::Keep => {}
                Verdict::Tag(table) => writer.order.revise(row, Mark { table, ..mark }),
                Verdict::Remove(cause) => {
                    writer.remove(row, cause, None)?;
                    self.cleared.blocks += 1;
                    self.cleared.bytes += u64::from(slot.padded_bytes());
                }
            }
        }
        if self.next_row < writer.order.lists.span() {
            Ok(Progress::More)
        } else {
            Ok(Progress::Done)
        }
    }

    /// Decides what to do with a block. Its label is read unless its object has a verdict already.
    fn verdict(&mut self, writer: &Writer, key: BlockKey, slot: Slot) -> io::Result<Verdict> {
        if let Some(&verdict) = self.verdicts.get(&key.object.name) {
            return Ok(verdict);
        }
        let Some(label) = writer.volume.label(key, slot)? else {
            return Ok(Verdict::Remove(Cause::Damaged));
        };
        // A step reads many labels, so each shows that the disk is not hung.
        writer.publish();
        let verdict = match &self.purpose {
            Purpose::Tag => Verdict::Tag(writer.order.tables().tag_of(&label)),
            Purpose::Clear { prefix, .. } if label.path().starts_with(prefix) => {
                Verdict::Remove(Cause::Cleared)
            }
            Purpose::Clear { .. } => Verdict::Keep,
        };
        self.verdicts.insert(key.object.name, verdict);
        Ok(verdict)
    }
}
