//! What one round is to load, in batches. The plan is made once, so that what is checked at the end
//! is what was asked for.

use std::{
    collections::{BTreeSet, HashSet},
    mem,
};

use anyhow::{Result, ensure};
use datacache_store::NameHash;

use crate::transfer::batch::{Item, Packed};

const BATCH_BYTES: u64 = 10 << 30;
const BATCH_ITEMS: usize = 10_000;
/// This limits the text of a batch's names and ranges, and so the size of its request.
const BATCH_TEXT_BYTES: usize = 4 << 20;
/// This holds about 3 million objects.
const MAX_PLAN_BYTES: usize = 160 << 20;

/// The items that all members work on at one time.
#[derive(Clone)]
pub struct Batch {
    pub items: Packed,
    /// The positions of the items whose version is gone from the origin.
    pub vanished: BTreeSet<usize>,
}

/// Batches in the order in which they are loaded, and their total size.
#[derive(Clone, Default)]
pub struct Plan {
    pub batches: Vec<Batch>,
    pub bytes: u64,
    pub objects: u64,
}

/// The part of a plan that has vanished from the origin.
pub struct Vanished {
    pub objects: u64,
    pub bytes: u64,
}

impl Plan {
    pub fn vanished(&self) -> Result<Vanished> {
        let mut names = HashSet::new();
        let mut bytes = 0;
        for batch in self
            .batches
            .iter()
            .filter(|batch| !batch.vanished.is_empty())
        {
            let items = batch.items.items()?;
            for item in batch.vanished.iter().filter_map(|&at| items.get(at)) {
                names.insert(NameHash::of(&item.name));
                bytes += item.bytes();
            }
        }
        Ok(Vanished {
            objects: names.len() as u64,
            bytes,
        })
    }
}

/// Builds a plan, item by item.
pub struct Planner {
    block_bytes: u64,
    plan: Plan,
    names: HashSet<NameHash>,
    /// The items of the batch that is still open.
    items: Vec<Item>,
    batch_bytes: u64,
    text_bytes: usize,
}

impl Planner {
    pub fn new(block_bytes: u32) -> Self {
        Self {
            block_bytes: block_bytes.into(),
            plan: Plan::default(),
            names: HashSet::new(),
            items: Vec::new(),
            batch_bytes: 0,
            text_bytes: 0,
        }
    }

    pub fn objects(&self) -> u64 {
        self.names.len() as u64
    }

    /// Adds an item, which is split if it does not fit in the open batch.
    pub fn push(&mut self, mut item: Item) -> Result<()> {
        item.align(self.block_bytes);
        while !item.ranges.is_empty() {
            self.names.insert(NameHash::of(&item.name));
            let front = item.split_front(BATCH_BYTES - self.batch_bytes, self.block_bytes);
            self.plan.bytes += front.bytes();
            self.batch_bytes += front.bytes();
            self.text_bytes += front.name.len() + 100 + 20 * front.ranges.len();
            if !front.ranges.is_empty() {
                self.items.push(front);
            }
            let is_full = !item.ranges.is_empty()
                || self.items.len() == BATCH_ITEMS
                || self.text_bytes > BATCH_TEXT_BYTES;
            if is_full {
                self.close_batch();
                self.check_size()?;
            }
        }
        Ok(())
    }

    pub fn finish(mut self) -> Plan {
        self.close_batch();
        Plan {
            objects: self.objects(),
            ..self.plan
        }
    }

    fn close_batch(&mut self) {
        let items = mem::take(&mut self.items);
        if self.batch_bytes > 0 {
            self.plan.batches.push(Batch {
                items: Packed::of(&items),
                vanished: BTreeSet::new(),
            });
        }
        self.batch_bytes = 0;
        self.text_bytes = 0;
    }

    fn check_size(&self) -> Result<()> {
        let packed_bytes: usize = self
            .plan
            .batches
            .iter()
            .map(|batch| batch.items.bytes())
            .sum();
        ensure!(
            packed_bytes + 16 * self.names.len() <= MAX_PLAN_BYTES,
            "the sources have more objects than one job can plan, which is about {}",
            self.objects()
        );
        Ok(())
    }
}

/// All that a job's sources hold, before it is cut to fit the cache.
pub struct Selection {
    /// What the job names, in its order.
    pub named: Plan,
    /// What other groups find hot, hottest first.
    pub hot: Vec<Item>,
    pub block_bytes: u32,
}

impl Selection {
    pub fn bytes(&self) -> u64 {
        self.named.bytes + self.hot.iter().map(Item::bytes).sum::<u64>()
    }

    /// Plans the first `room` bytes of what is named and then of what is hot. The hot part is
    /// loaded hottest last, so that it is evicted last.
    pub fn cut(&self, mut room: u64) -> Result<Plan> {
        if self.hot.is_empty() && room >= self.named.bytes {
            return Ok(self.named.clone());
        }
        let mut take_what_fits = |mut item: Item| {
            let front = item.split_front(room, self.block_bytes.into());
            room = if item.ranges.is_empty() {
                room - front.bytes()
            } else {
                0
            };
            front
        };
        let mut planner = Planner::new(self.block_bytes);
        for batch in &self.named.batches {
            for item in batch.items.items()? {
                planner.push(take_what_fits(item))?;
            }
        }
        let hot: Vec<_> = self
            .hot
            .iter()
            .cloned()
            .map(take_what_fits)
            .take_while(|item| !item.ranges.is_empty())
            .collect();
        for item in hot.into_iter().rev() {
            planner.push(item)?;
        }
        Ok(planner.finish())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::transfer::batch::Version;

    fn item(name: &str, size: u64) -> Item {
        Item::new(name.into(), size, Version::Any, 0..size)
    }

    #[test]
    fn batches_have_about_10_gib_and_a_cut_keeps_the_named_and_then_the_hottest() {
        let mut planner = Planner::new(1 << 20);
        planner.push(item("b/large", 25 << 30)).unwrap();
        planner.push(item("b/small", 5)).unwrap();
        let named = planner.finish();
        assert_eq!(
            named
                .batches
                .iter()
                .map(|batch| batch
                    .items
                    .items()
                    .unwrap()
                    .iter()
                    .map(Item::bytes)
                    .sum::<u64>())
                .collect::<Vec<_>>(),
            [10 << 30, 10 << 30, (5 << 30) + 5]
        );
        let selection = Selection {
            hot: ["b/hot", "b/warm", "b/cold"]
                .map(|name| item(name, 100))
                .into(),
            named,
            block_bytes: 1 << 20,
        };
        let plan = selection.cut(selection.bytes() - 1).unwrap();
        let names: Vec<_> = plan.batches[2]
            .items
            .items()
            .unwrap()
            .into_iter()
            .map(|item| item.name)
            .collect();
        assert_eq!(
            (plan.objects, names),
            (
                4,
                ["b/large", "b/small", "b/warm", "b/hot"]
                    .map(String::from)
                    .into()
            )
        );
        assert_eq!(selection.cut((3 << 20) + 9).unwrap().bytes, 3 << 20);
    }
}
