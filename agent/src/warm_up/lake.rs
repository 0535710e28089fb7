//! The origin as a warm-up's planner sees it: through the cache, and within the clients' grants.

use std::{collections::HashSet, ops::Range, sync::Arc};

use anyhow::{Context, Result};
use async_trait::async_trait;
use bytes::Bytes;
use datacache_crds::Populate;
use datacache_tables::{File, Lake, Page, Resume};
use http::{HeaderMap, HeaderValue, Method, header};
use http_body_util::{BodyExt, Limited};
use parking_lot::Mutex;

use super::failure::JobFailure;
use crate::{
    admission::{RequestPolicy, Role},
    body::Reply,
    cache::Object,
    headers,
    origin::RawRequest,
    read::{self, FetchError, RangeRead, ReadPath},
    s3::Target,
    settings::Settings,
};

/// What the table formats' libraries list and read through.
#[derive(Clone)]
pub struct CachedLake {
    pub path: Arc<ReadPath>,
    pub settings: Arc<Settings>,
    /// The files without a strong ETag that were read, as some catalogs write their metadata.
    pub uncacheable: Arc<Mutex<HashSet<String>>>,
}

impl CachedLake {
    /// Whether any client may read this key. The origin's credentials may reach further than every
    /// client, and a job must not.
    pub fn is_granted(&self, bucket: &str, key: &str) -> bool {
        let clients = self.settings.cache.spec.clients.iter();
        clients
            .flat_map(|client| &client.read)
            .any(|grant| grant.covers(bucket, key))
    }

    pub fn check_grant(&self, bucket: &str, key: &str) -> Result<(), JobFailure> {
        if self.is_granted(bucket, key) {
            return Ok(());
        }
        let message = format!("no client of the DataCache may read s3://{bucket}/{key}");
        Err(JobFailure::new("NotGranted", message))
    }

    /// Refuses a key of a table that is never to be cached.
    pub fn check_populate(&self, bucket: &str, key: &str) -> Result<(), JobFailure> {
        match self.settings.cache.table_of(bucket, key) {
            Some(table) if table.populate == Populate::Never => {
                let message = format!("the table {:?} has populate: Never", table.name);
                Err(JobFailure::new("NeverCached", message))
            }
            _ => Ok(()),
        }
    }

    async fn current(&self, bucket: &str, key: &str) -> Result<Option<Arc<Object>>> {
        self.check_grant(bucket, key)?;
        let target = Target::new(bucket, key);
        let current = read::open(&self.path, &self.settings, &target, None).await?;
        Ok(current.map(|current| current.object))
    }

    pub fn can_cache(&self, file: &File) -> bool {
        !self.uncacheable.lock().contains(&file.to_string())
    }

    /// Asks the origin itself. Returns the answer only if it is of a file without a strong ETag.
    async fn ask_uncached(
        &self,
        method: Method,
        bucket: &str,
        key: &str,
        headers: HeaderMap,
    ) -> Option<Reply> {
        self.check_grant(bucket, key).ok()?;
        let request = RawRequest {
            method: &method,
            target: &Target::new(bucket, key),
            headers: &headers,
        };
        let reply = self
            .settings
            .origins
            .of(bucket)
            .forward(request)
            .await
            .ok()?;
        let etag = headers::text(reply.headers(), "etag").unwrap_or_default();
        let is_strong = etag.len() > 2 && etag.starts_with('"');
        if is_strong || !reply.status().is_success() {
            return None;
        }
        self.uncacheable
            .lock()
            .insert(format!("s3://{bucket}/{key}"));
        Some(reply)
    }

    async fn stat_uncached(&self, bucket: &str, key: &str) -> Option<File> {
        let reply = self
            .ask_uncached(Method::HEAD, bucket, key, HeaderMap::new())
            .await?;
        let size = headers::text(reply.headers(), "content-length")?
            .parse()
            .ok()?;
        Some(File::listed(bucket, key.into(), size, ""))
    }

    async fn read_uncached(&self, file: &File, range: Range<u64>) -> Option<Bytes> {
        let span = format!("bytes={}-{}", range.start, range.end.checked_sub(1)?);
        let headers = HeaderMap::from_iter([(header::RANGE, HeaderValue::try_from(span).ok()?)]);
        let reply = self
            .ask_uncached(Method::GET, &file.bucket, &file.key, headers)
            .await?;
        let length = (range.end - range.start) as usize;
        let bytes = Limited::new(reply.into_body(), length)
            .collect()
            .await
            .ok()?
            .to_bytes();
        (bytes.len() == length).then_some(bytes)
    }
}

#[async_trait]
impl Lake for CachedLake {
    async fn list(&self, bucket: &str, prefix: &str, from: Resume<'_>) -> Result<Page> {
        self.check_grant(bucket, prefix)?;
        let page = self
            .settings
            .origins
            .of(bucket)
            .list(bucket, prefix, from)
            .await;
        page.with_context(|| format!("cannot list s3://{bucket}/{prefix}"))
    }

    fn key_of<'a>(&self, bucket: &str, url: &'a str) -> Option<&'a str> {
        self.settings.cache.origin_of(bucket)?.key_of(url)
    }

    async fn stat(&self, bucket: &str, key: &str) -> Result<Option<File>> {
        let object = match self.current(bucket, key).await {
            Ok(object) => object,
            Err(error) => return self.stat_uncached(bucket, key).await.map(Some).ok_or(error),
        };
        Ok(object.map(|object| File {
            bucket: bucket.into(),
            key: key.into(),
            size: object.size(),
            etag: Some(object.label.etag().into()),
        }))
    }

    async fn read(&self, file: &File, range: Range<u64>) -> Result<Option<Bytes>> {
        let object = match self.current(&file.bucket, &file.key).await {
            Ok(object) => object,
            Err(error) => return self.read_uncached(file, range).await.map(Some).ok_or(error),
        };
        let Some(object) = object.filter(|object| object.size() == file.size) else {
            return Ok(None);
        };
        // The plan has these bytes too. Filling now would come before the job is known to fit, and
        // would go at full speed.
        let policy = RequestPolicy {
            role: Role::Planner,
            populate: Populate::Never,
            ..RequestPolicy::default()
        };
        let read = RangeRead {
            path: self.path.clone(),
            settings: self.settings.clone(),
            policy,
            object,
            range,
        };
        match read.collect().await {
            Err(FetchError::Changed) => Ok(None),
            outcome => Ok(Some(outcome?)),
        }
    }
}
