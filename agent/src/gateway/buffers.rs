//! Memory for the XML bodies that the gateway has to hold whole: listings and DeleteObjects.

use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// The largest XML body of a request, and the largest listing that the agent learns from. Deleting 1,000 keys of 1 KiB,
/// or completing 10,000 parts, takes less.
pub const MAX_XML_BYTES: usize = 8 << 20;
const TOTAL_BYTES: usize = 24 << 20;

pub struct Buffers(Arc<Semaphore>);

impl Default for Buffers {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(TOTAL_BYTES)))
    }
}

impl Buffers {
    pub fn start(&self) -> Buffer {
        let permit = self
            .0
            .clone()
            .try_acquire_many_owned(0)
            .expect("the semaphore is never closed");
        Buffer {
            bytes: Vec::new(),
            permit,
        }
    }
}

/// It takes its share as bytes arrive, so a sender that is slow holds little.
pub struct Buffer {
    bytes: Vec<u8>,
    permit: OwnedSemaphorePermit,
}

impl Buffer {
    /// False, and no change, if this buffer or all of them together would be too large.
    pub fn push(&mut self, piece: &[u8]) -> bool {
        let fits = self.bytes.len() + piece.len() <= MAX_XML_BYTES;
        let more = fits.then(|| {
            self.permit
                .semaphore()
                .clone()
                .try_acquire_many_owned(piece.len() as u32)
                .ok()
        });
        let Some(more) = more.flatten() else {
            return false;
        };
        self.permit.merge(more);
        self.bytes.extend_from_slice(piece);
        true
    }

    /// The share is given back when the last copy of the bytes is dropped.
    pub fn finish(mut self) -> Bytes {
        self.bytes.shrink_to_fit();
        Bytes::from_owner(self)
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}
