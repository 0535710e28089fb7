//! A lake that remembers what it has listed, so that the agent can later be asked whether that has
//! changed.

use std::ops::Range;

use anyhow::Result;
use async_trait::async_trait;
use bytes::Bytes;
use datacache_tables::{File, Lake, ListingDigest};
use parking_lot::Mutex;

use crate::s3::S3;

/// The agent's S3 port, and the digest of the pages that it has given.
pub struct Remembering {
    s3: S3,
    pages: Mutex<ListingDigest>,
}

impl Remembering {
    pub fn new(s3: S3) -> Self {
        let pages = Mutex::default();
        Self { s3, pages }
    }

    pub fn digest(&self) -> String {
        self.pages.lock().clone().finish()
    }
}

#[async_trait]
impl Lake for Remembering {
    fn key_of<'a>(&self, bucket: &str, url: &'a str) -> Option<&'a str> {
        self.s3.key_of(bucket, url)
    }

    async fn list_page(&self, bucket: &str, prefix: &str, query: &[(&str, &str)]) -> Result<Bytes> {
        let xml = self.s3.list_page(bucket, prefix, query).await?;
        self.pages.lock().add(ListingDigest::of_page(&xml));
        Ok(xml)
    }

    async fn stat(&self, bucket: &str, key: &str) -> Result<Option<File>> {
        self.s3.stat(bucket, key).await
    }

    async fn read(&self, file: &File, range: Range<u64>) -> Result<Option<Bytes>> {
        self.s3.read(file, range).await
    }
}
