//! The staged parts of multipart uploads that are under way.

use std::{
    collections::{BTreeMap, HashMap},
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use super::staging::Staged;
use crate::{read::plan::unquoted, target::Target};

/// Past either limit, or after the idle limit, the upload that was heard of longest ago is not cached.
const MAX_UPLOADS: usize = 1024;
const MAX_PARTS: usize = 50_000;
const IDLE_LIMIT: Duration = Duration::from_hours(1);

struct Upload {
    /// By number, with its ETag.
    parts: BTreeMap<u32, (Staged, String)>,
    active_at: Instant,
}

#[derive(Default)]
pub struct Uploads(Mutex<HashMap<(String, String), Upload>>);

fn id(target: &Target) -> (String, String) {
    (
        target.current_name().to_owned(),
        target.parameter("uploadId").unwrap_or_default().to_owned(),
    )
}

impl Uploads {
    /// Notes that the origin has accepted a part. One that was not captured still replaces an earlier one.
    pub fn add(&self, target: &Target, part: Option<(Staged, String)>) {
        let Some(number) = target
            .parameter("partNumber")
            .and_then(|number| number.parse().ok())
        else {
            return;
        };
        let (mut uploads, now) = (self.0.lock(), Instant::now());
        let Some(part) = part else {
            return drop(
                uploads
                    .get_mut(&id(target))
                    .map(|upload| upload.parts.remove(&number)),
            );
        };
        let upload = uploads.entry(id(target)).or_insert_with(|| Upload {
            parts: BTreeMap::new(),
            active_at: now,
        });
        upload.parts.insert(number, part);
        upload.active_at = now;
        drop(uploads);
        self.trim();
    }

    pub fn trim(&self) {
        let (mut uploads, now) = (self.0.lock(), Instant::now());
        while let Some((stalest, upload)) =
            uploads.iter().min_by_key(|(_, upload)| upload.active_at)
            && (now - upload.active_at > IDLE_LIMIT
                || uploads.len() > MAX_UPLOADS
                || uploads
                    .values()
                    .map(|upload| upload.parts.len())
                    .sum::<usize>()
                    > MAX_PARTS)
        {
            let stalest = stalest.clone();
            uploads.remove(&stalest);
        }
    }

    /// Of the parts so far.
    pub fn bytes_of(&self, target: &Target) -> u64 {
        self.0.lock().get(&id(target)).map_or(0, |upload| {
            upload.parts.values().map(|(part, _)| part.bytes).sum()
        })
    }

    pub fn has(&self, target: &Target) -> bool {
        self.0.lock().contains_key(&id(target))
    }

    /// Ends an upload. Its parts come back only if this agent has every one of `listed`, in rising order, under the
    /// ETag that is listed.
    pub fn take(&self, target: &Target, listed: &[(u32, String)]) -> Option<Vec<Staged>> {
        let mut parts = self.0.lock().remove(&id(target))?.parts;
        let part = |(number, etag): &(u32, String)| {
            let (staged, ours) = parts.remove(number)?;
            (unquoted(ours.as_bytes()) == unquoted(etag.as_bytes())).then_some(staged)
        };
        (!listed.is_empty() && listed.is_sorted()).then(|| listed.iter().map(part).collect())?
    }
}
