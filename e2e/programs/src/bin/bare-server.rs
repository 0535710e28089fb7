//! An HTTP server that does as little as it can. The benchmarks measure hits against it, and use
//! it as an origin that takes little of a core.

use std::{convert::Infallible, io, iter, net::SocketAddr};

use clap::Parser;
use http::{HeaderValue, Request, Response, StatusCode, header};
use http_body_util::Full;
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpSocket};

type Reply = Response<Full<&'static [u8]>>;

/// Answers GET /BUCKET/SIZE/NUMBER from memory.
#[derive(Parser)]
struct Options {
    listen: SocketAddr,
    /// The size of the largest object.
    mebibytes: usize,
    /// The size of each socket's send buffer, which the kernel otherwise grows to several MiB.
    #[arg(long)]
    send_buffer: Option<u32>,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> io::Result<()> {
    let options = Options::parse();
    let random_bytes = iter::repeat_with(|| fastrand::u8(..)).take(options.mebibytes << 20);
    let memory: &'static [u8] = Vec::from_iter(random_bytes).leak();
    let listener = listen(&options)?;
    loop {
        let (socket, _) = listener.accept().await?;
        socket.set_nodelay(true)?;
        let service = service_fn(move |request| async move {
            Ok::<_, Infallible>(answer(memory, &request).unwrap_or_else(not_found))
        });
        tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(socket), service));
    }
}

fn listen(options: &Options) -> io::Result<TcpListener> {
    let socket = TcpSocket::new_v4()?;
    socket.set_reuseaddr(true)?;
    if let Some(bytes) = options.send_buffer {
        socket.set_send_buffer_size(bytes)?;
    }
    socket.bind(options.listen)?;
    socket.listen(1024)
}

/// Returns `None` for a path or a range that names no bytes.
fn answer(memory: &'static [u8], request: &Request<Incoming>) -> Option<Reply> {
    let object = find_object(memory, request.uri().path())?;
    let reply = Response::builder().header(header::ETAG, "\"bare\"");
    let Some(range) = request.headers().get(header::RANGE) else {
        return reply.body(Full::new(object)).ok();
    };
    let size = object.len();
    let (first, last) = parse_range(range)?;
    let last = last.min(size - 1);
    let content_range = format!("bytes {first}-{last}/{size}");
    reply
        .status(StatusCode::PARTIAL_CONTENT)
        .header(header::CONTENT_RANGE, content_range)
        .body(Full::new(object.get(first..=last)?))
        .ok()
}

/// Objects with different numbers lie in different parts of `memory`, as far as it reaches.
fn find_object(memory: &'static [u8], path: &str) -> Option<&'static [u8]> {
    let mut segments = path.split('/').skip(2);
    let size: usize = segments.next()?.parse().ok()?;
    let number: usize = segments.next()?.parse().ok()?;
    let places = memory.len().checked_div(size)?;
    let start = number.checked_rem(places)? * size;
    Some(&memory[start..start + size])
}

/// Reads the first and the last offset from `bytes=FIRST-LAST`.
fn parse_range(range: &HeaderValue) -> Option<(usize, usize)> {
    let offsets = range.to_str().ok()?.strip_prefix("bytes=")?;
    let (first, last) = offsets.split_once('-')?;
    Some((first.parse().ok()?, last.parse().ok()?))
}

fn not_found() -> Reply {
    let mut reply = Reply::default();
    *reply.status_mut() = StatusCode::NOT_FOUND;
    reply
}
