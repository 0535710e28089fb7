//! Decides which reply is due, from a request's conditions and range and an object's facts.

use std::{ops::Range, time::SystemTime};

use http::{HeaderMap, HeaderName, header};

use super::{ByteRange, is_same_etag};

const CONDITIONS: [HeaderName; 5] = [
    header::IF_MATCH,
    header::IF_NONE_MATCH,
    header::IF_MODIFIED_SINCE,
    header::IF_UNMODIFIED_SINCE,
    header::IF_RANGE,
];

/// The facts of an object that conditions and ranges are checked against.
pub struct Validators<'a> {
    pub etag: &'a [u8],
    pub modified: Option<SystemTime>,
    pub size: u64,
}

/// The reply that a read is due.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Decision {
    Send { range: Range<u64>, partial: bool },
    NotModified,
    PreconditionFailed,
    Unsatisfiable,
}

pub fn is_conditional(headers: &HeaderMap) -> bool {
    CONDITIONS.iter().any(|name| headers.contains_key(name))
}

/// Follows the order of RFC 9110, section 13.2.2. Like S3, it takes an ETag without its quotes.
pub fn decide(headers: &HeaderMap, mut wanted: ByteRange, object: &Validators) -> Decision {
    let is_strong_match = |tag: &[u8]| is_same_etag(tag, object.etag);
    let is_weak_match = |tag: &[u8]| {
        is_strong_match(tag.strip_prefix(b"W/").unwrap_or(tag)) || is_strong_match(tag)
    };
    let is_unchanged_since = |name| Some(date(headers, name)? >= object.modified?);

    let precondition = lists_tag(headers, header::IF_MATCH, is_strong_match)
        .or_else(|| is_unchanged_since(header::IF_UNMODIFIED_SINCE));
    if precondition == Some(false) {
        return Decision::PreconditionFailed;
    }
    let client_has_it = lists_tag(headers, header::IF_NONE_MATCH, is_weak_match)
        .or_else(|| is_unchanged_since(header::IF_MODIFIED_SINCE));
    if client_has_it == Some(true) {
        return Decision::NotModified;
    }
    if let Some(validator) = headers.get(header::IF_RANGE)
        && !is_strong_match(validator.as_bytes())
        && date(headers, header::IF_RANGE).is_none_or(|date| Some(date) != object.modified)
    {
        wanted = ByteRange::Whole;
    }

    let range = wanted.resolve(object.size);
    match wanted {
        ByteRange::Whole => Decision::Send {
            range,
            partial: false,
        },
        ByteRange::Suffix { bytes: 1.. } if object.size == 0 => Decision::Send {
            range,
            partial: false,
        },
        _ if range.is_empty() => Decision::Unsatisfiable,
        _ => Decision::Send {
            range,
            partial: true,
        },
    }
}

/// Whether a header lists `*` or a tag that matches. It is `None` if there is no such header.
fn lists_tag(
    headers: &HeaderMap,
    name: HeaderName,
    matches: impl Fn(&[u8]) -> bool,
) -> Option<bool> {
    let mut values = headers.get_all(name).into_iter().peekable();
    values.peek()?;
    let mut tags = values
        .flat_map(|value| value.as_bytes().split(|&byte| byte == b','))
        .map(<[u8]>::trim_ascii);
    Some(tags.any(|tag| tag == b"*" || matches(tag)))
}

fn date(headers: &HeaderMap, name: HeaderName) -> Option<SystemTime> {
    httpdate::parse_http_date(headers.get(name)?.to_str().ok()?).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    const BEFORE: &str = "Mon, 01 Jan 2024 00:00:00 GMT";
    const MODIFIED: &str = "Tue, 02 Jan 2024 00:00:00 GMT";

    fn decision_for(size: u64, headers: &[(&'static str, &str)]) -> Decision {
        let headers: HeaderMap = headers
            .iter()
            .map(|&(name, value)| (HeaderName::from_static(name), value.parse().unwrap()))
            .collect();
        let object = Validators {
            etag: b"\"e\"",
            modified: httpdate::parse_http_date(MODIFIED).ok(),
            size,
        };
        decide(&headers, ByteRange::of(&headers), &object)
    }

    #[test]
    fn ranges_are_answered_as_s3_answers_them() {
        let part = |range| Decision::Send {
            range,
            partial: true,
        };
        let whole = |size| Decision::Send {
            range: 0..size,
            partial: false,
        };
        for (size, range, expected) in [
            (10, "bytes=0-9", part(0..10)),
            (10, "bytes=-3", part(7..10)),
            (10, "bytes=-30", part(0..10)),
            (10, "bytes=8-99999999999999999999999", part(8..10)),
            (10, "bytes=10-", Decision::Unsatisfiable),
            (10, "bytes=-0", Decision::Unsatisfiable),
            (0, "bytes=0-0", Decision::Unsatisfiable),
            (0, "bytes=-1", whole(0)),
            (10, "bytes=7-2", whole(10)),
            (10, "bytes=0-1,3-4", whole(10)),
            (10, "bytes=+1-2", whole(10)),
            (10, "pages=1-2", whole(10)),
        ] {
            assert_eq!(
                decision_for(size, &[("range", range)]),
                expected,
                "{range} of {size}"
            );
        }
    }

    #[test]
    fn conditions_follow_the_order_of_the_rfc() {
        let whole = Decision::Send {
            range: 0..10,
            partial: false,
        };
        for (headers, expected) in [
            (
                &[
                    ("if-match", "\"x\", \"e\""),
                    ("if-unmodified-since", BEFORE),
                ][..],
                whole.clone(),
            ),
            (&[("if-match", "W/\"e\"")], Decision::PreconditionFailed),
            (
                &[("if-match", "\"x\""), ("if-none-match", "\"e\"")],
                Decision::PreconditionFailed,
            ),
            (
                &[("if-unmodified-since", BEFORE)],
                Decision::PreconditionFailed,
            ),
            (
                &[("if-none-match", "W/\"e\""), ("range", "bytes=99-")],
                Decision::NotModified,
            ),
            (
                &[("if-none-match", "\"x\""), ("if-modified-since", MODIFIED)],
                whole.clone(),
            ),
            (&[("if-modified-since", MODIFIED)], Decision::NotModified),
            (&[("if-modified-since", "yesterday")], whole.clone()),
            (
                &[("if-range", "\"x\""), ("range", "bytes=1-2")],
                whole.clone(),
            ),
            (
                &[("if-range", MODIFIED), ("range", "bytes=1-2")],
                Decision::Send {
                    range: 1..3,
                    partial: true,
                },
            ),
        ] {
            assert_eq!(decision_for(10, headers), expected, "{headers:?}");
        }
    }
}
