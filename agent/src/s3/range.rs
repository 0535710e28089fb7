//! The Range and Content-Range headers.

use std::ops::Range;

use http::{HeaderMap, HeaderValue, header};
use serde::{Deserialize, Serialize};

/// What a Range header asks for. One that S3 would ignore asks for the whole object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ByteRange {
    Whole,
    /// The bytes from `start` up to, but without, `end`.
    Span {
        start: u64,
        end: u64,
    },
    /// The last bytes of the object.
    Suffix {
        bytes: u64,
    },
}

impl From<Range<u64>> for ByteRange {
    fn from(Range { start, end }: Range<u64>) -> Self {
        Self::Span { start, end }
    }
}

impl ByteRange {
    pub fn of(headers: &HeaderMap) -> Self {
        let mut values = headers.get_all(header::RANGE).iter();
        match (values.next(), values.next()) {
            (Some(only), None) => Self::parse(only).unwrap_or(Self::Whole),
            _ => Self::Whole,
        }
    }

    /// Returns the bytes that it means in an object of `size`, which may be none.
    pub fn resolve(self, size: u64) -> Range<u64> {
        match self {
            Self::Whole => 0..size,
            Self::Suffix { bytes } => size.saturating_sub(bytes)..size,
            Self::Span { start, end } => start..end.min(size),
        }
    }

    /// Returns the Range header that asks for it. It must not be empty.
    pub fn to_header(self) -> HeaderValue {
        let text = if let Self::Suffix { bytes } = self {
            format!("bytes=-{bytes}")
        } else {
            let range = self.resolve(i64::MAX as u64);
            format!("bytes={}-{}", range.start, range.end - 1)
        };
        text.try_into().expect("it is ASCII")
    }

    fn parse(value: &HeaderValue) -> Option<Self> {
        match value
            .to_str()
            .ok()?
            .strip_prefix("bytes=")?
            .split_once('-')?
        {
            ("", bytes) => Some(Self::Suffix {
                bytes: position(bytes)?,
            }),
            (first, "") => Some(Self::from(position(first)?..u64::MAX)),
            (first, last) => {
                let first = position(first)?;
                let last = position(last)?;
                (first <= last).then(|| Self::from(first..last.saturating_add(1)))
            }
        }
    }
}

/// Reads a byte position. One that is too large for 64 bits is still a position past the end.
fn position(digits: &str) -> Option<u64> {
    let is_number = !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
    is_number.then(|| digits.parse().unwrap_or(u64::MAX))
}

/// Returns the Content-Range for these bytes of an object, or with `None` for a 416.
pub fn content_range(range: Option<&Range<u64>>, size: u64) -> HeaderValue {
    // Every ranged hit has one, and `format!` would show in its time.
    let mut digits = itoa::Buffer::new();
    let mut text = String::with_capacity(64) + "bytes ";
    if let Some(range) = range {
        text += digits.format(range.start);
        text += "-";
        text += digits.format(range.end - 1);
    } else {
        text += "*";
    }
    text += "/";
    text += digits.format(size);
    text.try_into().expect("it is ASCII")
}

/// Returns the range and the object's size that a Content-Range states.
pub fn parse_content_range(value: &HeaderValue) -> Option<(Range<u64>, u64)> {
    let (range, size) = value
        .to_str()
        .ok()?
        .strip_prefix("bytes ")?
        .split_once('/')?;
    let (first, last) = range.split_once('-')?;
    let first = position(first)?;
    let last = position(last)?;
    let size = size.parse().ok()?;
    (first <= last && last < size).then(|| (first..last + 1, size))
}
