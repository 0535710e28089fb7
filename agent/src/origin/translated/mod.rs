//! Makes a store that does not speak S3 look like one bucket of S3.
//!
//! Invariant: what the store cannot do safely is refused with 501 and the reason. No header or
//! parameter that asks for more than it does is passed over.

mod backend;
mod copy;
mod delete;
mod get;
mod list;
mod multipart;
mod patience;
mod put;
mod uploads;

use std::sync::Arc;

use async_trait::async_trait;
use backend::Backend;
use bytes::Bytes;
use datacache_tables::{File, Page, Resume};
use http::{HeaderValue, Method, header};
use list::{MAX_KEYS, Position};

use super::{
    Answer, ByteStream, Hedging, ObjectInfo, OpenedRange, Origin, OriginError, Payload, RawRequest,
    ReadRequest, Refusal, StatRequest,
    store::{Read, Store, StoreError, StoreResult, Stored},
};
use crate::{
    body::{self, Reply},
    metrics::OriginMetrics,
    s3::{COPY_SOURCE, Code, Operation, S3Error, Target, writer::XmlWriter},
};

/// An origin that does S3's operations with those of a [`Store`].
pub struct Translated {
    backend: Result<Backend, OriginError>,
    hedging: Arc<Hedging>,
    metrics: OriginMetrics,
}

impl Translated {
    pub fn new(store: Arc<dyn Store>, hedges: bool, metrics: OriginMetrics) -> Self {
        let hedging = Arc::new(Hedging::new(hedges, metrics.all.clone()));
        Self {
            backend: Ok(Backend::new(store, hedging.clone(), metrics.clone())),
            hedging,
            metrics,
        }
    }

    /// Returns an origin that answers everything with why it could not be set up.
    pub fn broken(cause: String, metrics: OriginMetrics) -> Self {
        Self {
            backend: Err(OriginError::Misconfigured(cause)),
            hedging: Hedging::new(false, metrics.all.clone()).into(),
            metrics,
        }
    }

    fn backend(&self) -> Result<&Backend, OriginError> {
        self.backend.as_ref().map_err(Clone::clone)
    }

    async fn answer(
        &self,
        request: RawRequest<'_>,
        payload: Payload,
    ) -> Result<Reply, OriginError> {
        match route(self.backend()?, request, payload).await {
            Ok(reply) => Ok(reply),
            Err(StoreError::Refused(error)) => Ok(error.to_reply()),
            Err(StoreError::Failed(error)) => Err(error),
        }
    }
}

async fn route(backend: &Backend, request: RawRequest<'_>, payload: Payload) -> StoreResult<Reply> {
    use Operation::*;
    let RawRequest { method, target, .. } = request;
    backend.check_headers(request.headers)?;
    backend.check_version(target)?;
    let has = |parameter| target.parameter(parameter).is_some();
    let is_copy = request.headers.contains_key(COPY_SOURCE);
    match (Operation::of(method, target)?, method) {
        (ReadObject, _) => get::answer(backend, request).await,
        (InspectObject, _) if has("tagging") => {
            backend.stat(target.key(), 1).await?;
            let mut xml = XmlWriter::new("Tagging");
            xml.text("TagSet", "");
            Ok(xml.into_reply())
        }
        (PutObject, _) if is_copy => copy::object(backend, request).await,
        (PutObject, _) => put::object(backend, request, payload).await,
        (DeleteObject, _) => delete::object(backend, request).await,
        (DeleteObjects, _) => delete::objects(backend, target.bucket(), payload).await,
        (StageUpload, &Method::POST) => multipart::create(backend, request).await,
        (StageUpload, &Method::DELETE) => multipart::abort(backend, target).await,
        (StageUpload, _) => multipart::list_parts(backend, target).await,
        (UploadPart, _) if is_copy => multipart::copy_part(backend, request).await,
        (UploadPart, _) => multipart::put_part(backend, request, payload).await,
        (ChangeObject, _) if has("uploadId") => {
            multipart::complete(backend, request, payload).await
        }
        (ListUploads, _) => multipart::list_uploads(backend, target).await,
        (ListObjects, _) => list::answer(backend, target).await,
        (InspectBucket, _) if has("location") => {
            Ok(XmlWriter::new("LocationConstraint").into_reply())
        }
        (InspectBucket, _) if has("versioning") => {
            Ok(XmlWriter::new("VersioningConfiguration").into_reply())
        }
        (InspectBucket, _) => {
            list::first_entry(backend, "").await?;
            Ok(Reply::new(body::empty()))
        }
        (ManageBucket, &Method::PUT) if target.query.iter().all(|(name, _)| name == "x-id") => {
            let message = "The bucket is an entry of the DataCache's spec.origins.";
            Err(Code::BucketAlreadyOwnedByYou.because(message).into())
        }
        _ => {
            let selector = target.query.first().map_or("", |(name, _)| name);
            Err(backend.lacks(&format!("{method} with the query {selector:?}")))
        }
    }
}

fn info_of(stored: Stored) -> Option<ObjectInfo> {
    let etag = HeaderValue::try_from(&stored.etag).ok()?;
    let modified = httpdate::HttpDate::from(stored.modified);
    let mut headers = vec![
        (header::ETAG, etag.clone()),
        (header::LAST_MODIFIED, modified.to_string().try_into().ok()?),
    ];
    if !stored.attributes.contains_key(header::CONTENT_TYPE) {
        let unknown = HeaderValue::from_static("application/octet-stream");
        headers.push((header::CONTENT_TYPE, unknown));
    }
    for (name, value) in &stored.attributes {
        // A parsed value would keep its connection's buffer alive.
        headers.push((
            name.clone(),
            HeaderValue::from_bytes(value.as_bytes()).ok()?,
        ));
    }
    Some(ObjectInfo {
        etag,
        version: stored.etag,
        size: stored.size,
        modified: Some(modified.into()),
        headers: headers.into(),
        has_checksums: true,
        is_withheld: false,
    })
}

fn refusal(error: &S3Error) -> Box<Refusal> {
    Box::new(Refusal {
        status: error.code.status(),
        code: format!("{:?}", error.code),
        reply: Ok(error.to_reply().map(|_| error.to_xml().into())),
    })
}

/// Sorts the outcome of a stat or a read by what the caller does next.
fn classify<T>(outcome: StoreResult<T>) -> Result<Answer<T>, OriginError> {
    Ok(match outcome {
        Ok(found) => Answer::Found(found),
        Err(StoreError::Failed(error)) => return Err(error),
        Err(StoreError::Refused(error)) => match error.code {
            Code::PreconditionFailed => Answer::Changed,
            Code::InvalidRange => Answer::OutOfRange,
            Code::NoSuchKey | Code::NoSuchBucket => Answer::Missing(refusal(&error)),
            _ => Answer::Refused(refusal(&error)),
        },
    })
}

fn for_own_use(error: StoreError) -> OriginError {
    match error {
        StoreError::Refused(error) => refusal(&error).into_error(),
        StoreError::Failed(error) => error,
    }
}

/// A directory comes and goes with the files in it, and no write names it then. A request for a
/// version is refused by `forward`.
fn is_uncacheable(target: &Target) -> bool {
    target.key().ends_with('/') || target.parameter("versionId").is_some()
}

fn read_of(request: ReadRequest<'_>) -> Read<'_> {
    Read {
        key: request.target.key(),
        range: request.range,
        etag: request
            .expected_etag
            .map(|etag| etag.to_str().unwrap_or_default()),
        pace: request.pace,
    }
}

#[async_trait]
impl Origin for Translated {
    fn identity(&self) -> &str {
        self.backend
            .as_ref()
            .map_or("", |backend| backend.store.identity())
    }

    fn hedging(&self) -> &Hedging {
        &self.hedging
    }

    fn metrics(&self) -> &OriginMetrics {
        &self.metrics
    }

    fn takes_checksum(&self, _: &str) -> bool {
        false
    }

    async fn stat(&self, request: StatRequest<'_>) -> Result<Answer<ObjectInfo>, OriginError> {
        if is_uncacheable(request.target) {
            return Ok(Answer::Unversioned);
        }
        let stored = self
            .backend()?
            .stat(request.target.key(), request.attempts)
            .await;
        Ok(classify(stored)?.and_then(info_of))
    }

    async fn read(&self, request: ReadRequest<'_>) -> Result<Answer<OpenedRange>, OriginError> {
        if is_uncacheable(request.target) {
            return Ok(Answer::Unversioned);
        }
        let opened = self.backend()?.read(read_of(request)).await;
        Ok(classify(opened)?.and_then(|opened| {
            Some(OpenedRange {
                info: info_of(opened.stored)?,
                start: opened.start,
                bytes: opened.bytes,
            })
        }))
    }

    async fn read_replaced(&self, request: ReadRequest<'_>) -> Option<ByteStream> {
        self.backend().ok()?.read_replaced(read_of(request)).await
    }

    async fn list(
        &self,
        bucket: &str,
        prefix: &str,
        from: Resume<'_>,
    ) -> Result<Page, OriginError> {
        let position = match from {
            Resume::After(key) => Position::after(key),
            Resume::Token(token) => Position::of_token(token).map_err(for_own_use)?,
        };
        let page = list::for_clients(self.backend()?, prefix, "", position, MAX_KEYS).await;
        let page = page.map_err(for_own_use)?;
        let mut files = Vec::new();
        for entry in page.entries {
            if let Some(object) = entry.object {
                files.push(File::listed(bucket, entry.name, object.size, &object.etag));
            }
        }
        let next_token = page.next.map(|next| next.token());
        Ok(Page { files, next_token })
    }

    async fn write(&self, request: RawRequest<'_>, payload: Payload) -> Result<Reply, OriginError> {
        self.answer(request, payload).await
    }

    async fn forward(&self, request: RawRequest<'_>) -> Result<Reply, OriginError> {
        self.answer(request, Payload::Whole(Bytes::new())).await
    }

    async fn probe(&self) -> Result<(), OriginError> {
        self.backend()?
            .store
            .probe()
            .await
            .map_err(|error| match error {
                StoreError::Refused(error) => OriginError::Misconfigured(error.message.into()),
                StoreError::Failed(error) => error,
            })
    }

    async fn check_access(&self, _: &str, prefix: &str) -> Result<(), OriginError> {
        list::first_entry(self.backend()?, prefix)
            .await
            .map_err(for_own_use)
    }
}
