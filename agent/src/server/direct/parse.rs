//! Reads the head of a request that is plainly a GET or a HEAD without a body.
//!
//! Invariant: what this accepts, hyper reads in the same way, to the same last byte. Anything
//! doubtful is left to hyper, and so is every error.

use std::{mem::MaybeUninit, ops::Range};

use bytes::BytesMut;
use http::{HeaderName, HeaderValue, Method, Uri, header, request::Parts};

pub const MAX_HEAD_BYTES: usize = 16 << 10;
const MAX_HEADERS: usize = 48;
/// Clients send these all the time, and `http` would allocate each of them anew.
static USUAL_NAMES: [HeaderName; 7] = [
    HeaderName::from_static("x-amz-date"),
    HeaderName::from_static("x-amz-content-sha256"),
    HeaderName::from_static("x-amz-checksum-mode"),
    HeaderName::from_static("x-amz-user-agent"),
    HeaderName::from_static("x-datacache-query"),
    HeaderName::from_static("amz-sdk-invocation-id"),
    HeaderName::from_static("amz-sdk-request"),
];

/// What the start of a connection's input is.
#[derive(Debug, PartialEq, Eq)]
pub enum Parsed {
    Incomplete,
    /// It is not for this parser, and the input is as it was.
    Other,
    /// The request has been taken from the input.
    Request {
        closes: bool,
    },
}

/// Keeps its buffers from one request of a connection to the next.
pub struct Parser {
    pub head: Parts,
    /// The name of each header, and where its value lies in the input.
    fields: Vec<(HeaderName, Range<usize>)>,
}

impl Default for Parser {
    fn default() -> Self {
        Self {
            head: http::Request::new(()).into_parts().0,
            fields: Vec::new(),
        }
    }
}

impl Parser {
    pub fn parse(&mut self, input: &mut BytesMut) -> Parsed {
        let mut headers = [const { MaybeUninit::uninit() }; MAX_HEADERS];
        let mut request = httparse::Request::new(&mut []);
        let length = match request.parse_with_uninit_headers(input, &mut headers) {
            Ok(httparse::Status::Complete(length)) if length <= MAX_HEAD_BYTES => length,
            Ok(httparse::Status::Partial) if input.len() < MAX_HEAD_BYTES => {
                return Parsed::Incomplete;
            }
            _ => return Parsed::Other,
        };
        let Some(closes) = self.take(&request, input) else {
            return Parsed::Other;
        };
        let text = input.split_to(length).freeze();
        for (name, place) in self.fields.drain(..) {
            let value = HeaderValue::from_maybe_shared(text.slice(place));
            let value = value.expect("httparse allows the same bytes in a value");
            self.head.headers.append(name, value);
        }
        Parsed::Request { closes }
    }

    /// Lets go of the last request, so that the input's memory can be used again.
    pub fn clear(&mut self) {
        self.head.headers.clear();
    }

    /// Notes a request's parts, and says whether it closes its connection. It is `None` for a
    /// request of any other kind.
    fn take(&mut self, request: &httparse::Request, input: &[u8]) -> Option<bool> {
        self.clear();
        self.fields.clear();
        self.head.method = match (request.method?, request.version?) {
            ("GET", 1) => Method::GET,
            ("HEAD", 1) => Method::HEAD,
            _ => return None,
        };
        let path = request.path.filter(|path| path.starts_with('/'))?;
        self.head.uri = Uri::try_from(path).ok()?;
        let mut closes = None;
        for field in &*request.headers {
            let name = name_of(field.name)?;
            match name {
                header::CONTENT_LENGTH if field.value == b"0" && !self.has(&name) => {}
                header::CONNECTION if closes.is_none() => {
                    let is = |word: &[u8]| field.value.eq_ignore_ascii_case(word);
                    closes = Some((is(b"close") || is(b"keep-alive")).then(|| is(b"close"))?);
                }
                header::CONTENT_LENGTH
                | header::CONNECTION
                | header::TRANSFER_ENCODING
                | header::EXPECT
                | header::UPGRADE => return None,
                _ => {}
            }
            // An empty value need not point into the input.
            let place = match field.value {
                [] => 0..0,
                value => {
                    let start = value.as_ptr().addr() - input.as_ptr().addr();
                    start..start + value.len()
                }
            };
            self.fields.push((name, place));
        }
        Some(closes == Some(true))
    }

    fn has(&self, name: &HeaderName) -> bool {
        self.fields.iter().any(|(given, _)| given == name)
    }
}

fn name_of(text: &str) -> Option<HeaderName> {
    let usual = USUAL_NAMES
        .iter()
        .find(|name| text.eq_ignore_ascii_case(name.as_str()));
    usual.cloned().or_else(|| text.try_into().ok())
}
