//! What a disk holds: of one object, or at its hottest.

use std::{collections::BTreeMap, io};

use super::writer::Writer;
use crate::{
    key::{BlockKey, Label, NameHash, ObjectId},
    policy::Mark,
    rules::{Class, Queue},
};

/// The blocks that one disk has of one version of an object.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Holding {
    pub id: ObjectId,
    pub label: Label,
    /// Each block's number and queue.
    pub blocks: Vec<(u32, Queue)>,
    /// When the first of its blocks leaves the TTL queue, if any is there.
    pub ttl_until_unix_seconds: Option<u32>,
}

/// Lists what the disk holds of each version of an object. It reads their labels from the disk.
pub fn of(writer: &Writer, name: NameHash) -> io::Result<Vec<Holding>> {
    let blocks: Vec<_> = writer.volume.index.read().blocks_of(name).collect();
    let mut versions = BTreeMap::new();
    for (key, slot) in blocks {
        if !versions.contains_key(&key.object)
            && let Some(label) = writer.volume.label(key, slot)?
        {
            versions.insert(
                key.object,
                Holding {
                    id: key.object,
                    label,
                    blocks: Vec::new(),
                    ttl_until_unix_seconds: None,
                },
            );
        }
        let Some(holding) = versions.get_mut(&key.object) else {
            continue;
        };
        let Some(mark) = writer.order.lists.get(slot.row) else {
            continue;
        };
        holding.blocks.push((key.block, mark.queue()));
        if mark.queue() == Queue::Ttl {
            let expiry = writer.order.tables().expiry(mark);
            let earliest = holding.ttl_until_unix_seconds.get_or_insert(expiry);
            *earliest = expiry.min(*earliest);
        }
    }
    Ok(versions.into_values().collect())
}

/// One of a disk's hottest blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hot {
    pub key: BlockKey,
    /// Whether it was read again or asked for, and when it was last used. Greater is hotter, on any
    /// disk of any node.
    pub rank: (bool, u64),
    pub written_unix_seconds: u32,
    pub is_copy: bool,
}

pub fn hottest(writer: &Writer, count: usize) -> Vec<Hot> {
    let ranked = writer.order.hottest(count);
    let index = writer.volume.index.read();
    let describe = |(row, mark): (u32, Mark)| {
        let (key, _) = index.row(row)?;
        Some(Hot {
            key,
            rank: mark.rank(),
            written_unix_seconds: mark.written_unix_seconds,
            is_copy: mark.class() == Class::Copy,
        })
    };
    ranked.into_iter().filter_map(describe).collect()
}
