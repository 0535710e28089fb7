//! What one run is to load, in batches. It is made once, so that what is checked at the end is what was asked for.

use std::collections::{BTreeSet, HashSet};

use anyhow::{Result, ensure};
use datacache_store::NameHash;

use super::batch::{Item, Packed};

const BATCH_BYTES: u64 = 10 << 30;
const BATCH_ITEMS: usize = 10_000;
/// Of names and ranges, which bounds a batch's request.
const BATCH_TEXT_BYTES: usize = 4 << 20;
/// About 3 million objects.
const MAX_PLAN_BYTES: usize = 160 << 20;

#[derive(Clone)]
pub struct Batch {
    pub items: Packed,
    pub vanished: BTreeSet<usize>,
}

#[derive(Clone, Default)]
pub struct Plan {
    pub batches: Vec<Batch>,
    pub bytes: u64,
    pub objects: u64,
}

pub struct Planner {
    block_bytes: u64,
    plan: Plan,
    items: Vec<Item>,
    batch_bytes: u64,
    text_bytes: usize,
    names: HashSet<NameHash>,
}

impl Planner {
    pub fn new(block_bytes: u32) -> Self {
        Self {
            block_bytes: block_bytes.into(),
            plan: Plan::default(),
            items: Vec::new(),
            batch_bytes: 0,
            text_bytes: 0,
            names: HashSet::new(),
        }
    }

    pub fn objects(&self) -> u64 {
        self.names.len() as u64
    }

    pub fn push(&mut self, mut item: Item) -> Result<()> {
        item.align(self.block_bytes);
        while !item.ranges.is_empty() {
            self.names.insert(NameHash::of(&item.name));
            let front = item.split_front(BATCH_BYTES - self.batch_bytes, self.block_bytes);
            (self.plan.bytes, self.batch_bytes) = (
                self.plan.bytes + front.bytes(),
                self.batch_bytes + front.bytes(),
            );
            self.text_bytes += front.name.len() + 100 + 20 * front.ranges.len();
            self.items
                .extend(Some(front).filter(|front| !front.ranges.is_empty()));
            if !item.ranges.is_empty()
                || self.items.len() == BATCH_ITEMS
                || self.text_bytes > BATCH_TEXT_BYTES
            {
                self.close_batch();
                let held: usize = self
                    .plan
                    .batches
                    .iter()
                    .map(|batch| batch.items.bytes())
                    .sum();
                ensure!(
                    held + 16 * self.names.len() <= MAX_PLAN_BYTES,
                    "the sources have more objects than one job can plan, which is about {}",
                    self.objects()
                );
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
        let (items, bytes) = (
            std::mem::take(&mut self.items),
            std::mem::take(&mut self.batch_bytes),
        );
        self.text_bytes = 0;
        self.plan.batches.extend((bytes > 0).then(|| Batch {
            items: Packed::of(&items),
            vanished: BTreeSet::new(),
        }));
    }
}

/// All that a job's sources hold.
pub struct Wishes {
    /// What it names, in its order.
    pub named: Plan,
    /// What other groups find hot, hottest first.
    pub hot: Vec<Item>,
    pub block_bytes: u32,
}

impl Wishes {
    pub fn bytes(&self) -> u64 {
        self.named.bytes + self.hot.iter().map(Item::bytes).sum::<u64>()
    }

    /// The first `bytes` of what is named and then of what is hot. The hot part is loaded hottest last, so that it is
    /// evicted last.
    pub fn cut(&self, mut bytes: u64) -> Result<Plan> {
        if self.hot.is_empty() && bytes >= self.named.bytes {
            return Ok(self.named.clone());
        }
        let mut take = |mut item: Item| {
            let front = item.split_front(bytes, self.block_bytes.into());
            bytes = if item.ranges.is_empty() {
                bytes - front.bytes()
            } else {
                0
            };
            front
        };
        let mut planner = Planner::new(self.block_bytes);
        for batch in &self.named.batches {
            batch
                .items
                .items()?
                .into_iter()
                .try_for_each(|item| planner.push(take(item)))?;
        }
        let hot: Vec<_> = self
            .hot
            .iter()
            .cloned()
            .map(take)
            .take_while(|item| !item.ranges.is_empty())
            .collect();
        hot.into_iter()
            .rev()
            .try_for_each(|item| planner.push(item))?;
        Ok(planner.finish())
    }
}

#[cfg(test)]
mod tests {
    use super::{super::batch::Version, *};

    fn item(name: &str, size: u64) -> Item {
        Item {
            name: name.into(),
            size,
            version: Version::Any,
            ranges: std::iter::once(0..size).collect(),
            donor: None,
        }
    }

    #[test]
    fn batches_have_about_10_gib_and_a_cut_keeps_the_named_and_then_the_hottest() {
        let mut planner = Planner::new(1 << 20);
        [item("b/large", 25 << 30), item("b/small", 5)]
            .into_iter()
            .for_each(|item| planner.push(item).unwrap());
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
        let wishes = Wishes {
            hot: ["b/hot", "b/warm", "b/cold"]
                .map(|name| item(name, 100))
                .into(),
            named,
            block_bytes: 1 << 20,
        };
        let plan = wishes.cut(wishes.bytes() - 1).unwrap();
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
        assert_eq!(wishes.cut((3 << 20) + 9).unwrap().bytes, 3 << 20);
    }
}
