//! Keeps bytes: a page cache in memory and a block cache on disks. It knows nothing of the network or of Kubernetes.
//!
//! Invariant: a lookup returns the bytes that were stored under its key, or nothing.

mod block_cache;
mod disk;
mod key;
mod lru;
mod page_cache;

pub use block_cache::{BlockCache, Located};
pub use disk::{Capacity, DiskConfig, DiskStats, Done, Event, FaultHook, Operation, ReadError, Span};
pub use key::{BlockKey, Label, NameHash, ObjectId};
pub use page_cache::{PageCache, PageHit};
