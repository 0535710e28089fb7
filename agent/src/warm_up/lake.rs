//! The origin as a warm-up's planner sees it: through the cache, and within the clients' grants.

use std::{ops::Range, sync::Arc};

use anyhow::{Context, Result};
use async_trait::async_trait;
use bytes::Bytes;
use datacache_crds::Populate;
use datacache_tables::{File, Lake, Page, Resume};

use super::failure::JobFailure;
use crate::{
    admission::{RequestPolicy, Role},
    cache::Object,
    read::{self, FetchError, RangeRead, ReadPath},
    s3::Target,
    settings::Settings,
};

/// What the table formats' libraries list and read through.
#[derive(Clone)]
pub struct CachedLake {
    pub path: Arc<ReadPath>,
    pub settings: Arc<Settings>,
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
        let object = self.current(bucket, key).await?;
        Ok(object.map(|object| File {
            bucket: bucket.into(),
            key: key.into(),
            size: object.size(),
            etag: Some(object.label.etag().into()),
        }))
    }

    async fn read(&self, file: &File, range: Range<u64>) -> Result<Option<Bytes>> {
        let object = self.current(&file.bucket, &file.key).await?;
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
