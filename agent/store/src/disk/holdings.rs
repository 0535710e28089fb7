//! What a disk holds: of one object, or at its hottest.

use std::{collections::BTreeMap, io};

use super::writer::Writer;
use crate::{BlockKey, Class, Label, NameHash, ObjectId, Queue};

/// The blocks of one version.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Holding {
    pub id: ObjectId,
    pub label: Label,
    /// Each block's number and queue.
    pub blocks: Vec<(u32, Queue)>,
    /// When the first of its blocks leaves the TTL queue, if any is there.
    pub ttl_until_unix_seconds: Option<u32>,
}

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
        if let Some((holding, mark)) = versions
            .get_mut(&key.object)
            .zip(writer.order.lists.get(slot.row))
        {
            holding.blocks.push((key.block, mark.queue()));
            let expiry = (mark.queue() == Queue::Ttl).then(|| writer.order.tables().expiry(mark));
            holding.ttl_until_unix_seconds = holding
                .ttl_until_unix_seconds
                .into_iter()
                .chain(expiry)
                .min();
        }
    }
    Ok(versions.into_values().collect())
}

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
    let (ranked, index) = (writer.order.hottest(count), writer.volume.index.read());
    let describe = |(is_proven, row, mark): (bool, u32, crate::policy::Mark)| {
        let (rank, is_copy) = (
            (is_proven, mark.used_unix_micros),
            mark.class() == Class::Copy,
        );
        Some(Hot {
            key: index.row(row)?.0,
            rank,
            written_unix_seconds: mark.written_unix_seconds,
            is_copy,
        })
    };
    ranked.into_iter().filter_map(describe).collect()
}
