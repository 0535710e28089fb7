//! Frames a body as unsigned `aws-chunked`, so that its checksum can follow it in a trailer.

use http::{HeaderMap, HeaderValue, header::CONTENT_ENCODING};

use crate::s3::Checksum;

/// The chunks that the agent sends have a fixed size, so that the framed length is known in
/// advance.
const CHUNK_BYTES: u64 = 1 << 20;
const CHUNK_END: &[u8] = b"\r\n";

/// Takes `aws-chunked` out of Content-Encoding, even for a body that is framed again. Whether an
/// origin needs the word is for that origin's client to know.
pub fn remove_encoding(headers: &mut HeaderMap) {
    let codings = headers
        .get_all(CONTENT_ENCODING)
        .into_iter()
        .flat_map(|value| value.as_bytes().split(|&byte| byte == b','))
        .map(<[u8]>::trim_ascii);
    let (framing, own): (Vec<_>, Vec<_>) =
        codings.partition(|coding| coding.eq_ignore_ascii_case(b"aws-chunked"));
    if framing.is_empty() {
        return;
    }
    match HeaderValue::try_from(own.join(&b',')) {
        Ok(value) if !value.is_empty() => headers.insert(CONTENT_ENCODING, value),
        _ => headers.remove(CONTENT_ENCODING),
    };
}

/// Returns the length that `data_bytes` bytes have with their framing and their trailer.
pub fn length(data_bytes: u64, checksum: &Checksum) -> u64 {
    let overhead = |chunk_bytes| (chunk_header(chunk_bytes).len() + CHUNK_END.len()) as u64;
    let mut bytes = data_bytes + data_bytes / CHUNK_BYTES * overhead(CHUNK_BYTES);
    if let rest @ 1.. = data_bytes % CHUNK_BYTES {
        bytes += overhead(rest);
    }
    bytes + trailer(checksum).len() as u64
}

/// Frames the `data` that lies at `offset` in a body of `total` bytes.
pub fn frame(mut data: &[u8], mut offset: u64, total: u64) -> Vec<u8> {
    let mut framed = Vec::with_capacity(data.len() + 128);
    while !data.is_empty() {
        let chunk_end = total.min((offset / CHUNK_BYTES + 1) * CHUNK_BYTES);
        if offset.is_multiple_of(CHUNK_BYTES) {
            framed.extend_from_slice(chunk_header(chunk_end - offset).as_bytes());
        }
        let (taken, rest) = data.split_at(data.len().min((chunk_end - offset) as usize));
        framed.extend_from_slice(taken);
        offset += taken.len() as u64;
        data = rest;
        if offset == chunk_end {
            framed.extend_from_slice(CHUNK_END);
        }
    }
    framed
}

/// Returns the last, empty chunk and the trailer.
pub fn trailer(checksum: &Checksum) -> String {
    format!("0\r\n{}:{}\r\n\r\n", checksum.name, checksum.value())
}

fn chunk_header(bytes: u64) -> String {
    format!("{bytes:x}\r\n")
}
