//! Learns whether a query reads most of each file of a table, in whatever order.

use std::collections::{HashSet, VecDeque};

use datacache_store::NameHash;

use crate::read::RangeRead;

const MAX_FILES: usize = 4;
/// A larger file is not fetched whole, and so need not be watched.
const MAX_BLOCKS: u32 = 1024;
const MOST_PERCENT: usize = 50;

struct File {
    name: NameHash,
    blocks: usize,
    read: HashSet<u32>,
}

/// The blocks that one query has read cold in the latest files of one table.
#[derive(Default)]
pub struct Coverage(VecDeque<File>);

impl Coverage {
    /// Notes a cold read, and says whether the query has read most of the files before this one.
    pub fn note(&mut self, read: &RangeRead) -> bool {
        let object = &read.object;
        let name = object.id.name;
        let blocks = object.blocks_of(&(0..object.size())).end;
        if blocks > MAX_BLOCKS {
            return false;
        }
        if self.0.iter().all(|file| file.name != name) {
            self.0.truncate(MAX_FILES - 1);
            self.0.push_front(File {
                name,
                blocks: blocks as usize,
                read: HashSet::new(),
            });
        }
        let mut read_blocks = 0;
        let mut all_blocks = 0;
        for file in &mut self.0 {
            if file.name == name {
                file.read.extend(object.blocks_of(&read.range));
            } else if file.read.len() > 1 {
                // A file of which only the footer has been read is yet to come.
                read_blocks += file.read.len();
                all_blocks += file.blocks;
            }
        }
        read_blocks * 100 > all_blocks * MOST_PERCENT
    }
}
