//! What callers decide for the block cache: the rules of all its disks, and how one block is to be
//! treated.

use std::time::Duration;

use crate::capacity::Scaling;

/// The order of eviction within the normal and index queues.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Policy {
    Adaptive,
    Slru,
    Lru,
}

/// One of the four queues among which a disk's room is shared.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Queue {
    Ttl,
    Normal,
    Index,
    Disposable,
}

impl Queue {
    /// Every array that is by queue has this order.
    pub const ALL: [Self; 4] = [Self::Ttl, Self::Normal, Self::Index, Self::Disposable];

    pub fn name(self) -> &'static str {
        match self {
            Self::Ttl => "ttl",
            Self::Normal => "normal",
            Self::Index => "index",
            Self::Disposable => "disposable",
        }
    }
}

/// A block's queue while no TTL holds it. No TTL ever holds a disposable block or a copy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Class {
    #[default]
    Normal,
    Index,
    Disposable,
    /// A copy of a block that another node owns. It is in the disposable queue, where its hits keep
    /// it.
    Copy,
}

/// Why a block left the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Idle,
    OverShare,
    OwnQueue,
    TtlLimit,
    Ahead,
    Shrink,
    Quota,
    Replaced,
    Cleared,
    Damaged,
}

impl Cause {
    pub const ALL: [Self; 10] = {
        use Cause::*;
        [
            Idle, OverShare, OwnQueue, TtlLimit, Ahead, Shrink, Quota, Replaced, Cleared, Damaged,
        ]
    };

    pub fn name(self) -> &'static str {
        match self {
            Self::Idle => "idle",
            Self::OverShare => "over_share",
            Self::OwnQueue => "own_queue",
            Self::TtlLimit => "ttl_limit",
            Self::Ahead => "ahead",
            Self::Shrink => "shrink",
            Self::Quota => "quota",
            Self::Replaced => "replaced",
            Self::Cleared => "cleared",
            Self::Damaged => "damaged",
        }
    }

    /// Says whether the block was still good, and went for want of room.
    pub fn makes_room(self) -> bool {
        !matches!(self, Self::Replaced | Self::Cleared | Self::Damaged)
    }
}

/// A table whose blocks a TTL may hold.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Table {
    /// The prefix is `bucket/` or `bucket/directory/`. No table's prefix starts with another's.
    pub prefix: String,
    pub ttl: Option<Duration>,
}

/// The levels at which eviction ahead of fills starts and stops, as percentages of the capacity and
/// of the file system's inodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EvictAhead {
    pub start_percent: u8,
    pub stop_percent: u8,
}

/// The settings that all disks of a block cache share.
#[derive(Clone)]
pub struct Rules {
    pub policy: Policy,
    /// Each queue's share of a disk, as a percentage.
    pub shares: [u8; 4],
    pub evict_ahead: Option<EvictAhead>,
    pub tables: Vec<Table>,
    pub scaling: Scaling,
    /// The most blocks on one disk, each of which takes `INDEX_BYTES_PER_BLOCK` of memory.
    pub max_blocks: u64,
}

/// The most memory that one block on disk takes.
pub const INDEX_BYTES_PER_BLOCK: u64 = 100;

impl Default for Rules {
    fn default() -> Self {
        Self {
            policy: Policy::Adaptive,
            shares: [50, 40, 5, 5],
            evict_ahead: None,
            tables: Vec::new(),
            scaling: Scaling::off(),
            max_blocks: u64::MAX,
        }
    }
}

/// How much of a disk the blocks that one query brings may take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Quota {
    pub query: u64,
    pub percent: u8,
}

/// How the cache is to treat a block that it is given.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Admission {
    pub class: Class,
    /// When the object was written. A table's TTL counts from then.
    pub written_unix_seconds: u32,
    /// Where in the block the read that brought it began.
    pub offset: u32,
    pub quota: Option<Quota>,
    /// The block is part of an upload that the origin has yet to accept. It does not outlive the
    /// process.
    pub staged: bool,
    /// Someone has asked for the block to be cached, so it starts among the blocks that were read
    /// again.
    pub is_wanted: bool,
    /// The block is in the TTL queue until then, whatever its table says.
    pub pinned_until_unix_seconds: u32,
}

/// A change to blocks that are cached already.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Revision {
    /// The block is treated as if it had just been stored with `is_wanted`.
    Wanted { pinned_until_unix_seconds: u32 },
    /// The block's owner has it too, so it becomes a [`Class::Copy`].
    Copy,
}
