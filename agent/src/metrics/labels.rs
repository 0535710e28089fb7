//! The fixed sets of values that the metrics' labels take.

/// Where bytes came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Memory,
    Disk,
    Peer,
    Origin,
    /// A peer that had to ask the origin. It is shown as a peer, but does not count as a hit.
    PeerMiss,
}

impl Source {
    pub const ALL: [Self; 4] = [Self::Memory, Self::Disk, Self::Peer, Self::Origin];

    /// Returns its place in [`Self::ALL`].
    pub fn index(self) -> usize {
        if self == Self::PeerMiss {
            Self::Peer as usize
        } else {
            self as usize
        }
    }

    pub fn name(self) -> &'static str {
        ["memory", "disk", "peer", "origin"][self.index()]
    }

    /// Whether the whole group lacked the bytes.
    pub fn is_miss(self) -> bool {
        matches!(self, Self::Origin | Self::PeerMiss)
    }
}

/// Why bytes that passed through the agent were not cached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SkipReason {
    /// The request, its client or its table has `populate: Never`.
    Never,
    /// The queue's share, the quota or the capacity left no room.
    NoRoom,
    /// The memory for fills was in use, or the client was too slow for the cache to hold its
    /// blocks.
    Busy,
}

impl SkipReason {
    pub const ALL: [Self; 3] = [Self::Never, Self::NoRoom, Self::Busy];

    pub fn name(self) -> &'static str {
        ["never", "no_room", "busy"][self as usize]
    }
}

/// The kind of a request, coarse enough for a label.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RequestKind {
    Get,
    Head,
    List,
    Write,
    Other,
}

impl RequestKind {
    pub const ALL: [Self; 5] = [Self::Get, Self::Head, Self::List, Self::Write, Self::Other];

    pub fn name(self) -> &'static str {
        ["get", "head", "list", "write", "other"][self as usize]
    }
}
