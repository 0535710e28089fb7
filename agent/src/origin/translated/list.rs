//! ListObjects and ListObjectsV2.

use std::borrow::Cow;

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use serde::{Deserialize, Serialize};

use super::backend::Backend;
use crate::{
    body::Reply,
    origin::{
        OriginError,
        store::{Entry, ListRequest, Next, STAGING, StoreResult},
    },
    s3::{Code, Target, target::encode_path, writer::XmlWriter},
};

pub const MAX_KEYS: usize = 1000;
/// A store may give pages with nothing to show. This many are passed over for one request.
const MAX_EMPTY_PAGES: usize = 200;

/// Where a page begins. As a token it works on every agent.
#[derive(Default, Serialize, Deserialize)]
pub struct Position {
    after: String,
    cursor: String,
}

/// Entries in S3's order. If more follow, there is at least one.
#[derive(Default)]
pub struct Page {
    pub entries: Vec<Entry>,
    pub next: Option<Position>,
}

impl Position {
    pub fn after(key: &str) -> Self {
        Self {
            after: key.into(),
            cursor: String::new(),
        }
    }

    pub fn token(&self) -> String {
        BASE64_URL_SAFE_NO_PAD.encode(serde_json::to_vec(self).expect("it is two strings"))
    }

    pub fn of_token(token: &str) -> StoreResult<Self> {
        let json = BASE64_URL_SAFE_NO_PAD.decode(token).unwrap_or_default();
        let invalid = Code::InvalidArgument.because("The continuation token is not valid.");
        Ok(serde_json::from_slice(&json).map_err(|_| invalid)?)
    }

    /// A common prefix that the position lies in may have keys beyond it.
    fn is_before(&self, entry: &Entry) -> bool {
        let is_inside = entry.object.is_none() && self.after.starts_with(&entry.name);
        entry.name > self.after || is_inside && entry.name != self.after
    }
}

/// Lists what clients may see.
pub async fn for_clients(
    backend: &Backend,
    prefix: &str,
    delimiter: &str,
    from: Position,
    limit: usize,
) -> StoreResult<Page> {
    let directory = &prefix[..prefix.rfind('/').map_or(0, |slash| slash + 1)];
    if limit == 0 || !directory.is_empty() && !backend.can_exist(directory) {
        return Ok(Page::default());
    }
    let is_shown = |name: &str| !name.starts_with(STAGING);
    page(backend, prefix, delimiter, from, limit, is_shown).await
}

pub async fn page(
    backend: &Backend,
    prefix: &str,
    delimiter: &str,
    mut from: Position,
    limit: usize,
    is_shown: impl Fn(&str) -> bool,
) -> StoreResult<Page> {
    for round in 0..MAX_EMPTY_PAGES {
        let request = ListRequest {
            prefix,
            delimiter,
            after: &from.after,
            cursor: &from.cursor,
            limit: if round == 0 { limit } else { MAX_KEYS },
        };
        let (mut entries, next) = backend.list(request).await?;
        entries.retain(|entry| from.is_before(entry));
        entries.sort_unstable_by(|one, other| one.name.cmp(&other.name));
        let mut next = match next {
            Next::End => None,
            Next::AfterLastEntry => Some(Position::after(
                entries.last().map_or(&from.after, |last| &last.name),
            )),
            Next::Cursor(cursor) => Some(Position { cursor, ..from }),
        };
        let is_among_hidden = entries.last().is_some_and(|last| !is_shown(&last.name));
        if is_among_hidden && next.is_some() {
            next = Some(Position::after(&format!("{STAGING}~")));
        }
        entries.retain(|entry| is_shown(&entry.name));
        if entries.len() > limit {
            entries.truncate(limit);
            next = Some(Position::after(&entries[limit - 1].name));
        }
        match next {
            Some(position) if entries.is_empty() => from = position,
            next => return Ok(Page { entries, next }),
        }
    }
    let cause = format!("it gave {MAX_EMPTY_PAGES} pages in a row with nothing to show");
    Err(OriginError::Unavailable(cause).into())
}

/// Fails unless the agent may list under `prefix`.
pub async fn first_entry(backend: &Backend, prefix: &str) -> StoreResult<()> {
    for_clients(backend, prefix, "/", Position::default(), 1).await?;
    Ok(())
}

/// Reads a parameter that limits a page.
pub fn limit_of(target: &Target, name: &str) -> StoreResult<usize> {
    let limit = target.parameter(name).map_or(Ok(MAX_KEYS), str::parse);
    let invalid = |_| Code::InvalidArgument.because(format!("{name} must be 0 or more."));
    Ok(limit.map_err(invalid)?.min(MAX_KEYS))
}

/// Returns how keys are written in the answer to `target`.
pub fn encoding_of(target: &Target) -> StoreResult<fn(&str) -> Cow<'_, str>> {
    match target.parameter("encoding-type") {
        None => Ok(|text| text.into()),
        Some("url") => Ok(encode_path),
        Some(_) => Err(Code::InvalidArgument
            .because("encoding-type must be url.")
            .into()),
    }
}

pub async fn answer(backend: &Backend, target: &Target) -> StoreResult<Reply> {
    let given = |name| target.parameter(name).filter(|value| !value.is_empty());
    let is_v2 = given("list-type") == Some("2");
    let prefix = given("prefix").unwrap_or_default();
    let start = given(if is_v2 { "start-after" } else { "marker" });
    let token = given("continuation-token").filter(|_| is_v2);
    let from = match token {
        Some(token) => Position::of_token(token)?,
        None => Position::after(start.unwrap_or_default()),
    };
    let limit = limit_of(target, "max-keys")?;
    let encode = encoding_of(target)?;
    let delimiter = given("delimiter");
    let page = for_clients(backend, prefix, delimiter.unwrap_or_default(), from, limit).await?;

    let mut xml = XmlWriter::new("ListBucketResult");
    xml.text("Name", target.bucket())
        .text("Prefix", encode(prefix))
        .optional("Delimiter", delimiter.map(encode))
        .text("MaxKeys", limit)
        .optional("EncodingType", given("encoding-type"))
        .text("IsTruncated", page.next.is_some());
    if is_v2 {
        xml.text("KeyCount", page.entries.len())
            .optional("StartAfter", start.map(encode))
            .optional("ContinuationToken", token)
            .optional("NextContinuationToken", page.next.map(|next| next.token()));
    } else {
        let last = page.entries.last().filter(|_| page.next.is_some());
        xml.text("Marker", encode(start.unwrap_or_default()))
            .optional("NextMarker", last.map(|last| encode(&last.name)));
    }
    for entry in &page.entries {
        if let Some(object) = &entry.object {
            xml.element("Contents", |xml| {
                xml.text("Key", encode(&entry.name))
                    .time("LastModified", object.modified)
                    .text("ETag", &object.etag)
                    .text("Size", object.size)
                    .text("StorageClass", "STANDARD");
            });
        }
    }
    for entry in page.entries.iter().filter(|entry| entry.object.is_none()) {
        xml.element("CommonPrefixes", |xml| {
            xml.text("Prefix", encode(&entry.name));
        });
    }
    Ok(xml.into_reply())
}
