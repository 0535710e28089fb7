//! Asks the origin about an object, and records its answer in the cache.

use std::{sync::Arc, time::Instant};

use super::Lookup;
use crate::{
    cache::{Object, versions::Learnt},
    origin::{
        Answer, ByteStream, Checksums, ObjectInfo, Origin, OriginError, Pace, ReadRequest,
        StatRequest,
    },
    s3::ByteRange,
};

/// A version, and some of its bytes that the origin has begun to send.
pub struct OpenedObject {
    pub object: Arc<Object>,
    /// The offset of the first of `bytes`.
    pub start: u64,
    pub bytes: ByteStream,
}

impl Lookup<'_> {
    pub(super) fn origin(&self) -> &dyn Origin {
        &**self.settings.origins.of(self.target.bucket())
    }

    /// Finds out what the object is now. `known` is the version that is being revalidated.
    pub(in crate::read) async fn stat(
        &self,
        mut known: Option<&Object>,
        checksums: Checksums,
        attempts: u32,
    ) -> Result<Answer<Arc<Object>>, OriginError> {
        if known.is_some() {
            self.path.metrics.revalidations.inc();
        }
        let target = self.target.object();
        loop {
            let request = StatRequest {
                target: &target,
                expected_etag: known.map(|known| &known.etag),
                checksums,
                was_withheld: known.is_some_and(Object::is_withheld),
                attempts,
            };
            let sent_at = Instant::now();
            let answer = self.origin().stat(request).await?;
            self.path
                .cache
                .adaptor
                .note_origin_latency(sent_at.elapsed());
            if matches!(answer, Answer::Changed)
                && let Some(outdated) = known.take()
            {
                self.path.cache.versions.doubt(outdated);
                continue;
            }
            let answer = answer.and_then(|info| self.object_of(info));
            self.record(&answer, |object| object, sent_at);
            return Ok(answer);
        }
    }

    /// Begins to read whichever version is current.
    pub(in crate::read) async fn read(
        &self,
        range: ByteRange,
    ) -> Result<Answer<OpenedObject>, OriginError> {
        let request = ReadRequest {
            target: &self.target.object(),
            range,
            expected_etag: None,
            pace: Pace::Origin,
        };
        let sent_at = Instant::now();
        let answer = self.origin().read(request).await?;
        self.path
            .cache
            .adaptor
            .note_origin_latency(sent_at.elapsed());
        let answer = answer.and_then(|opened| {
            Some(OpenedObject {
                object: self.object_of(opened.info)?,
                start: opened.start,
                bytes: opened.bytes,
            })
        });
        self.record(&answer, |opened| &opened.object, sent_at);
        Ok(answer)
    }

    fn object_of(&self, info: ObjectInfo) -> Option<Arc<Object>> {
        Object::new(self.settings, self.target.object(), info).map(Arc::new)
    }

    /// Notes the current version, and frees what the answer shows to be old.
    pub(super) fn record<T>(
        &self,
        answer: &Answer<T>,
        object_in: fn(&T) -> &Arc<Object>,
        sent_at: Instant,
    ) {
        let cache = &self.path.cache;
        let object = match answer {
            Answer::Found(found) => Some(object_in(found)),
            _ => None,
        };
        if cache.versions.learn(&self.name, object.cloned(), sent_at) == Learnt::Outdated {
            return;
        }
        if let Some(object) = object {
            cache.listings.drop_outdated(self.target, Some(object));
            cache.forget_all_but(object, sent_at);
        } else if matches!(answer, Answer::Missing(_)) {
            cache.listings.drop_outdated(self.target, None);
            cache.forget(&self.name, sent_at);
        }
    }
}
