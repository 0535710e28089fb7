//! GetObject and HeadObject through the cache.
//!
//! Invariant: a reply's headers and bytes are all of one version. If the origin no longer has that
//! version, the read starts again or, once the headers are out, breaks off.

use std::sync::Arc;

use http::{Method, request::Parts};

use super::{Authorized, marked};
use crate::{
    body::Reply,
    headers::first,
    metrics::Source,
    read::{FetchError, Flights, Found, Lookup, Need, ReadPath, Reader},
    s3::{
        ByteRange, CHECKSUM_MODE, S3Error, Target,
        conditions::{self, Decision},
        replies,
    },
};

/// After this many versions have slipped away under one read, it goes straight to the origin.
const MAX_RESTARTS: usize = 3;

/// Returns the reply to a read, or `None` if the request must be forwarded instead.
pub async fn serve(
    path: &Arc<ReadPath>,
    request: &Authorized<'_>,
) -> Result<Option<Reply>, S3Error> {
    let Authorized {
        settings,
        policy,
        head,
        target,
        arrival,
        ..
    } = request;
    if passes_through(head, target) {
        return Ok(None);
    }
    let wanted = ByteRange::of(&head.headers);
    let need = Need {
        range: (head.method == Method::GET).then_some(wanted),
        is_conditional: conditions::is_conditional(&head.headers),
        checksums: wanted == ByteRange::Whole
            && first(&head.headers, &CHECKSUM_MODE).is_some_and(|mode| mode == "ENABLED"),
    };
    let mut lookup = Lookup::new(path, settings, target, policy, *arrival);
    for _ in 0..MAX_RESTARTS {
        let mut opened = None;
        let (object, source, flights) = match lookup.find(need).await? {
            Found::Known(object) => (object, Source::Memory, Flights::new()),
            Found::Fetched(object, flights) => (object, Source::Origin, flights),
            Found::Shared {
                object,
                source,
                opened: by_member,
            } => {
                opened = by_member;
                (object, source, Flights::new())
            }
            Found::Refused(refusal) => {
                return Ok(Some(marked(refusal.into_reply()?, Source::Origin)));
            }
            Found::Uncacheable => return Ok(None),
        };
        if head.method == Method::GET && object.is_withheld() {
            return Ok(None);
        }
        let (range, partial) = match conditions::decide(&head.headers, wanted, &object.validators())
        {
            Decision::Send { range, partial } => (range, partial),
            // The client may know of a newer version than the agent does.
            Decision::PreconditionFailed if !source.is_miss() && lookup.trusts_known() => {
                lookup.distrust_known();
                continue;
            }
            Decision::PreconditionFailed => return Err(replies::precondition_failed()),
            Decision::NotModified => {
                return Ok(Some(marked(replies::not_modified(&object.headers), source)));
            }
            Decision::Unsatisfiable => {
                return Ok(Some(marked(replies::unsatisfiable(object.size()), source)));
            }
        };
        let mut reply = replies::describe(&object.headers, target, need.checksums)?;
        replies::set_range(&mut reply, &range, object.size(), partial);
        if head.method == Method::HEAD || range.is_empty() {
            return Ok(Some(marked(reply, source)));
        }
        if source != Source::Memory
            && let Some(profile) = &policy.profile
        {
            profile.count_wait(source, arrival.elapsed());
        }

        // The first piece is read before any header is sent, so that a failure can still be a
        // proper error.
        let mut read = lookup.range_read(object, range);
        read.policy.opened = opened;
        let mut reader = Reader::following(read, flights);
        match reader.first_piece().await {
            Ok((piece, source)) => {
                *reply.body_mut() = reader.into_body(piece);
                return Ok(Some(marked(reply, source)));
            }
            Err(FetchError::Changed | FetchError::Refused(_) | FetchError::Absent) => {}
            Err(FetchError::Origin(error)) => return Err(error.into()),
        }
    }
    Ok(None)
}

/// Whether only the origin can answer. The agent keeps no parts, encryption keys or owners, and the
/// version `null` can be replaced.
fn passes_through(head: &Parts, target: &Target) -> bool {
    let needs_origin = |name: &str| {
        name.starts_with("x-amz-server-side-encryption") || name == "x-amz-expected-bucket-owner"
    };
    head.headers.keys().any(|name| needs_origin(name.as_str()))
        || target.parameter("partNumber").is_some()
        || matches!(target.parameter("versionId"), Some("null" | ""))
}
