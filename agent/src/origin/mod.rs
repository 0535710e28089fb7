//! The stores that objects come from, behind one trait.
//!
//! Invariant: what an origin gives as an object's ETag changes whenever the object's bytes do. An
//! object without such a tag is [`Answer::Unversioned`], and is never cached.

mod answer;
mod azure;
mod gcs;
mod hdfs;
mod hedge;
mod net;
mod origins;
mod renamed;
mod request;
mod rest;
mod s3;
mod store;
mod translated;

use std::time::Duration;

pub use answer::{Answer, ByteStream, ObjectInfo, OpenedRange, OriginError, Refusal};
use async_trait::async_trait;
use datacache_common::backoff::Backoff;
use datacache_tables::{Page, Resume};
pub use hedge::Hedging;
pub use net::{Access, Http};
pub use origins::Origins;
pub use request::{Checksums, Pace, Payload, RawRequest, ReadRequest, StatRequest};

use crate::{body::Reply, metrics::OriginMetrics};

/// How long the origin may be silent during a read.
pub const READ_TIMEOUT: Duration = Duration::from_secs(20);
/// How many times in a row a read may fail.
pub const READ_ATTEMPTS: u32 = 5;
/// The waits between those attempts. The first is 100 ms on average.
pub const READ_BACKOFF: Backoff = Backoff {
    first: Duration::from_millis(133),
    longest: Duration::from_secs(5),
};

/// A store of objects, addressed by bucket and key.
///
/// An origin retries what is safe to repeat, and counts its own requests. An [`OriginError`] means
/// that it got no usable answer, and a refusal by the store is an [`Answer`].
#[async_trait]
pub trait Origin: Send + Sync {
    /// Tells this origin from any other in the names of blocks, so it must never change.
    fn identity(&self) -> &str;

    /// Returns what is known of this origin's speed, and the right to repeat slow reads.
    fn hedging(&self) -> &Hedging;

    fn metrics(&self) -> &OriginMetrics;

    /// Whether a write may carry the checksum that this header names.
    fn takes_checksum(&self, header: &str) -> bool;

    /// Describes an object as it is now.
    async fn stat(&self, request: StatRequest<'_>) -> Result<Answer<ObjectInfo>, OriginError>;

    /// Begins to read a range. The bytes are those of the version that the answer describes.
    async fn read(&self, request: ReadRequest<'_>) -> Result<Answer<OpenedRange>, OriginError>;

    /// Reads a range of the version with the expected ETag, although its key no longer leads to it.
    /// That needs a store which can find a version by its ETag, and still has this one.
    async fn read_replaced(&self, _request: ReadRequest<'_>) -> Option<ByteStream> {
        None
    }

    /// Lists one page of the objects under `prefix`.
    async fn list(&self, bucket: &str, prefix: &str, from: Resume<'_>)
    -> Result<Page, OriginError>;

    /// Finds out with at most one request whether the agent can use a bucket of this name. An origin
    /// that is one bucket is asked only about that.
    async fn has_bucket(&self, _bucket: &str) -> Result<bool, OriginError> {
        Ok(true)
    }

    /// Carries out a request that changes something, and returns the reply for its client. It is
    /// never repeated if the store may have acted on it.
    async fn write(&self, request: RawRequest<'_>, payload: Payload) -> Result<Reply, OriginError>;

    /// Answers a read of any kind without the cache. A store that speaks S3 gets it as it is.
    async fn forward(&self, request: RawRequest<'_>) -> Result<Reply, OriginError>;

    /// Fails if the origin cannot be used now. It sends no request that a store would charge for.
    async fn probe(&self) -> Result<(), OriginError>;

    /// Finds out with one request whether the agent may list under `prefix`, or without a bucket,
    /// the buckets.
    async fn check_access(&self, bucket: &str, prefix: &str) -> Result<(), OriginError>;
}
