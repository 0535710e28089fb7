//! The reads that the agent makes for itself, in a warm-up, a handover or a prefetch.

use std::{
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::{Bytes, BytesMut};
use tokio::sync::OwnedSemaphorePermit;

use super::{
    FetchError, Lookup, RangeRead, ReadPath, Reader,
    download::{Download, PeerScope},
};
use crate::{
    admission::RequestPolicy,
    cache::Object,
    metrics::Source,
    origin::{Answer, ByteStream, Checksums, OriginError, Pace, READ_ATTEMPTS},
    s3::Target,
    settings::Settings,
};

/// What the origin said of an object serves the next step of the same warm-up for this long.
const FRESH_FOR: Duration = Duration::from_secs(1);

/// An object as it is now.
pub struct Current {
    pub object: Arc<Object>,
    /// The bytes that were asked for, if the origin has begun to send them.
    pub opened: Option<ByteStream>,
}

/// Whether a prefetch may go on.
#[derive(PartialEq, Eq)]
pub enum Prefetch {
    Started,
    NoSpareMemory,
}

/// Finds an object's current version, or `None` if there is no such object. With `range`, the same
/// request also begins to read those bytes.
pub async fn open(
    path: &Arc<ReadPath>,
    settings: &Arc<Settings>,
    target: &Target,
    range: Option<&Range<u64>>,
) -> Result<Option<Current>, OriginError> {
    let now = Instant::now();
    let known = path.cache.versions.get(&target.name(), now);
    if let Some(object) = known.within(FRESH_FOR, now)
        && object.suits(settings)
    {
        return Ok(Some(Current {
            object: object.clone(),
            opened: None,
        }));
    }
    let policy = RequestPolicy::default();
    let lookup = Lookup::new(path, settings, target, &policy, now);
    let answer = match range {
        None => {
            let answer = lookup
                .stat(None, Checksums::Unwanted, READ_ATTEMPTS)
                .await?;
            answer.and_then(|object| {
                Some(Current {
                    object,
                    opened: None,
                })
            })
        }
        Some(range) => {
            let answer = lookup.read(range.clone().into()).await?;
            answer.and_then(|read| {
                let opened = (read.start == range.start).then_some(read.bytes);
                Some(Current {
                    object: read.object,
                    opened,
                })
            })
        }
    };
    let cause = match answer {
        Answer::Found(current) => return Ok(Some(current)),
        Answer::Missing(_) | Answer::OutOfRange | Answer::Changed => return Ok(None),
        Answer::Unversioned => format!("{target} has no strong ETag"),
        Answer::Refused(refusal) => format!("it answered {} for {target}", refusal.status),
    };
    Err(OriginError::Misconfigured(cause))
}

impl RangeRead {
    /// Reads the whole range, which must not be empty, into memory.
    pub async fn collect(self) -> Result<Bytes, FetchError> {
        let mut bytes = BytesMut::with_capacity(self.length() as usize);
        let mut reader = Reader::new(self);
        while !reader.is_done() {
            let (piece, _) = reader.next_piece().await?;
            bytes.extend_from_slice(&piece);
        }
        Ok(bytes.freeze())
    }

    /// Starts to fetch blocks that this node owns and that nobody waits for.
    pub fn prefetch(&self, blocks: Range<u32>) -> Prefetch {
        match self.try_fill_ahead(&self.path.owned_flights, blocks) {
            Some(_) => Prefetch::Started,
            None => Prefetch::NoSpareMemory,
        }
    }

    /// Reads one byte of a block from its owner, which has the owner fetch the block. Returns where
    /// that byte came from.
    pub async fn prompt_owner(&self, block: u32) -> Option<Source> {
        let start = self.object.block_range(block).start;
        let mut download =
            Download::new(self, start..start + 1, Pace::Client, PeerScope::Owner, None);
        let (_, source) = download.next_piece().await.ok()?;
        if source == Source::PeerMiss {
            self.note_miss(self.object.block_length(block));
        }
        Some(source)
    }

    /// Brings `blocks`, which are of one stripe, into the cache as far as it takes them. `permit`
    /// must cover them, and `opened` is their bytes if the origin has begun to send those.
    pub async fn load(
        &self,
        mut blocks: Range<u32>,
        permit: OwnedSemaphorePermit,
        mut opened: Option<ByteStream>,
    ) -> Result<(), FetchError> {
        let mut permit = super::budget::Permit::Load(permit);
        while !blocks.is_empty() {
            let first = blocks.start;
            let pool = self.pool(first);
            let bytes = self.object.bytes_of(&blocks);
            let mut flights = self.start_fill(pool, bytes, &mut permit, opened.take());
            blocks.start += flights.len().max(1) as u32;
            if flights.is_empty()
                && let Some(flight) = pool.join(self.object.id.block(first))
            {
                flights.push_back((first, flight));
            }
            for (_, mut flight) in flights {
                flight.settled().await?;
            }
        }
        Ok(())
    }
}
