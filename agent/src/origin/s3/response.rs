//! Reads S3's responses: what they say of an object, and what may be passed on of them.

use std::time::Duration;

use bytes::Bytes;
use datacache_common::xml::ErrorDocument;
use http::{HeaderValue, Response, StatusCode, header, response::Parts};
use http_body::Body as _;
use hyper::body::Incoming;

use crate::{
    body::{self, Reply},
    headers,
    origin::{ObjectInfo, OriginError, READ_TIMEOUT},
    s3::{is_checksum, range::parse_content_range, version_of},
};

const MAX_ERROR_BYTES: usize = 64 << 10;
/// These headers describe the agent's connection to the origin, and not the answer.
const HOP_BY_HOP: [&str; 6] = [
    "connection",
    "keep-alive",
    "proxy-connection",
    "transfer-encoding",
    "upgrade",
    "trailer",
];
/// These errors are about the agent's credentials, and are no fault of a client's.
const CREDENTIAL_CODES: [&str; 5] = [
    "InvalidAccessKeyId",
    "SignatureDoesNotMatch",
    "ExpiredToken",
    "InvalidToken",
    "RequestTimeTooSkewed",
];
/// S3 quotes the agent's token, access key id or signature in elements that begin like this.
const CREDENTIAL_ELEMENTS: [&str; 3] = ["<Token-", "<AWSAccessKeyId>", "<SignatureProvided>"];

/// Returns the object that a successful GET or HEAD describes, and the offset of the body's first
/// byte. It is `None` without a strong ETag, because nothing then pins the version down.
pub fn describe<B>(response: &Response<B>, has_checksums: bool) -> Option<(ObjectInfo, u64)> {
    let text = |name| headers::text(response.headers(), name);
    let etag = text("etag")?;
    if etag.starts_with("W/") || etag.trim_matches('"').is_empty() {
        return None;
    }
    let (start, size) = match response.status() {
        StatusCode::OK => (0, text("content-length")?.parse().ok()?),
        StatusCode::PARTIAL_CONTENT => {
            let (range, size) =
                parse_content_range(response.headers().get(header::CONTENT_RANGE)?)?;
            (range.start, size)
        }
        _ => return None,
    };
    let kept = response.headers().iter().filter(|(name, _)| {
        describes_object(name.as_str()) && (has_checksums || !is_checksum(name))
    });
    let info = ObjectInfo {
        etag: etag.try_into().ok()?,
        version: version_of(etag, text("x-amz-version-id")),
        size,
        modified: text("last-modified").and_then(|date| httpdate::parse_http_date(date).ok()),
        headers: kept
            .map(|(name, value)| (name.clone(), detached(value)))
            .collect(),
        has_checksums,
    };
    Some((info, start))
}

/// Copies a value. A parsed one shares the connection's buffer, and would keep all of that alive.
fn detached(value: &HeaderValue) -> HeaderValue {
    HeaderValue::from_bytes(value.as_bytes()).expect("it was a valid value")
}

/// Whether a header describes the object, and not the exchange that brought it.
fn describes_object(name: &str) -> bool {
    match name.strip_prefix("x-amz-") {
        Some(rest) => !matches!(
            rest,
            "request-id" | "id-2" | "request-charged" | "bucket-region"
        ),
        None => {
            matches!(name, "etag" | "last-modified" | "cache-control" | "expires")
                || matches!(
                    name.strip_prefix("content-"),
                    Some("type" | "encoding" | "language" | "disposition")
                )
        }
    }
}

/// Returns a reply that streams the response as it comes.
pub fn pass_on(response: Response<Incoming>, idle_timeout: Duration) -> Reply {
    let (mut head, body) = response.into_parts();
    make_end_to_end(&mut head);
    if body.is_end_stream() {
        return Reply::from_parts(head, body::empty());
    }
    Reply::from_parts(head, body::streamed(body::pieces(body, idle_timeout)))
}

fn make_end_to_end(head: &mut Parts) {
    for name in HOP_BY_HOP {
        head.headers.remove(name);
    }
    head.version = http::Version::default();
}

/// Reads an error's body whole. One that is longer than any of S3's is cut.
pub async fn collect_error(response: Response<Incoming>) -> Result<Response<Bytes>, OriginError> {
    let (mut head, mut body) = response.into_parts();
    make_end_to_end(&mut head);
    let mut collected = Vec::new();
    while let Some(piece) = body::next_piece(&mut body, READ_TIMEOUT)
        .await
        .map_err(OriginError::broke_off)?
    {
        collected.extend_from_slice(&piece);
        if collected.len() > MAX_ERROR_BYTES {
            collected.truncate(MAX_ERROR_BYTES);
            head.headers.remove(header::CONTENT_LENGTH);
            break;
        }
    }
    Ok(Response::from_parts(head, collected.into()))
}

/// Returns the code of an error, or nothing if its body is not S3's XML.
pub fn error_code(body: &[u8]) -> String {
    ErrorDocument::parse(body).unwrap_or_default().code
}

pub fn may_be_about_credentials(status: StatusCode) -> bool {
    matches!(status, StatusCode::BAD_REQUEST | StatusCode::FORBIDDEN)
}

/// Whether an error is about the agent's credentials, or quotes them.
pub fn is_about_credentials(status: StatusCode, code: &str, body: &[u8]) -> bool {
    // This guards against a leak, so it must also hold for a body that is not S3's own XML.
    let holds = |text: &str| memchr::memmem::find(body, text.as_bytes()).is_some();
    let has_code = |known: &&str| {
        if code.is_empty() {
            holds(known)
        } else {
            code == *known
        }
    };
    may_be_about_credentials(status)
        && (CREDENTIAL_CODES.iter().any(has_code) || CREDENTIAL_ELEMENTS.into_iter().any(holds))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_about_the_agents_credentials_is_known_even_if_it_is_malformed() {
        for (xml, expected) in [
            ("<Error><Code> ExpiredToken </Code></Error>", true),
            (
                "<Error><Code>ExpiredToken</Code><Url>a&b</Url></Error>",
                true,
            ),
            ("<Wrapper><Code>InvalidToken</Code></Wrapper>", true),
            (
                "<Error><Code>Other</Code><Token-0>t</Token-0></Error>",
                true,
            ),
            (
                "<Error><Code>Other</Code><Key>ExpiredToken</Key></Error>",
                false,
            ),
        ] {
            let code = error_code(xml.as_bytes());
            let found = is_about_credentials(StatusCode::FORBIDDEN, &code, xml.as_bytes());
            assert_eq!(found, expected, "{xml}");
        }
    }
}
