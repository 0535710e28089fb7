//! A store with what every call on it needs: checks of the request, retries, hedging and counting.
//!
//! Invariant: only reads are sent twice.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use http::{HeaderMap, HeaderValue};
use tokio::time::sleep;

use crate::{
    metrics::OriginMetrics,
    origin::{
        ByteStream, Hedging, READ_ATTEMPTS, READ_BACKOFF,
        hedge::ReadKind,
        store::{
            Condition, Content, Destination, Entry, ListRequest, METADATA, Next, Opened, Read,
            STAGING, Source, Store, StoreError, StoreResult, Stored,
        },
    },
    s3::{Code, Target},
};

/// No further try of a read begins after this long.
const RETRY_WINDOW: Duration = Duration::from_secs(30);

/// Its clones share the store.
#[derive(Clone)]
pub struct Backend {
    pub store: Arc<dyn Store>,
    hedging: Arc<Hedging>,
    metrics: OriginMetrics,
}

/// Whether a header asks for nothing that these stores lack.
fn is_understood(name: &str, value: &HeaderValue) -> bool {
    let Some(rest) = name.strip_prefix("x-amz-") else {
        return name != "expires";
    };
    match rest {
        "acl" => value == "private" || value == "bucket-owner-full-control",
        "storage-class" => value == "STANDARD",
        "tagging" => value.is_empty(),
        "bypass-governance-retention" | "api-version" | "optional-object-attributes" => true,
        "metadata-directive" | "tagging-directive" | "mp-object-size" => true,
        "copy-source" | "copy-source-range" | "sdk-checksum-algorithm" => true,
        _ => {
            let starts = [METADATA, "x-amz-checksum-", "x-amz-copy-source-if-"];
            starts.iter().any(|start| name.starts_with(start))
        }
    }
}

impl Backend {
    pub fn new(store: Arc<dyn Store>, hedging: Arc<Hedging>, metrics: OriginMetrics) -> Self {
        Self {
            store,
            hedging,
            metrics,
        }
    }

    /// Returns the 501 for something that S3 has and this store has not.
    pub fn lacks(&self, what: &str) -> StoreError {
        let store = self.store.name();
        StoreError::unsupported(format!(
            "This bucket is in {store}, where the agent does not support {what}."
        ))
    }

    pub fn check_headers(&self, headers: &HeaderMap) -> StoreResult<()> {
        match headers
            .iter()
            .find(|(name, value)| !is_understood(name.as_str(), value))
        {
            Some((name, _)) => Err(self.lacks(&format!("this {name} header"))),
            None => Ok(()),
        }
    }

    pub fn check_version(&self, target: &Target) -> StoreResult<()> {
        match target.parameter("versionId") {
            None | Some("null") => Ok(()),
            Some(_) => Err(self.lacks("version ids")),
        }
    }

    /// Says why clients can have no object of this key, if they cannot.
    fn key_fault(&self, key: &str) -> Option<&'static str> {
        if key.split('/').next() == STAGING.strip_suffix('/') {
            return Some("a key in .datacache-uploads/, which holds the parts of uploads");
        }
        self.store.key_fault(key)
    }

    pub fn can_exist(&self, key: &str) -> bool {
        self.key_fault(key).is_none()
    }

    pub fn check_writable(&self, key: &str) -> StoreResult<()> {
        self.key_fault(key)
            .map_or(Ok(()), |fault| Err(self.lacks(fault)))
    }

    /// Describes an object that a client names.
    pub async fn stat(&self, key: &str, attempts: u32) -> StoreResult<Stored> {
        if !self.can_exist(key) {
            return Err(StoreError::no_such_key());
        }
        self.repeated(ReadKind::Object, attempts, || self.store.stat(key))
            .await
    }

    /// Reads an object that a client names.
    pub async fn read(&self, read: Read<'_>) -> StoreResult<Opened> {
        if !self.can_exist(read.key) {
            return Err(StoreError::no_such_key());
        }
        self.read_any(read).await
    }

    /// Reads an object, which may be one of the agent's own.
    pub async fn read_any(&self, read: Read<'_>) -> StoreResult<Opened> {
        self.repeated(ReadKind::Object, READ_ATTEMPTS, || self.store.read(read))
            .await
    }

    pub async fn read_replaced(&self, read: Read<'_>) -> Option<ByteStream> {
        let attempt = || self.store.read_replaced(read);
        let opened = self
            .repeated(ReadKind::Object, READ_ATTEMPTS, attempt)
            .await
            .ok()?;
        let is_as_asked = read.etag == Some(&opened.stored.etag)
            && opened.start == read.range.resolve(opened.stored.size).start;
        is_as_asked.then_some(opened.bytes)
    }

    pub async fn list(&self, request: ListRequest<'_>) -> StoreResult<(Vec<Entry>, Next)> {
        self.repeated(ReadKind::Bucket, READ_ATTEMPTS, || self.store.list(request))
            .await
    }

    pub async fn put(&self, to: &Destination, content: Content) -> StoreResult<String> {
        self.counted(self.store.put(to, content)).await
    }

    pub async fn join(&self, to: &Destination, sources: Vec<Source>) -> StoreResult<String> {
        self.counted(self.store.clone().join(to, sources)).await
    }

    /// As in S3, it is no error if there is nothing to delete, unless the delete has a condition.
    pub async fn delete(&self, key: &str, condition: &Condition) -> StoreResult<()> {
        match self.counted(self.store.delete(key, condition)).await {
            Err(error) if error.is(Code::NoSuchKey) && *condition == Condition::None => Ok(()),
            outcome => outcome,
        }
    }

    async fn counted<T>(&self, call: impl Future<Output = StoreResult<T>>) -> StoreResult<T> {
        self.metrics.count_request();
        let outcome = call.await;
        if matches!(outcome, Err(StoreError::Failed(_))) {
            self.metrics.count_failure();
        }
        outcome
    }

    async fn repeated<T, F: Future<Output = StoreResult<T>>>(
        &self,
        kind: ReadKind,
        attempts: u32,
        call: impl Fn() -> F,
    ) -> StoreResult<T> {
        let started = Instant::now();
        let mut attempt = 1;
        loop {
            let sent_at = Instant::now();
            let second = async { self.counted(call()).await.ok() };
            let outcome = self
                .hedging
                .race_request(kind, self.counted(call()), second)
                .await;
            self.metrics.count_read_wait(sent_at.elapsed());
            let may_pass = outcome.as_ref().is_err_and(StoreError::is_transient);
            if !may_pass || attempt >= attempts || started.elapsed() >= RETRY_WINDOW {
                return outcome;
            }
            drop(outcome);
            sleep(READ_BACKOFF.after(attempt)).await;
            attempt += 1;
        }
    }
}
