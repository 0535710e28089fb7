//! Ranges and conditions: from a request's headers and an object's facts to the reply that is due.

use std::{ops::Range, time::SystemTime};

use http::{HeaderMap, HeaderName, HeaderValue, header};

/// The Range header. One that S3 would ignore asks for the whole object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wanted {
    Whole,
    /// `end` is exclusive.
    From {
        start: u64,
        end: u64,
    },
    Suffix {
        bytes: u64,
    },
}

pub struct Validators<'a> {
    pub etag: &'a [u8],
    pub modified: Option<SystemTime>,
    pub size: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Plan {
    Send { range: Range<u64>, partial: bool },
    NotModified,
    PreconditionFailed,
    Unsatisfiable,
}

const CONDITIONS: [HeaderName; 5] = [
    header::IF_MATCH,
    header::IF_NONE_MATCH,
    header::IF_MODIFIED_SINCE,
    header::IF_UNMODIFIED_SINCE,
    header::IF_RANGE,
];

pub fn is_conditional(headers: &HeaderMap) -> bool {
    CONDITIONS.iter().any(|name| headers.contains_key(name))
}

/// A position too large for 64 bits is still a position past the end.
fn position(digits: &str) -> Option<u64> {
    (!digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit()))
        .then(|| digits.parse().unwrap_or(u64::MAX))
}

impl Wanted {
    pub fn of(headers: &HeaderMap) -> Self {
        let mut values = headers.get_all(header::RANGE).iter();
        let only = values.next().filter(|_| values.next().is_none());
        only.and_then(|value| Self::parse(value.to_str().ok()?))
            .unwrap_or(Self::Whole)
    }

    /// Its bytes in an object of `size`, which may be none.
    pub fn range(self, size: u64) -> Range<u64> {
        match self {
            Self::Whole => 0..size,
            Self::Suffix { bytes } => size.saturating_sub(bytes)..size,
            Self::From { start, end } => start..end.min(size),
        }
    }

    pub fn header(self) -> HeaderValue {
        match self {
            Self::Suffix { bytes } => format!("bytes=-{bytes}").try_into().expect("it is ASCII"),
            _ => range_header(&self.range(i64::MAX as u64)),
        }
    }

    fn parse(text: &str) -> Option<Self> {
        match text.strip_prefix("bytes=")?.split_once('-')? {
            ("", bytes) => Some(Self::Suffix {
                bytes: position(bytes)?,
            }),
            (first, "") => Some(Self::From {
                start: position(first)?,
                end: u64::MAX,
            }),
            (first, last) => {
                let (start, last) = (position(first)?, position(last)?);
                (start <= last).then_some(Self::From {
                    start,
                    end: last.saturating_add(1),
                })
            }
        }
    }
}

pub fn unquoted(etag: &[u8]) -> &[u8] {
    etag.strip_prefix(b"\"")
        .and_then(|rest| rest.strip_suffix(b"\""))
        .unwrap_or(etag)
}

/// Follows the order of RFC 9110, section 13.2.2. Like S3, it takes an ETag without its quotes.
pub fn plan(headers: &HeaderMap, mut wanted: Wanted, object: &Validators) -> Plan {
    let is_ours = |tag: &[u8]| unquoted(tag) == unquoted(object.etag);
    let lists_ours = |name, weak_counts: bool| {
        let mut values = headers.get_all(name).into_iter().peekable();
        values.peek()?;
        let mut tags = values
            .flat_map(|value| value.as_bytes().split(|&byte| byte == b','))
            .map(<[u8]>::trim_ascii);
        Some(tags.any(|tag| {
            tag == b"*"
                || is_ours(tag)
                || weak_counts && tag.strip_prefix(b"W/").is_some_and(is_ours)
        }))
    };
    let date = |name| httpdate::parse_http_date(headers.get(name)?.to_str().ok()?).ok();
    let unchanged_since = |name| Some(date(name)? >= object.modified?);

    if lists_ours(header::IF_MATCH, false).or_else(|| unchanged_since(header::IF_UNMODIFIED_SINCE))
        == Some(false)
    {
        return Plan::PreconditionFailed;
    }
    if lists_ours(header::IF_NONE_MATCH, true)
        .or_else(|| unchanged_since(header::IF_MODIFIED_SINCE))
        == Some(true)
    {
        return Plan::NotModified;
    }
    if let Some(validator) = headers.get(header::IF_RANGE)
        && !is_ours(validator.as_bytes())
        && date(header::IF_RANGE).is_none_or(|date| Some(date) != object.modified)
    {
        wanted = Wanted::Whole;
    }
    let range = match wanted {
        Wanted::Whole => {
            return Plan::Send {
                range: 0..object.size,
                partial: false,
            };
        }
        Wanted::Suffix { bytes: 1.. } if object.size == 0 => {
            return Plan::Send {
                range: 0..0,
                partial: false,
            };
        }
        _ => wanted.range(object.size),
    };
    if range.is_empty() {
        Plan::Unsatisfiable
    } else {
        Plan::Send {
            range,
            partial: true,
        }
    }
}

pub fn range_header(range: &Range<u64>) -> HeaderValue {
    format!("bytes={}-{}", range.start, range.end - 1)
        .try_into()
        .expect("it is ASCII")
}

pub fn content_range(range: Option<&Range<u64>>, size: u64) -> HeaderValue {
    let text = match range {
        Some(range) => format!("bytes {}-{}/{size}", range.start, range.end - 1),
        None => format!("bytes */{size}"),
    };
    text.try_into().expect("it is ASCII")
}

/// The range and the object's size that a Content-Range states.
pub fn parse_content_range(value: &HeaderValue) -> Option<(Range<u64>, u64)> {
    let (range, size) = value
        .to_str()
        .ok()?
        .strip_prefix("bytes ")?
        .split_once('/')?;
    let ((first, last), size) = (range.split_once('-')?, size.parse().ok()?);
    let (first, last) = (position(first)?, position(last)?);
    (first <= last && last < size).then(|| (first..last + 1, size))
}

#[cfg(test)]
mod tests {
    use super::*;

    const BEFORE: &str = "Mon, 01 Jan 2024 00:00:00 GMT";
    const MODIFIED: &str = "Tue, 02 Jan 2024 00:00:00 GMT";

    fn plan_for(size: u64, headers: &[(&'static str, &str)]) -> Plan {
        let headers: HeaderMap = headers
            .iter()
            .map(|&(name, value)| (HeaderName::from_static(name), value.parse().unwrap()))
            .collect();
        let object = Validators {
            etag: b"\"e\"",
            modified: httpdate::parse_http_date(MODIFIED).ok(),
            size,
        };
        plan(&headers, Wanted::of(&headers), &object)
    }

    #[test]
    fn ranges_are_answered_as_s3_answers_them() {
        let (part, whole) = (
            |range| Plan::Send {
                range,
                partial: true,
            },
            |size| Plan::Send {
                range: 0..size,
                partial: false,
            },
        );
        for (size, range, expected) in [
            (10, "bytes=0-9", part(0..10)),
            (10, "bytes=-3", part(7..10)),
            (10, "bytes=-30", part(0..10)),
            (10, "bytes=8-99999999999999999999999", part(8..10)),
            (10, "bytes=10-", Plan::Unsatisfiable),
            (10, "bytes=-0", Plan::Unsatisfiable),
            (0, "bytes=0-0", Plan::Unsatisfiable),
            (0, "bytes=-1", whole(0)),
            (10, "bytes=7-2", whole(10)),
            (10, "bytes=0-1,3-4", whole(10)),
            (10, "bytes=+1-2", whole(10)),
            (10, "pages=1-2", whole(10)),
        ] {
            assert_eq!(
                plan_for(size, &[("range", range)]),
                expected,
                "{range} of {size}"
            );
        }
    }

    #[test]
    fn conditions_follow_the_order_of_the_rfc() {
        let whole = Plan::Send {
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
            (&[("if-match", "W/\"e\"")], Plan::PreconditionFailed),
            (
                &[("if-match", "\"x\""), ("if-none-match", "\"e\"")],
                Plan::PreconditionFailed,
            ),
            (&[("if-unmodified-since", BEFORE)], Plan::PreconditionFailed),
            (
                &[("if-none-match", "W/\"e\""), ("range", "bytes=99-")],
                Plan::NotModified,
            ),
            (
                &[("if-none-match", "\"x\""), ("if-modified-since", MODIFIED)],
                whole.clone(),
            ),
            (&[("if-modified-since", MODIFIED)], Plan::NotModified),
            (&[("if-modified-since", "yesterday")], whole.clone()),
            (
                &[("if-range", "\"x\""), ("range", "bytes=1-2")],
                whole.clone(),
            ),
            (
                &[("if-range", MODIFIED), ("range", "bytes=1-2")],
                Plan::Send {
                    range: 1..3,
                    partial: true,
                },
            ),
        ] {
            assert_eq!(plan_for(10, headers), expected, "{headers:?}");
        }
    }
}
