//! Holds the direct path to what hyper does with the same request and the same reply. The fuzzer and
//! the tests run this.

use std::{convert::Infallible, io};

use bytes::{Bytes, BytesMut};
use futures::{FutureExt, stream};
use http::{HeaderValue, Request, StatusCode, header, request::Parts};
use http_body::Body as _;
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};

use super::{
    parse::{Parsed, Parser},
    render::{self, Framing},
};
use crate::body::{self, Reply};

/// Hyper reads this as a request of its own only if it ends the first where the direct path does.
const NEXT_REQUEST: &[u8] = b"GET /next HTTP/1.1\r\nconnection: close\r\n\r\n";
const BODY: &[u8] = b"some bytes";

/// Panics if the two paths differ. The first byte chooses the reply, and the rest is the input.
pub fn check(case: &[u8]) {
    let Some((&choice, case)) = case.split_first() else {
        return;
    };
    let mut parser = Parser::default();
    let mut input = BytesMut::from(case);
    let Parsed::Request { closes } = parser.parse(&mut input) else {
        return assert_eq!(input, case, "hyper must get all of the input");
    };
    let request = &case[..case.len() - input.len()];
    let (heads, sent) = through_hyper(&[request, NEXT_REQUEST].concat(), choice);

    let ours = &parser.head;
    assert_eq!(heads[0].method, ours.method);
    assert_eq!(heads[0].uri, ours.uri);
    assert_eq!(heads[0].version, ours.version);
    assert_eq!(heads[0].headers, ours.headers);
    let later: Vec<_> = heads[1..].iter().map(|head| head.uri.path()).collect();
    assert_eq!(later, ["/next"][usize::from(closes)..]);

    let mut rendered = Vec::new();
    let head = render::head(&reply(choice), &ours.method, closes, &mut rendered);
    let (expected, rest) = split_head(&sent);
    assert_eq!(split_head(&rendered).0, expected);
    assert_eq!(head.closes, closes);
    let body = match head.framing {
        Framing::Length(bytes) => BODY[..bytes as usize].to_vec(),
        Framing::Chunked => [b"A\r\n", BODY, b"\r\n0\r\n\r\n"].concat(),
    };
    let after_body = rest.strip_prefix(&body[..]).expect("hyper sends that body");
    assert!(after_body.is_empty() == closes && (closes || after_body.starts_with(b"HTTP/1.1 ")));
}

/// Returns one of the kinds of reply that the gateway makes.
fn reply(choice: u8) -> Reply {
    let status = [200, 206, 304, 404][usize::from(choice % 4)];
    let streamed = || body::streamed(stream::iter([io::Result::Ok(Bytes::from(BODY))]));
    let (body, length) = match choice / 4 % 5 {
        _ if status == 304 => (body::empty(), None),
        0 => (body::empty(), None),
        1 => (body::full(BODY), None),
        2 => (body::full(BODY), Some(BODY.len())),
        3 => (streamed(), None),
        _ => (streamed(), Some(BODY.len())),
    };
    let mut reply = Reply::new(body);
    *reply.status_mut() = StatusCode::from_u16(status).expect("it is in the list");
    let headers = reply.headers_mut();
    headers.append("x-amz-meta-twice", HeaderValue::from_static("1"));
    headers.append("x-amz-meta-twice", HeaderValue::from_static("2"));
    headers.extend(length.map(|length| (header::CONTENT_LENGTH, length.into())));
    reply
}

/// Returns the requests that hyper finds in `input`, and all that it sends.
fn through_hyper(input: &[u8], choice: u8) -> (Vec<Parts>, Vec<u8>) {
    let heads = Mutex::new(Vec::new());
    let service = service_fn(|request: Request<Incoming>| {
        assert!(request.body().is_end_stream());
        heads.lock().push(request.into_parts().0);
        async move { Ok::<_, Infallible>(reply(choice)) }
    });
    let (mut client, server) = duplex(1 << 20);
    let exchange = async {
        client.write_all(input).await.expect("there is room");
        let serving = http1::Builder::new().serve_connection(TokioIo::new(server), service);
        serving
            .await
            .expect("hyper takes what the direct path takes");
        let mut sent = Vec::new();
        client.read_to_end(&mut sent).await.expect("it is closed");
        sent
    };
    let sent = exchange.now_or_never().expect("nothing waits");
    (heads.into_inner(), sent)
}

/// Returns the lines of a reply's head in order, without the time, and what follows it.
fn split_head(bytes: &[u8]) -> (Vec<&str>, &[u8]) {
    let end = memchr::memmem::find(bytes, b"\r\n\r\n").expect("a head ends");
    let head = str::from_utf8(&bytes[..end]).expect("these heads are ASCII");
    let timeless = |line| match line {
        line if str::starts_with(line, "date: ") => "date",
        line => line,
    };
    let mut lines: Vec<_> = head.lines().map(timeless).collect();
    lines.sort_unstable();
    (lines, &bytes[end + 4..])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_of_reply_is_framed_as_hyper_frames_it() {
        for request in [
            "GET /lake/a?b=c HTTP/1.1\r\nHost: x\r\nX-Amz-Date:  1 \r\nx-amz-date:\r\n\r\n",
            "HEAD /lake/a HTTP/1.1\r\nConnection: Keep-Alive\r\nContent-Length: 0\r\n\r\n",
            "GET / HTTP/1.1\nconnection: close\n\n",
        ] {
            let parsed = Parser::default().parse(&mut request.into());
            assert!(matches!(parsed, Parsed::Request { .. }), "{request}");
            for choice in 0..20 {
                check(&[&[choice], request.as_bytes()].concat());
            }
        }
    }

    #[test]
    fn whatever_may_have_a_body_or_is_unusual_is_left_to_hyper() {
        for start in [
            "PUT /lake/a HTTP/1.1",
            "GET /lake/a HTTP/1.0",
            "GET http://host/lake/a HTTP/1.1",
            "GET /a HTTP/1.1\r\nContent-Length: 1",
            "GET /a HTTP/1.1\r\nContent-Length: 0\r\nContent-Length: 0",
            "GET /a HTTP/1.1\r\nTransfer-Encoding: chunked",
            "GET /a HTTP/1.1\r\nExpect: 100-continue",
            "GET /a HTTP/1.1\r\nConnection: close, upgrade",
            "GET /a HTTP/1.1\r\nFolded: a\r\n b",
            "GET /a HTTP/1.1\r\nSpaced : a",
        ] {
            let mut input = BytesMut::from(&*format!("{start}\r\n\r\n"));
            assert_eq!(
                Parser::default().parse(&mut input),
                Parsed::Other,
                "{start}"
            );
        }
    }
}
