//! Until when a TTL holds a block.
//!
//! A block carries a tag of its table and not its name, so a changed TTL applies without reading
//! the disk. A tag depends only on the set of prefixes, and `digest` shows when that set has
//! changed.

use std::collections::HashMap;

use super::Mark;
use crate::{Class, Label, Table};

#[derive(Default)]
pub struct Tables {
    /// Sorted by prefix, with their tags.
    prefixes: Vec<(String, u16)>,
    ttl_seconds: HashMap<u16, u32>,
}

impl Tables {
    pub fn new(tables: &[Table]) -> Self {
        let (mut sorted, mut made) = (tables.iter().collect::<Vec<_>>(), Self::default());
        sorted.sort_by_key(|table| &table.prefix);
        for table in sorted {
            let first = crc_fast::crc32_iscsi(table.prefix.as_bytes()) as u16;
            let mut tags = (first..=u16::MAX).chain(1..first);
            let Some(tag) = tags.find(|tag| *tag != 0 && !made.ttl_seconds.contains_key(tag))
            else {
                break;
            };
            made.prefixes.push((table.prefix.clone(), tag));
            made.ttl_seconds.insert(
                tag,
                table
                    .ttl
                    .map_or(0, |ttl| ttl.as_secs().min(u32::MAX.into()) as u32),
            );
        }
        made
    }

    /// Empty without tables.
    pub fn digest(&self) -> String {
        let line = |(prefix, tag): &(String, u16)| {
            format!(
                "{tag:04x} {:08x}\n",
                crc_fast::crc32_iscsi(prefix.as_bytes())
            )
        };
        self.prefixes.iter().map(line).collect()
    }

    pub fn tag_of(&self, label: &Label) -> u16 {
        let path = label.path();
        let before = &self.prefixes[..self
            .prefixes
            .partition_point(|(prefix, _)| **prefix <= *path)];
        before
            .last()
            .filter(|(prefix, _)| path.starts_with(prefix))
            .map_or(0, |&(_, tag)| tag)
    }

    /// In seconds since 1970, and 0 if there is no TTL.
    pub fn expiry(&self, mark: Mark) -> u32 {
        let ttl = self
            .ttl_seconds
            .get(&{ mark.table })
            .filter(|&&ttl| ttl > 0);
        let by_table = ttl.map_or(0, |&ttl| mark.written_unix_seconds.saturating_add(ttl));
        if matches!(mark.class(), Class::Disposable | Class::Copy) {
            0
        } else {
            by_table.max(mark.pinned_until_unix_seconds)
        }
    }
}
