//! The object store that tables are read from, as this crate sees it.

use std::{fmt, ops::Range, sync::Arc};

use anyhow::{Context, Result, bail, ensure};
use async_trait::async_trait;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream, stream::BoxStream};

use crate::listing::Listing;

/// The most that is read of one footer, manifest or other file of metadata.
pub const MAX_METADATA_BYTES: u64 = 128 << 20;
/// A directory bucket's listing is sorted in memory, so it may have only this many objects.
const MAX_UNORDERED_FILES: usize = 200_000;
const NO_NEXT_PAGE: &str = "the origin gives no way to the next page";

/// An object in a lake.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct File {
    pub bucket: String,
    pub key: String,
    pub size: u64,
    /// The ETag, in quotes. It is unknown for a file that a table's metadata names.
    pub etag: Option<String>,
}

/// Where a page of a listing begins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Resume<'a> {
    /// The page begins after this key, or at the start if the key is empty.
    After(&'a str),
    /// The page follows the one that gave this [`Page::next_token`].
    Token(&'a str),
}

impl<'a> Resume<'a> {
    /// Returns the parameters of the ListObjectsV2 that gives this page of `prefix`.
    pub fn query(self, prefix: &'a str) -> Vec<(&'static str, &'a str)> {
        let resume = match self {
            Self::After(key) => ("start-after", key),
            Self::Token(token) => ("continuation-token", token),
        };
        let mut query = vec![
            ("list-type", "2"),
            ("encoding-type", "url"),
            ("prefix", prefix),
            resume,
        ];
        query.retain(|(_, value)| !value.is_empty());
        query
    }
}

/// One page of the objects under a prefix.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Page {
    /// The objects, in the order of their keys.
    pub files: Vec<File>,
    /// The token that leads to the next page, or `None` on the last one.
    pub next_token: Option<String>,
}

/// Lists and reads objects. An implementation gives either [`Lake::list`] or [`Lake::list_page`].
#[async_trait]
pub trait Lake: Send + Sync {
    /// Lists one page of the objects under `prefix`. By default it parses [`Lake::list_page`].
    async fn list(&self, bucket: &str, prefix: &str, from: Resume<'_>) -> Result<Page> {
        let xml = self.list_page(bucket, prefix, &from.query(prefix)).await?;
        Page::parse(&xml, bucket).with_context(|| cannot_list(bucket, prefix))
    }

    /// Returns the XML of one ListObjectsV2. `query` is all of its parameters, `prefix` among them.
    async fn list_page(
        &self,
        bucket: &str,
        prefix: &str,
        _query: &[(&str, &str)],
    ) -> Result<Bytes> {
        bail!("this lake gives no XML listing of s3://{bucket}/{prefix}")
    }

    /// Returns the key in `bucket` of the file that the bucket's store knows by `url`, such as
    /// `hdfs://…`. A table that was not written through the cache names its files that way.
    fn key_of<'a>(&self, _bucket: &str, _url: &'a str) -> Option<&'a str> {
        None
    }

    /// Describes an object, or returns `None` if it does not exist.
    async fn stat(&self, bucket: &str, key: &str) -> Result<Option<File>>;

    /// Reads a range, or returns `None` if the object is gone or no longer has these bytes.
    async fn read(&self, file: &File, range: Range<u64>) -> Result<Option<Bytes>>;
}

impl File {
    /// Describes an entry of a listing, whose ETag may be empty or lack its quotes.
    pub fn listed(bucket: &str, key: String, size: u64, etag: &str) -> Self {
        let etag = etag.trim_matches('"');
        Self {
            bucket: bucket.into(),
            key,
            size,
            etag: (!etag.is_empty()).then(|| format!("\"{etag}\"")),
        }
    }

    /// Describes the object that the metadata of a table in `home` names by URL.
    pub(crate) fn at(lake: &dyn Lake, home: &str, url: &str, size: u64) -> Result<Self> {
        let in_s3 = || {
            let schemes = ["s3://", "s3a://", "s3n://"];
            schemes
                .iter()
                .find_map(|scheme| url.strip_prefix(scheme))?
                .split_once('/')
        };
        let at_home = lake.key_of(home, url).map(|key| (home, key));
        let Some((bucket, key)) = at_home.or_else(in_s3) else {
            bail!("the table names {url:?}, which is not an object in S3 or in its own bucket");
        };
        Ok(Self {
            bucket: bucket.into(),
            key: key.into(),
            size,
            etag: None,
        })
    }
}

impl fmt::Display for File {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "s3://{}/{}", self.bucket, self.key)
    }
}

impl Page {
    /// Reads the answer to a ListObjectsV2 of `bucket`.
    pub fn parse(xml: &[u8], bucket: &str) -> Result<Self> {
        let listing = Listing::parse(xml).context("the origin's answer is not a listing")?;
        let files = listing
            .objects
            .into_iter()
            .map(|(key, listed)| File::listed(bucket, key, listed.size, &listed.etag));
        Self::new(files.collect(), listing.truncated, listing.next_token)
    }

    /// Makes a page of what a listing says. It fails if more is to come, and there is no token.
    pub fn new(mut files: Vec<File>, is_truncated: bool, token: Option<String>) -> Result<Self> {
        let next_token = if is_truncated {
            Some(token.context(NO_NEXT_PAGE)?)
        } else {
            None
        };
        files.sort_unstable_by(|a, b| a.key.cmp(&b.key));
        Ok(Self { files, next_token })
    }

    /// Refuses a page that leads back to itself, because the listing would never end.
    fn check_progress(&self, from: Resume<'_>) -> Result<()> {
        let next = self.next_token.as_deref().map(Resume::Token);
        ensure!(next != Some(from), NO_NEXT_PAGE);
        Ok(())
    }
}

fn cannot_list(bucket: &str, prefix: &str) -> String {
    format!("cannot list s3://{bucket}/{prefix}")
}

/// How far a listing has come.
enum Position {
    After(String),
    Token(String),
    End,
}

/// Whether a name is that of one of AWS's directory buckets, or of an access point to one. They
/// list in no order, only by whole directories, and only from the start.
pub fn is_directory_bucket(bucket: &str) -> bool {
    bucket.ends_with("--x-s3") || bucket.ends_with("--xa-s3")
}

/// Streams the objects under `prefix` whose keys come after `after`, in order.
pub fn list_all(
    lake: &Arc<dyn Lake>,
    bucket: &str,
    prefix: &str,
    after: &str,
) -> BoxStream<'static, Result<File>> {
    if !is_directory_bucket(bucket) {
        return list_pages(lake, bucket, prefix, after);
    }
    let directory = &prefix[..prefix.rfind('/').map_or(0, |slash| slash + 1)];
    let mut unordered = list_pages(lake, bucket, directory, "");
    let prefix = prefix.to_owned();
    let after = after.to_owned();
    let sorted = async move {
        let mut files = Vec::new();
        while let Some(file) = unordered.try_next().await? {
            ensure!(
                files.len() < MAX_UNORDERED_FILES,
                "{}: a directory bucket is listed up to {MAX_UNORDERED_FILES} objects",
                cannot_list(&file.bucket, &prefix)
            );
            if file.key.starts_with(&prefix) && file.key > after {
                files.push(file);
            }
        }
        files.sort_unstable_by(|a, b| a.key.cmp(&b.key));
        Ok(stream::iter(files).map(Ok))
    };
    stream::once(sorted).try_flatten().boxed()
}

fn list_pages(
    lake: &Arc<dyn Lake>,
    bucket: &str,
    prefix: &str,
    after: &str,
) -> BoxStream<'static, Result<File>> {
    let lake = lake.clone();
    let bucket = bucket.to_owned();
    let prefix = prefix.to_owned();
    let pages = stream::try_unfold(Position::After(after.into()), move |position| {
        let lake = lake.clone();
        let bucket = bucket.clone();
        let prefix = prefix.clone();
        async move {
            let from = match &position {
                Position::After(key) => Resume::After(key),
                Position::Token(token) => Resume::Token(token),
                Position::End => return anyhow::Ok(None),
            };
            let page = lake.list(&bucket, &prefix, from).await?;
            page.check_progress(from)
                .with_context(|| cannot_list(&bucket, &prefix))?;
            let next = page.next_token.map_or(Position::End, Position::Token);
            Ok(Some((stream::iter(page.files).map(Ok), next)))
        }
    });
    pages.try_flatten().boxed()
}

/// Reads a range like [`Lake::read`], but refuses more than [`MAX_METADATA_BYTES`].
pub async fn read_metadata(
    lake: &dyn Lake,
    file: &File,
    range: Range<u64>,
) -> Result<Option<Bytes>> {
    match range.end - range.start {
        0 => Ok(Some(Bytes::new())),
        1..=MAX_METADATA_BYTES => lake.read(file, range).await,
        _ => bail!(
            "{file} has more than the limit of {} MiB of metadata",
            MAX_METADATA_BYTES >> 20
        ),
    }
}

/// Reads a whole file of metadata, and parses it on a blocking thread. An error names the file.
pub async fn read_and_parse<T: Send + 'static>(
    lake: &Arc<dyn Lake>,
    file: &File,
    parse: impl FnOnce(&Bytes) -> Result<T> + Send + 'static,
) -> Result<T> {
    let bytes = read_metadata(&**lake, file, 0..file.size)
        .await?
        .with_context(|| format!("{file} does not exist, or has changed"))?;
    let parsed = tokio::task::spawn_blocking(move || parse(&bytes)).await;
    let parsed = parsed.unwrap_or_else(|crash| Err(crash.into()));
    parsed.with_context(|| format!("cannot read {file}"))
}

/// Describes an object that a table's metadata says is there.
pub async fn existing(lake: &dyn Lake, bucket: &str, key: &str) -> Result<File> {
    let found = lake.stat(bucket, key).await?;
    found.with_context(|| format!("s3://{bucket}/{key} does not exist"))
}

#[cfg(test)]
mod tests {
    use futures::executor::block_on;

    use super::*;

    /// A lake that gives only XML, in two pages. The second ends with the given elements.
    struct XmlLake(&'static str);

    #[async_trait]
    impl Lake for XmlLake {
        async fn list_page(&self, _: &str, _: &str, query: &[(&str, &str)]) -> Result<Bytes> {
            let object = |key| format!("<Contents><Key>{key}</Key><Size>1</Size></Contents>");
            let body = match query[2..] {
                [("prefix", "t/")] => object("t/b") + &object("t/a") + MORE,
                [("prefix", "t/"), ("continuation-token", "next")] => object("t/c") + self.0,
                _ => bail!("unexpected query {query:?}"),
            };
            Ok(format!("<ListBucketResult>{body}</ListBucketResult>").into())
        }

        async fn stat(&self, _: &str, _: &str) -> Result<Option<File>> {
            Ok(None)
        }

        async fn read(&self, _: &File, _: Range<u64>) -> Result<Option<Bytes>> {
            Ok(None)
        }
    }

    const MORE: &str =
        "<IsTruncated>true</IsTruncated><NextContinuationToken>next</NextContinuationToken>";

    fn keys(lake: XmlLake) -> Result<Vec<String>> {
        let lake: Arc<dyn Lake> = Arc::new(lake);
        let files = list_all(&lake, "lake", "t/", "");
        block_on(files.map_ok(|file| file.key).try_collect())
    }

    #[test]
    fn a_lake_that_gives_only_xml_is_listed_in_order_through_its_pages() {
        assert_eq!(keys(XmlLake("")).unwrap(), ["t/a", "t/b", "t/c"]);
    }

    #[test]
    fn a_directory_bucket_is_listed_by_its_directory_and_then_sorted_and_cut() {
        let early = "<Contents><Key>t/aa</Key><Size>1</Size></Contents>";
        let lake: Arc<dyn Lake> = Arc::new(XmlLake(early));
        let keys = |prefix, after| -> Vec<_> {
            let files = list_all(&lake, "lake--usw2-az1--x-s3", prefix, after);
            block_on(files.map_ok(|file| file.key).try_collect()).unwrap()
        };
        assert_eq!(keys("t/", "t/a"), ["t/aa", "t/b", "t/c"]);
        assert_eq!(keys("t/a", ""), ["t/a", "t/aa"]);
    }

    #[test]
    fn a_listing_that_cannot_reach_its_end_fails() {
        for ending in [MORE, "<IsTruncated>true</IsTruncated>"] {
            let error = keys(XmlLake(ending)).unwrap_err();
            assert_eq!(
                format!("{error:#}"),
                format!("cannot list s3://lake/t/: {NO_NEXT_PAGE}")
            );
        }
    }
}
