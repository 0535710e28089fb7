//! GetObject and HeadObject through the cache.
//!
//! Invariant: a reply is built from one `Object`, and every byte of it comes from a block named by that object's
//! version. If the origin no longer has that version, the read starts again or, once headers are out, breaks off.

mod adaptor;
mod budget;
mod cache;
mod download;
mod fill;
mod flight;
mod listed;
mod listings;
mod lookup;
mod object;
mod objects;
pub mod own;
mod placement;
pub mod plan;
mod reader;

use std::{sync::Arc, time::Instant};

pub use adaptor::Adaptor;
pub use cache::Cache;
pub use download::FetchError;
pub use fill::Fill;
use http::{HeaderName, HeaderValue, Method, StatusCode, header, request::Parts};
pub use listings::{Page, Question};
use lookup::{Found, Lookup};
pub use object::Object;
pub use object::{unix_seconds, version_of};
use plan::{Plan, Wanted};
pub use reader::Reader;

use crate::{
    Agent,
    admission::Terms,
    body::{self, Reply},
    config::Settings,
    error::{Code, S3Error},
    headers::first,
    metrics::Source,
    target::Target,
};

const SOURCE: HeaderName = HeaderName::from_static("x-datacache");
const CHECKSUM_MODE: HeaderName = HeaderName::from_static("x-amz-checksum-mode");
/// After this many versions have slipped away under one read, it goes straight to the origin.
const MAX_RESTARTS: usize = 3;

pub fn mark(mut reply: Reply, source: Source) -> Reply {
    reply
        .headers_mut()
        .insert(SOURCE, HeaderValue::from_static(source.name()));
    reply
}

/// Whether only the origin can answer: the agent keeps no parts, keys or owners, and the version `null` can be replaced.
fn passes_through(head: &Parts, target: &Target) -> bool {
    let special = |name: &str| {
        name.starts_with("x-amz-server-side-encryption") || name == "x-amz-expected-bucket-owner"
    };
    head.headers.keys().any(|name| special(name.as_str()))
        || target.parameter("partNumber").is_some()
        || matches!(target.parameter("versionId"), Some("null" | ""))
}

/// The reply to a read, or `None` if the request must be forwarded instead.
pub async fn serve(
    agent: &Arc<Agent>,
    settings: &Arc<Settings>,
    head: &Parts,
    target: &Target,
    terms: &Terms,
    arrival: Instant,
) -> Result<Option<Reply>, S3Error> {
    if passes_through(head, target) {
        return Ok(None);
    }
    let wanted = Wanted::of(&head.headers);
    let with_checksums = wanted == Wanted::Whole
        && first(&head.headers, &CHECKSUM_MODE).is_some_and(|mode| mode == "ENABLED");
    let mut lookup = Lookup::new(agent, settings, target, terms, arrival, with_checksums);
    for _ in 0..MAX_RESTARTS {
        let (object, source, started) = match lookup.find(head, wanted).await? {
            Found::Known(object) => (object, Source::Memory, None),
            Found::Fetched(object, started) => (object, Source::Origin, started),
            Found::Refused(reply) => return Ok(Some(mark(*reply, Source::Origin))),
            Found::Uncacheable => return Ok(None),
        };
        let (range, partial) = match plan::plan(&head.headers, wanted, &object.validators()) {
            Plan::Send { range, partial } => (range, partial),
            // The client may know of a newer version than the agent does.
            Plan::PreconditionFailed if source == Source::Memory && lookup.distrust() => continue,
            Plan::PreconditionFailed => {
                return Err(Code::PreconditionFailed.because("A precondition does not hold."));
            }
            Plan::NotModified => return Ok(Some(mark(object.not_modified(), source))),
            Plan::Unsatisfiable => {
                let mut reply = Code::InvalidRange
                    .because(format!("The object has {} bytes.", object.size()))
                    .to_reply();
                reply.headers_mut().insert(
                    header::CONTENT_RANGE,
                    plan::content_range(None, object.size()),
                );
                return Ok(Some(mark(reply, source)));
            }
        };
        let mut reply = describe(&object, target, with_checksums)?;
        reply
            .headers_mut()
            .insert(header::CONTENT_LENGTH, (range.end - range.start).into());
        if partial {
            *reply.status_mut() = StatusCode::PARTIAL_CONTENT;
            reply.headers_mut().insert(
                header::CONTENT_RANGE,
                plan::content_range(Some(&range), object.size()),
            );
        }
        if head.method == Method::HEAD || range.is_empty() {
            return Ok(Some(mark(reply, source)));
        }
        // The first piece is read before any header is sent, so that a failure can still be a proper error.
        let fill = Fill {
            agent: agent.clone(),
            settings: settings.clone(),
            terms: terms.clone(),
            object,
            wanted: range,
        };
        let mut reader = Reader::new(fill, started);
        if source == Source::Origin {
            terms
                .profile
                .as_ref()
                .inspect(|profile| profile.read(source, 0, false, arrival.elapsed()));
        }
        match reader.next_piece().await {
            Ok((piece, source)) => {
                *reply.body_mut() = reader.into_body(piece);
                return Ok(Some(mark(reply, source)));
            }
            Err(FetchError::Changed | FetchError::Refused(_) | FetchError::Absent) => {}
            Err(FetchError::Origin(error)) => return Err(error.into()),
        }
    }
    Ok(None)
}

/// A reply with the object's headers, and those that the query overrides.
fn describe(object: &Object, target: &Target, with_checksums: bool) -> Result<Reply, S3Error> {
    let mut reply = Reply::new(body::empty());
    object.describe(reply.headers_mut(), with_checksums);
    for (parameter, value) in &target.query {
        if let Some(name) = parameter.strip_prefix("response-") {
            let invalid = || {
                Code::InvalidArgument.because(format!("{parameter} is not a valid header value."))
            };
            let name = HeaderName::try_from(name).map_err(|_| invalid())?;
            reply
                .headers_mut()
                .insert(name, value.try_into().map_err(|_| invalid())?);
        }
    }
    Ok(reply)
}
