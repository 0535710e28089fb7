//! Until when a TTL holds a block.
//!
//! A block carries a tag of its table and not its name, so a changed TTL applies without reading
//! the disk. A tag depends only on the set of prefixes, and `digest` shows when that set has
//! changed.

use std::collections::HashMap;

use super::Mark;
use crate::{
    key::Label,
    rules::{Class, Table},
};

/// The tag and the TTL of each table.
#[derive(Default)]
pub struct Tables {
    /// The tables' prefixes in order, each with its tag.
    prefixes: Vec<(String, u16)>,
    ttl_seconds: HashMap<u16, u32>,
}

impl Tables {
    pub fn new(tables: &[Table]) -> Self {
        let mut tagged = Self::default();
        let mut sorted: Vec<_> = tables.iter().collect();
        sorted.sort_by_key(|table| &table.prefix);
        for table in sorted {
            let first = crc_fast::crc32_iscsi(table.prefix.as_bytes()) as u16;
            let mut tags = (first..=u16::MAX).chain(1..first);
            let Some(tag) = tags.find(|tag| *tag != 0 && !tagged.ttl_seconds.contains_key(tag))
            else {
                break;
            };
            tagged.prefixes.push((table.prefix.clone(), tag));
            let seconds = table.ttl.map_or(0, |ttl| ttl.as_secs());
            tagged
                .ttl_seconds
                .insert(tag, u32::try_from(seconds).unwrap_or(u32::MAX));
        }
        tagged
    }

    /// Describes the set of prefixes and their tags. It is empty without tables.
    pub fn digest(&self) -> String {
        let line = |(prefix, tag): &(String, u16)| {
            format!(
                "{tag:04x} {:08x}\n",
                crc_fast::crc32_iscsi(prefix.as_bytes())
            )
        };
        self.prefixes.iter().map(line).collect()
    }

    /// Returns the tag of the table that an object is in, or 0.
    pub fn tag_of(&self, label: &Label) -> u16 {
        let path = label.path();
        let end = self
            .prefixes
            .partition_point(|(prefix, _)| **prefix <= *path);
        self.prefixes[..end]
            .last()
            .filter(|(prefix, _)| path.starts_with(prefix))
            .map_or(0, |&(_, tag)| tag)
    }

    /// Returns when a block leaves the TTL queue, in seconds since 1970, or 0 if no TTL holds it.
    pub fn expiry(&self, mark: Mark) -> u32 {
        if matches!(mark.class(), Class::Disposable | Class::Copy) {
            return 0;
        }
        // A mark is packed, so its field is copied before it is borrowed.
        let tag = mark.table;
        let by_table = match self.ttl_seconds.get(&tag) {
            Some(&ttl) if ttl > 0 => mark.written_unix_seconds.saturating_add(ttl),
            _ => 0,
        };
        by_table.max(mark.pinned_until_unix_seconds)
    }
}
