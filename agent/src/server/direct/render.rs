//! Writes out the head of a reply, and decides how its body is delimited.

use std::{
    cell::RefCell,
    time::{Duration, SystemTime},
};

use http::{HeaderValue, Method, StatusCode, header};
use http_body::Body as _;

use crate::body::Reply;

/// How a client finds the end of a reply's body.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    Length(u64),
    Chunked,
}

/// What the head of a reply has told the client.
pub struct Rendered {
    pub framing: Framing,
    pub closes: bool,
}

thread_local! {
    /// The line of the Date header, and until when it is right.
    static DATE: RefCell<(String, SystemTime)> =
        const { RefCell::new((String::new(), SystemTime::UNIX_EPOCH)) };
}

/// Appends the head of a reply to `output`. With `closes`, the request has asked for a close.
pub fn head(reply: &Reply, method: &Method, mut closes: bool, output: &mut Vec<u8>) -> Rendered {
    let status = reply.status();
    let reason = status.canonical_reason().unwrap_or("<none>");
    add(output, ["HTTP/1.1 ", status.as_str(), " ", reason, "\r\n"]);
    let has_body = !matches!(status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED);
    let mut length = None;
    let mut has_date = false;
    for (name, value) in reply.headers() {
        match *name {
            header::CONTENT_LENGTH => {
                // It is written once, below, and only if it is a number.
                length = length.or_else(|| number(value));
                continue;
            }
            header::CONNECTION => {
                closes |= value == "close";
                continue;
            }
            header::TRANSFER_ENCODING => continue,
            header::DATE => has_date = true,
            _ => {}
        }
        add(
            output,
            [name.as_ref(), &b": "[..], value.as_bytes(), b"\r\n"],
        );
    }

    let is_head = method == Method::HEAD;
    let exact = reply.body().size_hint().exact();
    let length = if is_head {
        length.or(exact.filter(|&bytes| bytes > 0))
    } else {
        exact.or(length)
    };
    match length {
        Some(bytes) if has_body => {
            add(
                output,
                [
                    "content-length: ",
                    itoa::Buffer::new().format(bytes),
                    "\r\n",
                ],
            );
        }
        None if has_body && !is_head => add(output, ["transfer-encoding: chunked\r\n"]),
        _ => {}
    }
    if closes {
        add(output, ["connection: close\r\n"]);
    }
    if !has_date {
        add_date(output);
    }
    add(output, ["\r\n"]);
    let framing = if is_head || !has_body {
        Framing::Length(0)
    } else {
        length.map_or(Framing::Chunked, Framing::Length)
    };
    Rendered { framing, closes }
}

fn number(value: &HeaderValue) -> Option<u64> {
    value.to_str().ok()?.parse().ok()
}

fn add<const N: usize>(output: &mut Vec<u8>, parts: [impl AsRef<[u8]>; N]) {
    for part in parts {
        output.extend_from_slice(part.as_ref());
    }
}

fn add_date(output: &mut Vec<u8>) {
    const SECOND: Duration = Duration::from_secs(1);
    let now = SystemTime::now();
    DATE.with_borrow_mut(|(line, until)| {
        if now >= *until || now + SECOND < *until {
            let second = httpdate::HttpDate::from(now);
            *line = format!("date: {second}\r\n");
            *until = SystemTime::from(second) + SECOND;
        }
        add(output, [&*line]);
    });
}
