//! Reads S3's responses: what they say of an object, and what may be passed on of them.

use std::time::{Duration, SystemTime};

use bytes::Bytes;
use datacache_common::xml::ErrorDocument;
use http::{HeaderMap, HeaderValue, Response, StatusCode, header, response::Parts};
use http_body::Body as _;
use hyper::body::Incoming;

use crate::{
    body::{self, Reply},
    headers,
    origin::{ObjectInfo, OriginError, READ_TIMEOUT, Refusal},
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
const CREDENTIAL_CODES: [&str; 6] = [
    "InvalidAccessKeyId",
    "SignatureDoesNotMatch",
    "ExpiredToken",
    "InvalidToken",
    "TokenRefreshRequired",
    SKEWED_CODE,
];
pub const SKEWED_CODE: &str = "RequestTimeTooSkewed";
/// S3 quotes the agent's token, access key id or signature in elements that begin like this.
const CREDENTIAL_ELEMENTS: [&str; 3] = ["<Token-", "<AWSAccessKeyId>", "<SignatureProvided>"];

/// The start of an answer from the origin.
pub enum S3Response {
    /// A success or a 304, whose body is still to come.
    Accepted(Response<Incoming>),
    Error(Box<ErrorResponse>),
}

/// An error from the origin, read whole. Its status holds even if its body broke off.
pub struct ErrorResponse {
    head: Parts,
    body: Result<Bytes, OriginError>,
    /// S3's code for it, or nothing if the body is not S3's XML.
    pub code: String,
}

impl S3Response {
    pub async fn read(response: Response<Incoming>) -> Self {
        if response.status().is_success() || response.status() == StatusCode::NOT_MODIFIED {
            return Self::Accepted(response);
        }
        let (mut head, body) = response.into_parts();
        make_end_to_end(&mut head);
        let body = collect_error(&mut head, body).await;
        let code = body.as_deref().map(error_code).unwrap_or_default();
        Self::Error(Box::new(ErrorResponse { head, body, code }))
    }

    pub fn headers(&self) -> &HeaderMap {
        match self {
            Self::Accepted(response) => response.headers(),
            Self::Error(error) => &error.head.headers,
        }
    }

    /// Whether the same request may succeed a moment later.
    pub fn is_transient(&self) -> bool {
        matches!(self, Self::Error(error) if error.is_transient())
    }
}

impl ErrorResponse {
    pub fn status(&self) -> StatusCode {
        self.head.status
    }

    /// Whether it has no body to name its cause, as after a HEAD.
    pub fn is_bare(&self) -> bool {
        self.body.as_ref().is_ok_and(Bytes::is_empty)
    }

    /// Whether it has a body, and that is not S3's.
    pub fn is_foreign(&self) -> bool {
        self.code.is_empty() && !self.is_bare()
    }

    pub fn is_transient(&self) -> bool {
        let status = self.status();
        status.is_server_error() && status != StatusCode::NOT_IMPLEMENTED
            || matches!(
                status,
                StatusCode::TOO_MANY_REQUESTS | StatusCode::REQUEST_TIMEOUT
            )
            || self.code == "RequestTimeout"
    }

    /// Whether it asks for fewer requests. That is what S3's 503 means, so a bare one counts too.
    pub fn is_throttling(&self) -> bool {
        self.code == "SlowDown"
            || self.status() == StatusCode::TOO_MANY_REQUESTS
            || self.status() == StatusCode::SERVICE_UNAVAILABLE && self.is_bare()
    }

    pub fn is_about_credentials(&self) -> bool {
        is_about_credentials(
            self.status(),
            &self.code,
            self.body.as_deref().unwrap_or_default(),
        )
    }

    /// Returns the region that a redirect names.
    pub fn redirected_region(&self) -> Option<&str> {
        if !matches!(self.status().as_u16(), 301 | 307 | 400) {
            return None;
        }
        headers::text(&self.head.headers, "x-amz-bucket-region")
            .filter(|region| datacache_crds::Origin::is_region(region))
    }

    /// Returns when it was sent, by the origin's clock.
    pub fn date(&self) -> Option<SystemTime> {
        httpdate::parse_http_date(headers::text(&self.head.headers, "date")?).ok()
    }

    pub fn into_refusal(self) -> Refusal {
        Refusal {
            status: self.status(),
            code: self.code,
            reply: self.body.map(|body| Response::from_parts(self.head, body)),
        }
    }
}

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
        is_withheld: false,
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
async fn collect_error(head: &mut Parts, mut body: Incoming) -> Result<Bytes, OriginError> {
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
    Ok(collected.into())
}

/// Returns the code of an error, or nothing if its body is not S3's XML.
fn error_code(body: &[u8]) -> String {
    ErrorDocument::parse(body).unwrap_or_default().code
}

/// Whether an error is about the agent's credentials, or quotes them.
fn is_about_credentials(status: StatusCode, code: &str, body: &[u8]) -> bool {
    // This guards against a leak, so it must also hold for a body that is not S3's own XML.
    let holds = |text: &str| memchr::memmem::find(body, text.as_bytes()).is_some();
    let has_code = |known: &&str| {
        if code.is_empty() {
            holds(known)
        } else {
            code == *known
        }
    };
    matches!(status, StatusCode::BAD_REQUEST | StatusCode::FORBIDDEN)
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
