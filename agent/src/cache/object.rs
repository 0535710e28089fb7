//! One version of an object: what the origin has said of it, and how it is cut into blocks.

use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant, SystemTime},
};

use datacache_store::{Label, ObjectId};
use http::{HeaderName, HeaderValue};

use crate::{
    layout,
    origin::ObjectInfo,
    s3::{Target, conditions::Validators, storage::Storage},
    settings::Settings,
};

/// This keeps block numbers within 32 bits. S3's largest object is a fifth of it.
const MAX_SIZE: u64 = (64 << 10) * u32::MAX as u64;
/// In a file of this many blocks, the last ones are few enough to count as index whoever reads
/// them.
const LARGE_FILE_BLOCKS: u32 = 20;
/// This stands for the start of an index that is not known.
const NO_INDEX: u64 = u64::MAX;

/// One version of an object. Every byte of a reply comes from a block that is named by its `id`.
pub struct Object {
    pub target: Target,
    pub label: Arc<Label>,
    pub id: ObjectId,
    pub etag: HeaderValue,
    pub modified: Option<SystemTime>,
    /// The headers that a reply with this object repeats.
    pub headers: Box<[(HeaderName, HeaderValue)]>,
    /// Whether `headers` has the object's stored checksums. A ranged read does not bring them.
    pub has_checksums: bool,
    pub learnt_at: Instant,
    pub storage: Storage,
    /// Whether the origin will not send these bytes. The agent then does not either.
    is_withheld: AtomicBool,
    is_metadata: bool,
    /// Where a columnar file's footer and page indexes start, as far as is known.
    index_start: AtomicU64,
    origin: String,
    block_bytes: u32,
}

impl Object {
    /// Returns `None` for an object that is too large to be cached.
    pub fn new(settings: &Settings, target: Target, info: ObjectInfo) -> Option<Self> {
        if info.size > MAX_SIZE {
            return None;
        }
        let label = Label {
            name: target.name().into_owned(),
            version: info.version,
            size: info.size,
        };
        let index_start = layout::index_start_by_name(target.key(), info.size);
        Some(Self {
            id: settings.id_of(&label),
            label: Arc::new(label),
            etag: info.etag,
            modified: info.modified,
            storage: Storage::of(&info.headers),
            is_withheld: info.is_withheld.into(),
            headers: info.headers,
            has_checksums: info.has_checksums,
            learnt_at: Instant::now(),
            is_metadata: layout::is_metadata(target.key()),
            index_start: index_start.unwrap_or(NO_INDEX).into(),
            origin: settings.origins.of(target.bucket()).identity().to_owned(),
            block_bytes: settings.block_bytes,
            target,
        })
    }

    /// Returns a version that another agent has named. It is fit to fetch and cache bytes by, but
    /// not to describe to a client.
    pub fn of_label(settings: &Settings, label: Label, written_unix_seconds: u32) -> Option<Self> {
        let target = Target::named(&label.name)?;
        let info = ObjectInfo {
            etag: label.etag().try_into().ok()?,
            version: label.version,
            size: label.size,
            modified: Some(
                SystemTime::UNIX_EPOCH + Duration::from_secs(written_unix_seconds.into()),
            ),
            headers: Box::default(),
            has_checksums: false,
            is_withheld: false,
        };
        Self::new(settings, target, info)
    }

    pub fn size(&self) -> u64 {
        self.label.size
    }

    pub fn is_withheld(&self) -> bool {
        self.is_withheld.load(Relaxed)
    }

    pub(super) fn mark_withheld(&self) {
        self.is_withheld.store(true, Relaxed);
    }

    /// Whether what the origin says of this version is expected to change, as it does when an
    /// archived object is restored.
    pub fn is_unsettled(&self) -> bool {
        self.storage == Storage::Archived || self.is_withheld()
    }

    /// Returns the origin's id of this version, if it keeps versions.
    pub fn version_id(&self) -> Option<&str> {
        self.label.version[self.label.etag().len()..].strip_prefix(' ')
    }

    /// Returns when the object was written. If the origin does not say, it counts as new.
    pub fn written(&self) -> SystemTime {
        self.modified.unwrap_or_else(SystemTime::now)
    }

    pub fn validators(&self) -> Validators<'_> {
        Validators {
            etag: self.etag.as_bytes(),
            modified: self.modified,
            size: self.size(),
        }
    }

    /// Whether this was learnt under the same origin and block size as `settings` has.
    pub fn suits(&self, settings: &Settings) -> bool {
        let origin = settings.origins.of(self.target.bucket());
        self.block_bytes == settings.block_bytes && self.origin == origin.identity()
    }

    pub fn block_at(&self, offset: u64) -> u32 {
        (offset / u64::from(self.block_bytes)) as u32
    }

    /// Returns the blocks that `bytes` lie in. The range must not be empty.
    pub fn blocks_of(&self, bytes: &Range<u64>) -> Range<u32> {
        self.block_at(bytes.start)..self.block_at(bytes.end - 1) + 1
    }

    /// Returns the bytes of the object that `block` holds.
    pub fn block_range(&self, block: u32) -> Range<u64> {
        let start = u64::from(block) * u64::from(self.block_bytes);
        start..self.size().min(start + u64::from(self.block_bytes))
    }

    pub fn block_length(&self, block: u32) -> u64 {
        let range = self.block_range(block);
        range.end - range.start
    }

    /// Returns the bytes of the object that `blocks` hold. The range must not be empty.
    pub fn bytes_of(&self, blocks: &Range<u32>) -> Range<u64> {
        self.block_range(blocks.start).start..self.block_range(blocks.end - 1).end
    }

    /// Returns the total length of the blocks that `bytes` lie in.
    pub fn covering_length(&self, bytes: &Range<u64>) -> u64 {
        let whole = self.bytes_of(&self.blocks_of(bytes));
        whole.end - whole.start
    }

    /// Returns the part of `range` that lies in `block`, as offsets in the block.
    pub fn within(&self, block: u32, range: &Range<u64>) -> Range<u32> {
        let Range { start, end } = self.block_range(block);
        let offset = |position: u64| (position.clamp(start, end) - start) as u32;
        offset(range.start)..offset(range.end)
    }

    /// Learns what the content of `block` says of the file's layout.
    pub fn learn_layout(&self, block: u32, data: &[u8]) {
        if self.block_range(block).end == self.size()
            && let Some(start) = layout::index_start_by_content(data, self.size())
        {
            self.index_start.fetch_min(start, Relaxed);
        }
    }

    pub fn is_columnar(&self) -> bool {
        self.index_start.load(Relaxed) != NO_INDEX
    }

    /// Whether `block` belongs in the index queue, for a read that began at `offset`.
    ///
    /// The last block of a small file is mostly data, so it belongs there only if the read was for
    /// the end of the file. The first block never does.
    pub fn is_index(&self, block: u32, offset: u64) -> bool {
        if self.is_metadata {
            return true;
        }
        let index_start = self.index_start.load(Relaxed);
        let start = index_start.max(self.block_bytes.into());
        if self.block_range(block).end <= start {
            return false;
        }
        let is_large = self.block_at(self.size()) >= LARGE_FILE_BLOCKS;
        let aims_at_index = self.block_at(offset) >= self.block_at(start) || offset >= index_start;
        is_large || aims_at_index
    }

    /// Returns roughly how many bytes of memory this takes.
    pub fn weight(&self) -> usize {
        let headers = self
            .headers
            .iter()
            .map(|(name, value)| 128 + name.as_str().len() + value.len());
        384 + 2 * self.label.name.len() + self.origin.len() + headers.sum::<usize>()
    }
}
