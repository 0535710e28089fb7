//! What the origin has said of one version of an object.

use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant, SystemTime},
};

use datacache_store::{Label, ObjectId};
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode, header};

use super::plan::{Validators, parse_content_range};
use crate::{
    admission::layout,
    body::{self, Reply},
    config::Settings,
    target::Target,
};

/// S3's largest object is a fifth of this. It keeps block numbers within 32 bits.
const MAX_SIZE: u64 = (64 << 10) * u32::MAX as u64;

const LARGE_FILE_BLOCKS: u32 = 20;

pub struct Object {
    pub target: Target,
    pub label: Arc<Label>,
    pub id: ObjectId,
    pub etag: HeaderValue,
    pub modified: Option<SystemTime>,
    /// Whether it comes from a HEAD. The answer to a ranged GET leaves out the object's checksums.
    pub has_checksums: bool,
    pub learnt_at: Instant,
    is_metadata: bool,
    /// Where a columnar file's footer and page indexes start, as far as is known.
    index_start: AtomicU64,
    origin: String,
    block_bytes: u32,
    headers: Box<[(HeaderName, HeaderValue)]>,
}

/// The bytes that an answer holds, and the size of the whole object.
pub fn extent<B>(answer: &Response<B>) -> Option<(Range<u64>, u64)> {
    match answer.status() {
        StatusCode::PARTIAL_CONTENT => {
            parse_content_range(answer.headers().get(header::CONTENT_RANGE)?)
        }
        StatusCode::OK => answer
            .headers()
            .get(header::CONTENT_LENGTH)?
            .to_str()
            .ok()?
            .parse()
            .ok()
            .map(|size| (0..size, size)),
        _ => None,
    }
}

pub fn version_of(etag: &str, version_id: Option<&str>) -> String {
    match version_id {
        None | Some("null") => etag.to_owned(),
        Some(id) => format!("{etag} {id}"),
    }
}

pub fn unix_seconds(time: SystemTime) -> u32 {
    time.duration_since(SystemTime::UNIX_EPOCH)
        .map_or(0, |since| since.as_secs().min(u32::MAX.into()) as u32)
}

fn is_checksum(name: &HeaderName) -> bool {
    name.as_str().starts_with("x-amz-checksum-")
}

/// Whether a header describes the object, and not the exchange that brought it.
fn describes_object(name: &str) -> bool {
    match name.strip_prefix("x-amz-") {
        Some(rest) => !matches!(
            rest,
            "request-id" | "id-2" | "request-charged" | "bucket-region"
        ),
        None => {
            matches!(name, "etag" | "last-modified" | "cache-control" | "expires")
                || matches!(
                    name.strip_prefix("content-"),
                    Some("type" | "encoding" | "language" | "disposition")
                )
        }
    }
}

impl Object {
    /// `None` if the answer does not pin down a version: without a strong ETag, nothing can be cached safely.
    pub fn of<B>(
        settings: &Settings,
        target: &Target,
        answer: &Response<B>,
        has_checksums: bool,
    ) -> Option<Self> {
        // A parsed value shares the connection's buffer, and would keep all of it alive.
        let own = |value: &HeaderValue| {
            HeaderValue::from_bytes(value.as_bytes()).expect("it was a valid value")
        };
        let text = |name: &str| answer.headers().get(name)?.to_str().ok();
        let etag = text("etag")
            .filter(|etag| !etag.starts_with("W/") && !etag.trim_matches('"').is_empty())?;
        let (_, size) = extent(answer).filter(|&(_, size)| size <= MAX_SIZE)?;
        let version = version_of(etag, text("x-amz-version-id"));
        let label = Label {
            name: target.name().into_owned(),
            version,
            size,
        };
        let kept = answer.headers().iter().filter(|(name, _)| {
            describes_object(name.as_str()) && (has_checksums || !is_checksum(name))
        });
        let headers: Box<[_]> = kept
            .map(|(name, value)| (name.clone(), own(value)))
            .collect();
        let modified = text("last-modified").and_then(|date| httpdate::parse_http_date(date).ok());
        Self::new(
            settings,
            target.object(),
            label,
            headers,
            modified,
            has_checksums,
        )
    }

    /// A version that another agent has named. It is fit to fetch and cache bytes by, and not to describe to a client.
    pub fn of_label(settings: &Settings, label: Label, written_unix_seconds: u32) -> Option<Self> {
        let (target, headers) = (
            Target::named(&label.name).filter(|_| label.size <= MAX_SIZE)?,
            [(header::ETAG, label.etag().try_into().ok()?)],
        );
        let modified = SystemTime::UNIX_EPOCH + Duration::from_secs(written_unix_seconds.into());
        Self::new(
            settings,
            target,
            label,
            headers.into(),
            Some(modified),
            false,
        )
    }

    fn new(
        settings: &Settings,
        target: Target,
        label: Label,
        headers: Box<[(HeaderName, HeaderValue)]>,
        modified: Option<SystemTime>,
        has_checksums: bool,
    ) -> Option<Self> {
        let size = label.size;
        Some(Self {
            id: settings.id_of(&label),
            label: Arc::new(label),
            etag: headers
                .iter()
                .find(|(name, _)| name == header::ETAG)?
                .1
                .clone(),
            modified,
            has_checksums,
            learnt_at: Instant::now(),
            is_metadata: layout::is_metadata(target.key()),
            index_start: layout::index_start_by_name(target.key(), size)
                .unwrap_or(u64::MAX)
                .into(),
            origin: settings.origin.identity().to_owned(),
            block_bytes: settings.block_bytes,
            headers,
            target,
        })
    }

    pub fn size(&self) -> u64 {
        self.label.size
    }

    /// Whether this was learnt under the same origin and block size as `settings` has.
    pub fn suits(&self, settings: &Settings) -> bool {
        self.block_bytes == settings.block_bytes && self.origin == settings.origin.identity()
    }

    pub fn block_at(&self, offset: u64) -> u32 {
        (offset / u64::from(self.block_bytes)) as u32
    }

    /// The blocks that `bytes` lie in, which must be some.
    pub fn blocks_of(&self, bytes: &Range<u64>) -> Range<u32> {
        self.block_at(bytes.start)..self.block_at(bytes.end - 1) + 1
    }

    /// The bytes of the object that `block` holds.
    pub fn block_range(&self, block: u32) -> Range<u64> {
        let start = u64::from(block) * u64::from(self.block_bytes);
        start..self.size().min(start + u64::from(self.block_bytes))
    }

    /// The part of `range` that lies in `block`, as offsets in the block.
    pub fn within(&self, block: u32, range: &Range<u64>) -> Range<u32> {
        let Range { start, end } = self.block_range(block);
        (range.start.clamp(start, end) - start) as u32..(range.end.clamp(start, end) - start) as u32
    }

    /// Learns what the content of `block` says of the file's layout.
    pub fn study(&self, block: u32, data: &[u8]) {
        if self.block_range(block).end == self.size()
            && let Some(start) = layout::index_start_by_content(data, self.size())
        {
            self.index_start.fetch_min(start, Relaxed);
        }
    }

    pub fn is_columnar(&self) -> bool {
        self.index_start.load(Relaxed) != u64::MAX
    }

    /// Whether `block` belongs in the index queue, for a read that began at `offset`. The last block of a small file is
    /// mostly data, so it does only if the read was for the end of the file, and the first never does.
    pub fn is_index(&self, block: u32, offset: u64) -> bool {
        let start = self.index_start.load(Relaxed).max(self.block_bytes.into());
        let is_aimed = || {
            self.block_at(offset) >= self.block_at(start)
                || offset >= self.index_start.load(Relaxed)
        };
        self.is_metadata
            || self.block_range(block).end > start
                && (self.block_at(self.size()) >= LARGE_FILE_BLOCKS || is_aimed())
    }

    pub fn validators(&self) -> Validators<'_> {
        Validators {
            etag: self.etag.as_bytes(),
            modified: self.modified,
            size: self.size(),
        }
    }

    pub fn describe(&self, headers: &mut HeaderMap, with_checksums: bool) {
        headers.reserve(self.headers.len() + 4);
        for (name, value) in self
            .headers
            .iter()
            .filter(|(name, _)| with_checksums || !is_checksum(name))
        {
            headers.append(name, value.clone());
        }
        headers.insert(header::ACCEPT_RANGES, HeaderValue::from_static("bytes"));
    }

    pub fn not_modified(&self) -> Reply {
        let mut reply = Reply::new(body::empty());
        *reply.status_mut() = StatusCode::NOT_MODIFIED;
        let kept = self
            .headers
            .iter()
            .filter(|(name, _)| !name.as_str().starts_with("content-") && !is_checksum(name));
        reply.headers_mut().extend(kept.cloned());
        reply
    }

    /// Roughly the memory that this takes.
    pub fn weight(&self) -> usize {
        let headers: usize = self
            .headers
            .iter()
            .map(|(name, value)| 128 + name.as_str().len() + value.len())
            .sum();
        384 + 2 * self.label.name.len() + self.origin.len() + headers
    }
}
