//! An S3 bucket that clients know under another name.
//!
//! Invariant: answers name the bucket as clients do, since some send their next request to the
//! bucket that an answer names.

use std::mem;

use async_trait::async_trait;
use bytes::Bytes;
use datacache_tables::{Page, Resume};
use futures::{StreamExt, TryStreamExt, stream};
use http::{HeaderMap, HeaderValue, header};
use http_body::Body as _;
use http_body_util::BodyExt;
use memchr::memmem;

use super::{
    Answer, Hedging, ObjectInfo, OpenedRange, Origin, OriginError, Payload, RawRequest,
    ReadRequest, StatRequest, s3::S3Origin,
};
use crate::{
    body::{self, Reply},
    metrics::OriginMetrics,
    s3::{COPY_SOURCE, Operation},
};

/// These are the elements of S3's answers that hold a bucket's name.
const ELEMENTS: [&str; 3] = ["Name", "Bucket", "BucketName"];

/// Passes each request on to the bucket that the store has.
pub struct Renamed {
    inner: S3Origin,
    identity: String,
    local: String,
    remote: String,
}

impl Renamed {
    pub fn new(inner: S3Origin, local: &str, remote: &str) -> Self {
        Self {
            identity: format!("{}/{remote}", inner.identity()),
            inner,
            local: local.into(),
            remote: remote.into(),
        }
    }

    /// The source of a copy is in this bucket too, because the gateway refuses any other.
    fn outgoing(&self, headers: &HeaderMap) -> HeaderMap {
        let mut headers = headers.clone();
        if let Some(source) = headers.get_mut(COPY_SOURCE)
            && let Some(key) = source.as_bytes().strip_prefix(self.local.as_bytes())
        {
            let renamed = [self.remote.as_bytes(), key].concat();
            *source = HeaderValue::from_bytes(&renamed).expect("both parts were valid");
        }
        headers
    }

    fn incoming(&self, request: RawRequest<'_>, mut reply: Reply) -> Reply {
        let operation = Operation::of(request.method, request.target);
        let is_object =
            matches!(operation, Ok(Operation::ReadObject)) && reply.status().is_success();
        if is_object || reply.body().is_end_stream() {
            return reply;
        }
        reply.headers_mut().remove(header::CONTENT_LENGTH);
        let mut rewriter = Rewriter::new(&self.remote, &self.local);
        reply.map(|body| {
            let pieces = body.into_data_stream().map_ok(Some);
            let pieces = pieces.chain(stream::iter([Ok(None)]));
            body::streamed(pieces.map_ok(move |piece| rewriter.take(piece.as_deref())))
        })
    }
}

/// Replaces whole elements in XML that comes in pieces. A text cannot hold a `<`, so nothing else
/// looks like them.
struct Rewriter {
    replacements: [(String, String); 3],
    kept: Vec<u8>,
}

impl Rewriter {
    fn new(from: &str, to: &str) -> Self {
        let pair = |name| (format!("<{name}>{from}</"), format!("<{name}>{to}</"));
        Self {
            replacements: ELEMENTS.map(pair),
            kept: Vec::new(),
        }
    }

    /// Takes a piece, or `None` at the end, and returns what can be passed on.
    fn take(&mut self, piece: Option<&[u8]>) -> Bytes {
        let mut xml = mem::take(&mut self.kept);
        let Some(piece) = piece else {
            return xml.into();
        };
        xml.extend_from_slice(piece);
        for (from, to) in &self.replacements {
            let places: Vec<_> = memmem::find_iter(&xml, from).collect();
            for at in places.into_iter().rev() {
                xml.splice(at..at + from.len(), to.bytes());
            }
        }
        let may_go_on = |&at: &usize| {
            let mut sought = self.replacements.iter();
            sought.any(|(from, _)| from.as_bytes().starts_with(&xml[at..]))
        };
        let last_starts = memchr::memrchr_iter(b'<', &xml).take(2);
        if let Some(at) = last_starts.filter(may_go_on).last() {
            self.kept = xml.split_off(at);
        }
        xml.into()
    }
}

#[async_trait]
impl Origin for Renamed {
    fn identity(&self) -> &str {
        &self.identity
    }

    fn hedging(&self) -> &Hedging {
        self.inner.hedging()
    }

    fn metrics(&self) -> &OriginMetrics {
        self.inner.metrics()
    }

    fn takes_checksum(&self, header: &str) -> bool {
        self.inner.takes_checksum(header)
    }

    async fn stat(&self, request: StatRequest<'_>) -> Result<Answer<ObjectInfo>, OriginError> {
        let target = &request.target.in_bucket(&self.remote);
        self.inner.stat(StatRequest { target, ..request }).await
    }

    async fn read(&self, request: ReadRequest<'_>) -> Result<Answer<OpenedRange>, OriginError> {
        let target = &request.target.in_bucket(&self.remote);
        self.inner.read(ReadRequest { target, ..request }).await
    }

    async fn list(&self, _: &str, prefix: &str, from: Resume<'_>) -> Result<Page, OriginError> {
        let mut page = self.inner.list(&self.remote, prefix, from).await?;
        for file in &mut page.files {
            file.bucket.clone_from(&self.local);
        }
        Ok(page)
    }

    async fn write(&self, request: RawRequest<'_>, payload: Payload) -> Result<Reply, OriginError> {
        let renamed = RawRequest {
            method: request.method,
            target: &request.target.in_bucket(&self.remote),
            headers: &self.outgoing(request.headers),
        };
        Ok(self.incoming(request, self.inner.write(renamed, payload).await?))
    }

    async fn forward(&self, request: RawRequest<'_>) -> Result<Reply, OriginError> {
        let target = &request.target.in_bucket(&self.remote);
        let reply = self.inner.forward(RawRequest { target, ..request }).await?;
        Ok(self.incoming(request, reply))
    }

    async fn probe(&self) -> Result<(), OriginError> {
        self.inner.probe().await
    }

    async fn check_access(&self, _: &str, prefix: &str) -> Result<(), OriginError> {
        self.inner.check_access(&self.remote, prefix).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_buckets_name_changes_wherever_the_pieces_end() {
        let xml =
            |name| format!(" <R><Name>{name}</Name><Key>far</Key><Bucket>{name}</Bucket></R>");
        for size in 1..40 {
            let mut rewriter = Rewriter::new("far", "nearby");
            let given = xml("far");
            let pieces = given.as_bytes().chunks(size).map(Some).chain([None]);
            let passed: Vec<u8> = pieces.flat_map(|piece| rewriter.take(piece)).collect();
            assert_eq!(String::from_utf8(passed).unwrap(), xml("nearby"));
        }
    }
}
