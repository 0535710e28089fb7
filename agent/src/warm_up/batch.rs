//! What the agent that leads a warm-up and those that load it say to each other.

use std::{
    collections::BTreeSet,
    io::{BufReader, Read},
    ops::Range,
};

use anyhow::Context;
use base64::{Engine, prelude::BASE64_STANDARD};
use datacache_crds::admin::Group;
use flate2::{Compression, read::DeflateDecoder, write::DeflateEncoder};
use serde::{Deserialize, Serialize};

const MAX_UNPACKED_BYTES: u64 = 64 << 20;

/// Some of one object.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Item {
    pub name: String,
    pub size: u64,
    pub version: Version,
    /// Sorted and apart.
    pub ranges: Vec<Range<u64>>,
    /// An agent that holds it: the number of its group in the order's `donors`, and its own in that group.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub donor: Option<(usize, usize)>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Version {
    /// Whichever has the right size. A table's metadata names no other.
    Any,
    /// From a listing, which does not show the version id.
    ETag(String),
    /// From a cache, and enough to load it without asking the origin.
    Exact {
        version: String,
        written_unix_seconds: u32,
    },
}

impl Item {
    pub fn bytes(&self) -> u64 {
        self.ranges
            .iter()
            .map(|range| range.end - range.start)
            .sum()
    }

    /// Widens the ranges to whole blocks, and puts them in order.
    pub fn align(&mut self, block_bytes: u64) {
        for range in &mut self.ranges {
            *range = range.start / block_bytes * block_bytes
                ..range
                    .end
                    .min(self.size)
                    .next_multiple_of(block_bytes)
                    .min(self.size);
        }
        self.ranges.retain(|range| !range.is_empty());
        self.ranges.sort_by_key(|range| range.start);
        self.ranges.dedup_by(|next, kept| {
            let joins = next.start <= kept.end;
            kept.end = if joins {
                kept.end.max(next.end)
            } else {
                kept.end
            };
            joins
        });
    }

    /// Takes as many whole blocks from the front as fit in `bytes`.
    pub fn split_front(&mut self, mut bytes: u64, block_bytes: u64) -> Self {
        let (mut front, mut back) = (Vec::new(), Vec::new());
        for range in std::mem::take(&mut self.ranges) {
            let fits = range.end - range.start <= bytes;
            let cut = if fits {
                range.end
            } else {
                range.start + bytes / block_bytes * block_bytes
            };
            bytes = if fits { bytes - (cut - range.start) } else { 0 };
            front.extend(Some(range.start..cut).filter(|part| !part.is_empty()));
            back.extend(Some(cut..range.end).filter(|part| !part.is_empty()));
        }
        let front = Self {
            ranges: front,
            ..self.clone()
        };
        self.ranges = back;
        front
    }
}

/// Items, compressed. A plan is kept in this form too.
#[derive(Clone, Serialize, Deserialize)]
pub struct Packed(String);

impl Packed {
    pub fn of(items: &[Item]) -> Self {
        let (json, mut packer) = (
            serde_json::to_vec(items).expect("it is plain data"),
            DeflateEncoder::new(Vec::new(), Compression::fast()),
        );
        let packed = std::io::Write::write_all(&mut packer, &json).and_then(|()| packer.finish());
        Self(BASE64_STANDARD.encode(packed.expect("writing to memory cannot fail")))
    }

    pub fn items(&self) -> anyhow::Result<Vec<Item>> {
        let packed = BASE64_STANDARD.decode(&self.0)?;
        serde_json::from_reader(BufReader::new(
            DeflateDecoder::new(&packed[..]).take(MAX_UNPACKED_BYTES),
        ))
        .context("the batch is not understood")
    }

    pub fn bytes(&self) -> usize {
        self.0.len()
    }
}

/// How the items of a batch are to be treated.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Manner {
    /// False to count what is cached, and change nothing.
    pub loads: bool,
    /// Each takes the stripes that it owns among these. With none, each takes everything.
    pub members: Vec<String>,
    /// An agent with another block size refuses the batch.
    pub block_bytes: u32,
    pub is_wanted: bool,
    pub ttl_seconds: Option<u64>,
    pub bytes_per_second: Option<u64>,
    /// A group with no key is the agent's own.
    pub donors: Vec<Group>,
    /// Whether what no donor has is left out.
    pub is_donor_only: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Order {
    pub manner: Manner,
    pub items: Packed,
    /// The numbers of the items that are known to have vanished.
    pub skip: BTreeSet<usize>,
}

/// One agent's part of a batch, so far.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Tally {
    pub bytes: u64,
    /// What those take in a cache.
    pub cost_bytes: u64,
    pub cached_bytes: u64,
    pub loaded_bytes: u64,
    pub vanished: BTreeSet<usize>,
    /// Why something could not be loaded.
    pub error: Option<String>,
    /// What a warm-up of this manner may take on this node.
    pub room_bytes: u64,
    /// What TTLs hold there, which is not in `room_bytes`.
    pub ttl_bytes: u64,
    pub is_done: bool,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_become_whole_blocks_and_are_cut_between_them() {
        let ranges = vec![92..95, 1..3, 18..21, 8..12, 50..50];
        let mut item = Item {
            name: "b/k".into(),
            size: 95,
            version: Version::Any,
            ranges,
            donor: None,
        };
        item.align(10);
        assert_eq!(
            Packed::of(std::slice::from_ref(&item)).items().unwrap()[0].ranges,
            [0..30, 90..95]
        );
        assert_eq!(
            (item.split_front(29, 10).bytes(), &item.ranges[..]),
            (20, &[20..30, 90..95][..])
        );
        assert_eq!((item.split_front(15, 10).bytes(), item.bytes()), (15, 0));
    }
}
