//! Reads what a request says of its own signature, and checks all of it that needs no key.

use std::{
    borrow::Cow,
    time::{Duration, SystemTime},
};

use http::{HeaderMap, HeaderName, HeaderValue, header};
use jiff::{Timestamp, civil::DateTime, tz::Offset};

use crate::{
    headers,
    s3::{CONTENT_SHA256, Code, S3Error, Target, UNSIGNED_PAYLOAD},
};

pub const ALGORITHM: &str = "AWS4-HMAC-SHA256";
pub const PRESIGNED_PARAMETERS: [&str; 6] = [
    "X-Amz-Algorithm",
    "X-Amz-Credential",
    "X-Amz-Date",
    "X-Amz-Expires",
    "X-Amz-SignedHeaders",
    "X-Amz-Signature",
];
/// SDKs sign for the second when the bucket has the name of a directory bucket, and for the third
/// when it is an alias on an Outpost.
const SERVICES: [&str; 3] = ["/s3", "/s3express", "/s3-outposts"];
const AMZ_DATE: HeaderName = HeaderName::from_static("x-amz-date");
const MAX_SKEW: Duration = Duration::from_secs(15 * 60);
const MAX_EXPIRES_SECONDS: u64 = 7 * 86_400;

/// The fields of a signature, as the request has them. None of them has been verified.
pub struct Claim<'a> {
    credential: &'a str,
    pub signed_headers: &'a str,
    pub signature: &'a str,
    pub time: Cow<'a, str>,
    /// The hash of the body, or the word that stands in for it.
    pub payload: &'a str,
    /// How long a presigned URL is valid. A signature in the header has no such time.
    expires: Option<Duration>,
}

impl<'a> Claim<'a> {
    /// Returns `None` for a request that makes no attempt at a signature.
    pub fn of(headers: &'a HeaderMap, target: &'a Target) -> Result<Option<Self>, S3Error> {
        let is_presigned = PRESIGNED_PARAMETERS
            .iter()
            .any(|name| target.parameter(name).is_some());
        match headers.get(header::AUTHORIZATION) {
            Some(_) if is_presigned => {
                Err(Code::InvalidArgument
                    .because("Sign in the header or in the query, not in both."))
            }
            Some(authorization) => {
                Self::in_header(ascii(authorization).unwrap_or_default(), headers).map(Some)
            }
            None if is_presigned => Self::in_query(target).map(Some),
            None if target.parameter("AWSAccessKeyId").is_some() => Err(wrong_algorithm()),
            None => Ok(None),
        }
    }

    fn in_header(authorization: &'a str, headers: &'a HeaderMap) -> Result<Self, S3Error> {
        let fields = authorization
            .strip_prefix(ALGORITHM)
            .and_then(|rest| rest.strip_prefix(' '))
            .ok_or_else(wrong_algorithm)?;
        let [credential, signed_headers, signature] = parse_fields(fields).ok_or_else(|| {
            Code::AuthorizationHeaderMalformed
                .because("It needs Credential, SignedHeaders and Signature, once each.")
        })?;
        let time = signing_time(headers).ok_or_else(|| {
            Code::AccessDenied.because("A signature needs a valid x-amz-date or Date header.")
        })?;
        let payload = headers::first(headers, &CONTENT_SHA256)
            .and_then(ascii)
            .ok_or_else(|| {
                Code::InvalidRequest.because("The x-amz-content-sha256 header is missing.")
            })?;
        Ok(Self {
            credential,
            signed_headers,
            signature,
            time,
            payload,
            expires: None,
        })
    }

    fn in_query(target: &'a Target) -> Result<Self, S3Error> {
        let [
            Some(ALGORITHM),
            Some(credential),
            Some(time),
            Some(expires),
            Some(signed_headers),
            Some(signature),
        ] = PRESIGNED_PARAMETERS.map(|name| target.parameter(name))
        else {
            let names = PRESIGNED_PARAMETERS.join(", ");
            let message = format!("A presigned URL needs {names}, with {ALGORITHM}.");
            return Err(Code::AuthorizationQueryParametersError.because(message));
        };
        let Ok(seconds @ ..=MAX_EXPIRES_SECONDS) = expires.parse() else {
            let message = format!("X-Amz-Expires must be 0 to {MAX_EXPIRES_SECONDS} seconds.");
            return Err(Code::AuthorizationQueryParametersError.because(message));
        };
        Ok(Self {
            credential,
            signed_headers,
            signature,
            time: time.into(),
            payload: target
                .parameter("X-Amz-Content-Sha256")
                .unwrap_or(UNSIGNED_PAYLOAD),
            expires: Some(Duration::from_secs(seconds)),
        })
    }

    /// Returns the access key id and the scope. Any region will do, since the agent signs again
    /// for the origin's.
    pub fn split_credential(&self) -> Result<(&'a str, &'a str), S3Error> {
        let split = || {
            let rest = self.credential.strip_suffix("/aws4_request")?;
            let rest = SERVICES
                .iter()
                .find_map(|service| rest.strip_suffix(service))?;
            let mut slashes = memchr::memrchr_iter(b'/', rest.as_bytes());
            let before_region = slashes.next()?;
            let before_day = slashes.next()?;
            let day = &rest[before_day + 1..before_region];
            let scope = &self.credential[before_day + 1..];
            (self.time.get(..8) == Some(day)).then_some((&rest[..before_day], scope))
        };
        let code = match self.expires {
            Some(_) => Code::AuthorizationQueryParametersError,
            None => Code::AuthorizationHeaderMalformed,
        };
        let form =
            "The credential must be KEY/DATE/REGION/s3/aws4_request, with the request's date.";
        split().ok_or_else(|| code.because(form))
    }

    pub fn check_time(&self, now: SystemTime) -> Result<(), S3Error> {
        let signed = parse_time(&self.time).ok_or_else(|| {
            Code::AccessDenied.because("The date must look like 20260131T235959Z.")
        })?;
        let is_early = signed > now + MAX_SKEW;
        match self.expires {
            Some(_) if is_early => Err(Code::AccessDenied.because("Request is not valid yet")),
            Some(expires) if now > signed + expires => {
                Err(Code::AccessDenied.because("Request has expired"))
            }
            None if is_early || now > signed + MAX_SKEW => Err(Code::RequestTimeTooSkewed
                .because("The request's time is more than 15 minutes from the agent's.")),
            _ => Ok(()),
        }
    }

    /// Checks that the signature covers the host and every `x-amz-*` header.
    pub fn check_coverage(&self, headers: &HeaderMap) -> Result<(), S3Error> {
        let names = headers
            .keys()
            .filter(|&name| name != CONTENT_SHA256)
            .map(HeaderName::as_str);
        for name in names
            .filter(|name| name.starts_with("x-amz-"))
            .chain(["host"])
        {
            if !self.signed_names().any(|signed| signed == name) {
                let message = format!("The {name} header must be signed, and is not.");
                return Err(Code::AccessDenied.because(message));
            }
        }
        Ok(())
    }

    pub fn signed_names(&self) -> impl Iterator<Item = &str> {
        split(self.signed_headers, b';')
    }
}

/// Returns the Credential, SignedHeaders and Signature of an Authorization header, if it has each
/// of them once and no other field.
fn parse_fields(fields: &str) -> Option<[&str; 3]> {
    let mut found = [None; 3];
    for field in split(fields, b',').map(str::trim_ascii) {
        let Some(equals) = field.bytes().position(|byte| byte == b'=') else {
            continue;
        };
        let slot = match &field[..equals] {
            "Credential" => &mut found[0],
            "SignedHeaders" => &mut found[1],
            "Signature" => &mut found[2],
            _ => return None,
        };
        if slot.replace(&field[equals + 1..]).is_some() {
            return None;
        }
    }
    Some([found[0]?, found[1]?, found[2]?])
}

/// Returns `x-amz-date`, or else `Date` in the same form.
fn signing_time(headers: &HeaderMap) -> Option<Cow<'_, str>> {
    let text = |name: HeaderName| headers::first(headers, &name).and_then(ascii);
    if let Some(time) = text(AMZ_DATE) {
        return Some(time.into());
    }
    let date = httpdate::parse_http_date(text(header::DATE)?).ok()?;
    let date = Timestamp::try_from(date).ok()?;
    Some(date.strftime("%Y%m%dT%H%M%SZ").to_string().into())
}

/// Does what `HeaderValue::to_str` does. That goes byte by byte, which shows in the time of a hit.
fn ascii(value: &HeaderValue) -> Option<&str> {
    str::from_utf8(value.as_bytes())
        .ok()
        .filter(|text| text.is_ascii())
}

/// Does what `str::split` does, and is here for the same reason as `ascii`.
fn split(text: &str, separator: u8) -> impl Iterator<Item = &str> {
    let mut start = 0;
    let ends = memchr::memchr_iter(separator, text.as_bytes()).chain([text.len()]);
    ends.map(move |end| {
        let part = &text[start..end];
        start = end + 1;
        part
    })
}

fn wrong_algorithm() -> S3Error {
    Code::InvalidRequest.because(
        "The authorization mechanism you have provided is not supported. \
         Please use AWS4-HMAC-SHA256.",
    )
}

/// Reads a time such as `20260131T235959Z`.
fn parse_time(text: &str) -> Option<SystemTime> {
    let text = text.as_bytes();
    if text.len() != 16 || text[8] != b'T' || text[15] != b'Z' {
        return None;
    }
    let two_digits = |at: usize| match text[at..] {
        [tens @ b'0'..=b'9', ones @ b'0'..=b'9', ..] => {
            Some(((tens - b'0') * 10 + ones - b'0') as i8)
        }
        _ => None,
    };
    let year = i16::from(two_digits(0)?) * 100 + i16::from(two_digits(2)?);
    let time = DateTime::new(
        year,
        two_digits(4)?,
        two_digits(6)?,
        two_digits(9)?,
        two_digits(11)?,
        two_digits(13)?,
        0,
    );
    Some(Offset::UTC.to_timestamp(time.ok()?).ok()?.into())
}
