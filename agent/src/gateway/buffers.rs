//! Memory for the XML bodies that the gateway has to hold whole: listings and DeleteObjects.

use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// This limits the XML body of a request, and the listings that the agent learns from. Deleting
/// 1,000 keys of 1 KiB, or completing 10,000 parts, takes less.
pub const MAX_XML_BYTES: usize = 8 << 20;
const TOTAL_BYTES: usize = 24 << 20;

/// The memory that all such bodies share. Its clones share it too.
#[derive(Clone)]
pub struct XmlBuffers(Arc<Semaphore>);

impl Default for XmlBuffers {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(TOTAL_BYTES)))
    }
}

impl XmlBuffers {
    pub fn start(&self) -> XmlBuffer {
        let permit = self.0.clone().try_acquire_many_owned(0);
        XmlBuffer {
            bytes: Vec::new(),
            permit: permit.expect("the semaphore is never closed"),
        }
    }
}

/// One body. It takes its share as its bytes arrive, so a slow sender holds little.
pub struct XmlBuffer {
    bytes: Vec<u8>,
    permit: OwnedSemaphorePermit,
}

/// One buffer, or all of them together, would be too large.
pub struct BufferFull;

impl XmlBuffer {
    /// Adds a piece. On an error nothing changes.
    pub fn push(&mut self, piece: &[u8]) -> Result<(), BufferFull> {
        if self.bytes.len() + piece.len() > MAX_XML_BYTES {
            return Err(BufferFull);
        }
        let all = self.permit.semaphore().clone();
        let more = all
            .try_acquire_many_owned(piece.len() as u32)
            .map_err(|_| BufferFull)?;
        self.permit.merge(more);
        self.bytes.extend_from_slice(piece);
        Ok(())
    }

    /// Returns the bytes. Their share is given back when the last clone of them is dropped.
    pub fn finish(mut self) -> Bytes {
        self.bytes.shrink_to_fit();
        Bytes::from_owner(self)
    }
}

impl AsRef<[u8]> for XmlBuffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}
