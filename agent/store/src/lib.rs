//! Keeps bytes: a page cache in memory and a block cache on disks. It knows nothing of the network
//! or of Kubernetes.
//!
//! Invariant: a lookup returns the bytes that were stored under its key, or nothing.

mod block_cache;
mod capacity;
mod chunked_vec;
mod disk;
mod key;
mod lru;
mod page_cache;
mod policy;
mod rules;

pub use block_cache::{BlockCache, Located};
pub use capacity::{FileSystem, Levels, Reason, Scaling, Size};
#[cfg(target_os = "linux")]
pub use disk::Ring;
pub use disk::{
    CapacityChange, Cleared, Clock, DirectRead, DiskConfig, DiskStats, Done, Event, Evictions,
    FaultHook, Holding, Hot, Operation, ReadError, Span,
};
pub use key::{BlockKey, Label, NameHash, ObjectId, mix};
pub use page_cache::{PageCache, PageHit, PagePlace, PageQueues};
pub use policy::{Access, Estimator, Replay};
pub use rules::{
    Admission, Cause, Class, EvictAhead, INDEX_BYTES_PER_BLOCK, Policy, Queue, Quota, Revision,
    Rules, Table,
};
