//! Learns a new object's version and brings its first blocks in one round trip.

use std::sync::Arc;

use datacache_crds::Populate;

use super::{Found, Lookup};
use crate::{
    admission::{Opened, Role},
    metrics::Source,
    origin::{Answer, OriginError},
    peers::{Group, Peer},
    read::{RangeRead, budget::Claimant, fill::Flights, opening},
    s3::ByteRange,
};

/// An answer can take this much in its connection's buffer before it is read.
const DEPOSIT_BYTES: u64 = 128 << 10;

impl Lookup<'_> {
    /// Asks for the first blocks of `wanted`. With `None`, a stat has to decide.
    pub(super) async fn find_by_reading(
        &self,
        wanted: ByteRange,
    ) -> Result<Option<Found>, OriginError> {
        let group = self.group();
        let Some(mut asked) = opening::first_range(self.settings, self.target, wanted) else {
            return Ok(None);
        };
        if group.is_some() {
            asked = opening::within_stripe(self.settings, asked, wanted);
        }
        // The size is not known yet, and most cold objects are small.
        let pool = &self.path.owned_flights;
        let claimant = Claimant::of(self.settings, self.target.bucket());
        let Some(deposit) = pool.budget.wait_for(claimant, DEPOSIT_BYTES).await else {
            return Ok(None);
        };
        let opened = match self.read(asked).await? {
            Answer::Found(opened) => opened,
            Answer::OutOfRange => return Ok(None),
            Answer::Unversioned | Answer::Changed => return Ok(Some(Found::Uncacheable)),
            Answer::Missing(refusal) | Answer::Refused(refusal) => {
                return Ok(Some(Found::Refused(refusal)));
            }
        };
        let object = opened.object;
        let asked = asked.resolve(object.size());
        let mut read = self.range_read(object.clone(), wanted.resolve(object.size()));
        let mut permit = None;
        if !read.range.is_empty() && opened.start == asked.start {
            let bytes = object.covering_length(&asked);
            permit = pool.budget.top_up(claimant, deposit, bytes).await;
        }
        let Some(mut permit) = permit else {
            return Ok(Some(Found::Fetched(object, Flights::new())));
        };

        let is_peers_scan =
            matches!(read.policy.role, Role::Peer) && read.policy.populate == Populate::Auto;
        if is_peers_scan {
            read.policy.populate = if read.policy.ttl_holds(object.written()) {
                Populate::Always
            } else {
                Populate::Disposable
            };
        }
        let is_suffix = matches!(wanted, ByteRange::Suffix { .. });
        let group = group.filter(|_| is_suffix);
        let Some(me) = group.and_then(|group| opener_for_another(&group, &read)) else {
            let flights = read.start_fill(pool, asked, &mut permit, Some(opened.bytes));
            return Ok(Some(Found::Fetched(object, flights)));
        };
        // The owner takes the bytes from here when the reader comes to it.
        read.policy.populate = Populate::Disposable;
        read.start_fill(pool, asked.clone(), &mut permit, Some(opened.bytes));
        Ok(Some(Found::Shared {
            object,
            source: Source::Origin,
            opened: Some(Arc::new(Opened {
                by: me,
                bytes: asked,
                is_miss: true,
            })),
        }))
    }
}

/// Returns this node as the others know it, if the end of the object has turned out to be another's.
fn opener_for_another(group: &Group, read: &RangeRead) -> Option<Arc<Peer>> {
    let last_block = read.object.block_at(read.range.end - 1);
    group.acting_owner(read.stripe(last_block))?;
    group.own_entry().cloned()
}
