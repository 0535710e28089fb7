//! The staged parts of multipart uploads that are under way.

use std::{
    collections::{BTreeMap, HashMap},
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use super::staging::Staged;
use crate::s3::{Target, documents::ListedPart, is_same_etag};

// Past any of these limits, the upload that was heard of longest ago is not cached.
const MAX_UPLOADS: usize = 1024;
const MAX_PARTS: usize = 50_000;
const IDLE_TIMEOUT: Duration = Duration::from_hours(1);

/// A part's bytes, and the ETag that the origin gave them.
pub struct StagedPart {
    pub staged: Staged,
    pub etag: String,
}

struct Upload {
    parts: BTreeMap<u32, StagedPart>,
    active_at: Instant,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct UploadKey {
    object: String,
    id: String,
}

impl UploadKey {
    fn of(target: &Target) -> Self {
        Self {
            object: target.current_name().to_owned(),
            id: target.parameter("uploadId").unwrap_or_default().to_owned(),
        }
    }
}

/// The uploads that this agent has parts of.
#[derive(Default)]
pub struct Uploads(Mutex<HashMap<UploadKey, Upload>>);

impl Uploads {
    /// Notes that the origin has accepted a part. One that was not captured still replaces an
    /// earlier part with its number.
    pub fn add(&self, target: &Target, part: Option<StagedPart>) {
        let Some(Ok(number)) = target.parameter("partNumber").map(str::parse) else {
            return;
        };
        let key = UploadKey::of(target);
        let mut uploads = self.0.lock();
        let Some(part) = part else {
            if let Some(upload) = uploads.get_mut(&key) {
                upload.parts.remove(&number);
            }
            return;
        };
        let now = Instant::now();
        let upload = uploads.entry(key).or_insert_with(|| Upload {
            parts: BTreeMap::new(),
            active_at: now,
        });
        upload.parts.insert(number, part);
        upload.active_at = now;
        drop(uploads);
        self.trim();
    }

    pub fn trim(&self) {
        let mut uploads = self.0.lock();
        while let Some((key, stalest)) = uploads.iter().min_by_key(|(_, upload)| upload.active_at) {
            let parts: usize = uploads.values().map(|upload| upload.parts.len()).sum();
            let is_idle = stalest.active_at.elapsed() > IDLE_TIMEOUT;
            if !is_idle && uploads.len() <= MAX_UPLOADS && parts <= MAX_PARTS {
                return;
            }
            let key = key.clone();
            uploads.remove(&key);
        }
    }

    /// Returns the size of an upload's parts so far.
    pub fn bytes_of(&self, target: &Target) -> u64 {
        let uploads = self.0.lock();
        let Some(upload) = uploads.get(&UploadKey::of(target)) else {
            return 0;
        };
        upload.parts.values().map(|part| part.staged.bytes).sum()
    }

    pub fn has(&self, target: &Target) -> bool {
        self.0.lock().contains_key(&UploadKey::of(target))
    }

    pub fn abort(&self, target: &Target) {
        self.remove(target);
    }

    /// Ends an upload. Its parts come back only if `listed` is in rising order, and this agent has
    /// every one of them under the ETag that is listed.
    pub fn take(&self, target: &Target, listed: &[ListedPart]) -> Option<Vec<Staged>> {
        let mut parts = self.remove(target)?.parts;
        if listed.is_empty() || !listed.is_sorted() {
            return None;
        }
        let take_part = |listed: &ListedPart| {
            let ours = parts.remove(&listed.number)?;
            is_same_etag(&ours.etag, &listed.etag).then_some(ours.staged)
        };
        listed.iter().map(take_part).collect()
    }

    fn remove(&self, target: &Target) -> Option<Upload> {
        self.0.lock().remove(&UploadKey::of(target))
    }
}
