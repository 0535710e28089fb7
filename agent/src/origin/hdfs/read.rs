//! Reads a range of one version of a file, a window at a time.
//!
//! Invariant: no byte of a window is passed on before the NameNode has confirmed the version, after
//! the blocks' locations were taken. A file that is truncated and then appended to has other bytes
//! in the same block.

use std::{io, ops::Range, sync::Arc};

use datacache_hdfs::{Error, Version};
use futures::{StreamExt, TryStreamExt, stream};

use super::HdfsStore;
use crate::origin::{
    ByteStream, OriginError, Pace,
    store::{StoreError, StoreResult},
};

/// The library reads a window ahead of its reader, so the windows of slow clients share this much.
pub const CLIENT_WINDOWS_BYTES: usize = 24 << 20;
const CLIENT_WINDOW_BYTES: [u32; 2] = [4 << 20, 512 << 10];
/// A client gets a window of this size if the others have all the memory.
const LEAST_WINDOW_BYTES: u64 = 64 << 10;
/// No fill is longer, and fills have a budget of their own.
const FILL_WINDOW_BYTES: u64 = 16 << 20;

impl HdfsStore {
    /// Begins to read a range that lies in the file. It fails with `PreconditionFailed` unless
    /// `path` leads to `version`. Later windows follow the file wherever it is moved.
    pub(super) async fn read_range(
        &self,
        path: &str,
        version: Version,
        range: Range<u64>,
        pace: Pace,
    ) -> StoreResult<ByteStream> {
        let (first, rest) = self.window(path, version, range, pace).await?;
        let later = stream::try_unfold((self.clone(), rest), move |(store, rest)| async move {
            if rest.is_empty() {
                return Ok(None);
            }
            let window = store.window(&version.path(), version, rest, pace).await;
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
        pace: Pace,
    ) -> StoreResult<(ByteStream, Range<u64>)> {
        let wanted = range.end - range.start;
        let reserve = |&bytes: &u32| {
            let bytes = wanted.min(bytes.into()) as u32;
            Arc::clone(&self.windows).try_acquire_many_owned(bytes).ok()
        };
        let (memory, most) = match pace {
            Pace::Origin => (None, FILL_WINDOW_BYTES),
            Pace::Client => (
                CLIENT_WINDOW_BYTES.iter().find_map(reserve),
                LEAST_WINDOW_BYTES,
            ),
        };
        let most = memory
            .as_ref()
            .map_or(most, |memory| memory.num_permits() as u64);
        let end = range.start + wanted.min(most);

        let file = self.blocks.open(version).await;
        let first_piece = async {
            let file = file?;
            if file.length() < end {
                return Err(Error::Unavailable("the file is open for writing".into()));
            }
            let mut pieces = file.read(range.start..end);
            Ok((pieces.try_next().await?, pieces))
        };
        let (status, begun) = tokio::join!(self.tree.names.status(path), first_piece);
        if status?.is_none_or(|status| status.is_directory || status.version != version) {
            self.blocks.forget(version);
            return Err(StoreError::precondition_failed());
        }
        let blocks = self.blocks.clone();
        let forget = move |_: &Error| blocks.forget(version);
        let (first, pieces) = match begun.inspect_err(&forget) {
            // A router in front of several name services takes no path by id.
            Err(Error::NotFound) => {
                let cause = "it finds no file by its id; name the NameNodes, and not a router";
                return Err(OriginError::Unavailable(cause.into()).into());
            }
            begun => begun?,
        };
        let pieces = stream::iter(first.map(Ok)).chain(pieces.inspect_err(forget));
        let pieces = pieces.map_err(move |error| {
            let _held = &memory;
            io::Error::other(error)
        });
        Ok((pieces.boxed(), end..range.end))
    }
}
