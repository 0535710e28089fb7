//! Reads a range of one version of a file, a window at a time.
//!
//! Invariant: a window is passed on only when all of it has been read, and the NameNode has then
//! confirmed the version. A file that is truncated and appended to has other bytes in the same
//! block, and a DataNode gives those to whoever asks for the old ones.

use std::{io, ops::Range, sync::Arc};

use bytes::Bytes;
use datacache_hdfs::{Error, Version};
use futures::{StreamExt, TryStreamExt, stream};

use super::HdfsStore;
use crate::origin::{
    ByteStream, OriginError,
    store::{StoreError, StoreResult},
};

/// The windows that no budget covers share this much.
pub const SHARED_WINDOWS_BYTES: usize = 24 << 20;
const SHARED_WINDOW_BYTES: [u32; 2] = [4 << 20, 512 << 10];
/// A read gets a window of this size if the others have all the memory.
const LEAST_WINDOW_BYTES: u64 = 64 << 10;
/// No fill is longer.
const FILL_WINDOW_BYTES: u64 = 16 << 20;

/// Where the memory for a read's windows comes from.
#[derive(Clone, Copy)]
pub enum Memory {
    /// The read is a fill's, whose budget covers its range.
    Budgeted,
    Shared,
}

impl HdfsStore {
    /// Begins to read a range that lies in the file. It fails with `PreconditionFailed` unless
    /// `path` leads to `version`. Later windows follow the file wherever it is moved.
    pub(super) async fn read_range(
        &self,
        path: &str,
        version: Version,
        range: Range<u64>,
        memory: Memory,
    ) -> StoreResult<ByteStream> {
        let (first, rest) = self.window(path, version, range, memory).await?;
        let later = stream::try_unfold((self.clone(), rest), move |(store, rest)| async move {
            if rest.is_empty() {
                return Ok(None);
            }
            let window = store.window(&version.path(), version, rest, memory).await;
            let (bytes, rest) = window.map_err(io::Error::other)?;
            Ok::<_, io::Error>(Some((bytes, (store, rest))))
        });
        Ok(first.chain(later.try_flatten()).boxed())
    }

    /// Returns the bytes of the start of `range`, and the rest of that.
    async fn window(
        &self,
        path: &str,
        version: Version,
        range: Range<u64>,
        memory: Memory,
    ) -> StoreResult<(ByteStream, Range<u64>)> {
        let wanted = range.end - range.start;
        let reserve = |&bytes: &u32| {
            let bytes = wanted.min(bytes.into()) as u32;
            Arc::clone(&self.windows).try_acquire_many_owned(bytes).ok()
        };
        let (permit, most) = match memory {
            Memory::Budgeted => (None, FILL_WINDOW_BYTES),
            Memory::Shared => (
                SHARED_WINDOW_BYTES.iter().find_map(reserve),
                LEAST_WINDOW_BYTES,
            ),
        };
        let most = permit.as_ref().map_or(most, |it| it.num_permits() as u64);
        let end = range.start + wanted.min(most);

        let pieces = self.unconfirmed(version, range.start..end).await;
        if pieces.is_err() {
            self.blocks.forget(version);
        }
        let status = self.tree.names.status(path).await?;
        if status.is_none_or(|status| status.is_directory || status.version != version) {
            return Err(StoreError::precondition_failed());
        }
        if pieces == Err(Error::NotFound) {
            let cause = "it finds no file by its id; name the NameNodes, and not a router";
            return Err(OriginError::Unavailable(cause.into()).into());
        }
        let pieces = stream::iter(pieces?).map(move |piece| {
            let _held = &permit;
            Ok(piece)
        });
        Ok((pieces.boxed(), end..range.end))
    }

    async fn unconfirmed(&self, version: Version, range: Range<u64>) -> Result<Vec<Bytes>, Error> {
        let file = self.blocks.open(version).await?;
        if file.length() < range.end {
            return Err(Error::Unavailable("the file is open for writing".into()));
        }
        file.read(range).await
    }
}
