//! Work that needs the name of every block. Names are only on disk, so it goes a few rows at a
//! time, between fills.

use std::{collections::HashMap, io};

use super::writer::Writer;
use crate::{Cause, NameHash, policy::Mark};

const ROWS_IN_A_STEP: u32 = 64;
/// Verdicts that are kept, so that an object's label is read once and not for each block.
const MAX_VERDICTS: usize = 1 << 16;

/// What a clearing removed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cleared {
    pub blocks: u64,
    pub bytes: u64,
}

pub enum Purpose {
    /// Give each block the tag of its table.
    Tag,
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

    /// False when every row has been seen.
    pub fn step(&mut self, writer: &mut Writer) -> io::Result<bool> {
        if self.verdicts.len() >= MAX_VERDICTS {
            self.verdicts.clear();
        }
        let rows = self.next_row..self.next_row + ROWS_IN_A_STEP;
        self.next_row = rows.end;
        for row in rows {
            let listed = writer.volume.index.read().row(row);
            let (Some((key, slot)), Some(mark)) = (listed, writer.order.lists.get(row)) else {
                continue;
            };
            let verdict = match self.verdicts.get(&key.object.name) {
                Some(&verdict) => verdict,
                None => writer.volume.label(key, slot)?.map_or(
                    Verdict::Remove(Cause::Damaged),
                    |label| {
                        writer.publish();
                        *self
                            .verdicts
                            .entry(key.object.name)
                            .or_insert(match &self.purpose {
                                Purpose::Tag => Verdict::Tag(writer.order.tables().tag_of(&label)),
                                Purpose::Clear { prefix, .. }
                                    if label.path().starts_with(prefix) =>
                                {
                                    Verdict::Remove(Cause::Cleared)
                                }
                                Purpose::Clear { .. } => Verdict::Keep,
                            })
                    },
                ),
            };
            match verdict {
                Verdict::Keep => {}
                Verdict::Tag(table) => writer.order.revise(row, Mark { table, ..mark }),
                Verdict::Remove(cause) => {
                    writer.remove(row, cause, None)?;
                    self.cleared.blocks += 1;
                    self.cleared.bytes += u64::from(slot.padded_bytes());
                }
            }
        }
        Ok(self.next_row < writer.order.lists.span())
    }
}
