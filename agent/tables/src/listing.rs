//! Reads a page of ListObjects, and follows a listing through its pages.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::SystemTime,
};

use anyhow::{Context, Result, ensure};
use futures::{Stream, StreamExt, TryStreamExt, stream};
use percent_encoding::percent_decode_str;

use crate::{
    File, Lake,
    xml::{self, children, text_of},
};

/// One page of a listing.
#[derive(Debug, Default)]
pub struct Listing {
    pub objects: HashMap<String, Listed>,
    pub directories: HashSet<String>,
    pub truncated: bool,
    pub next_token: Option<String>,
}

#[derive(Debug)]
pub struct Listed {
    pub etag: String,
    pub size: u64,
    pub modified: Option<SystemTime>,
}

impl Listing {
    /// A page of ListObjects or ListObjectsV2, or `None` if it is not one.
    pub fn parse(xml: &[u8]) -> Option<Self> {
        let document = xml::parse(xml, 200_000)?;
        let root = Some(document.root_element())
            .filter(|root| root.tag_name().name() == "ListBucketResult")?;
        let is_encoded = text_of(root, "EncodingType") == Some("url");
        let name = |text: &str| match is_encoded {
            true => Some(
                percent_decode_str(&text.replace('+', " "))
                    .decode_utf8()
                    .ok()?
                    .into_owned(),
            ),
            false => Some(text.to_owned()),
        };
        let object = |node| {
            let modified =
                text_of(node, "LastModified").and_then(|time| time.parse::<jiff::Timestamp>().ok());
            let listed = Listed {
                etag: text_of(node, "ETag").unwrap_or_default().to_owned(),
                size: text_of(node, "Size")?.parse().ok()?,
                modified: modified.map(SystemTime::from),
            };
            Some((name(text_of(node, "Key")?)?, listed))
        };
        Some(Self {
            objects: children(root, "Contents")
                .map(object)
                .collect::<Option<_>>()?,
            directories: children(root, "CommonPrefixes")
                .map(|node| name(text_of(node, "Prefix")?))
                .collect::<Option<_>>()?,
            truncated: text_of(root, "IsTruncated") == Some("true"),
            next_token: text_of(root, "NextContinuationToken").map(str::to_owned),
        })
    }
}

/// The objects under `prefix` whose keys come after `after`, in order.
pub fn list(
    lake: Arc<dyn Lake>,
    bucket: String,
    prefix: String,
    after: String,
) -> impl Stream<Item = Result<File>> {
    let pages = stream::try_unfold(Some(None::<String>), move |token| {
        let (lake, bucket, prefix, after) =
            (lake.clone(), bucket.clone(), prefix.clone(), after.clone());
        async move {
            let Some(token) = token else {
                return anyhow::Ok(None);
            };
            let resume = token.as_deref().map_or(("start-after", &*after), |token| {
                ("continuation-token", token)
            });
            let mut query = vec![
                ("list-type", "2"),
                ("encoding-type", "url"),
                ("prefix", &prefix),
                resume,
            ];
            query.retain(|(_, value)| !value.is_empty());
            let xml = lake.list_page(&bucket, &prefix, &query).await?;
            let (files, next) = files_of(&xml, &bucket, token.as_deref())
                .with_context(|| format!("cannot list s3://{bucket}/{prefix}"))?;
            Ok(Some((stream::iter(files).map(Ok), next.map(Some))))
        }
    });
    pages.try_flatten()
}

/// The files of the page that `token` led to, and the token for the next.
fn files_of(xml: &[u8], bucket: &str, token: Option<&str>) -> Result<(Vec<File>, Option<String>)> {
    let listing = Listing::parse(xml).context("the origin's answer is not a listing")?;
    let next = listing.next_token.filter(|_| listing.truncated);
    ensure!(
        !listing.truncated || next.is_some() && next.as_deref() != token,
        "the origin gives no way to the next page"
    );
    let file = |(key, listed): (String, Listed)| {
        let etag = Some(listed.etag.trim_matches('"')).filter(|etag| !etag.is_empty());
        File {
            bucket: bucket.into(),
            key,
            size: listed.size,
            etag: etag.map(|etag| format!("\"{etag}\"")),
        }
    };
    let mut files: Vec<_> = listing.objects.into_iter().map(file).collect();
    files.sort_unstable_by(|a, b| a.key.cmp(&b.key));
    Ok((files, next))
}
