//! The least that an HTTP server can do: the mark to measure hits against, and an origin that takes little of a core.

use std::{convert::Infallible, io, net::SocketAddr, sync::LazyLock};

use clap::Parser;
use http::{Request, Response, StatusCode, header};
use http_body_util::Full;
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::net::TcpSocket;

/// Objects are parts of this, so that different ones come from different memory.
static MEMORY: LazyLock<Vec<u8>> = LazyLock::new(|| {
    std::iter::repeat_with(|| fastrand::u8(..))
        .take(Options::parse().mebibytes << 20)
        .collect()
});

/// Answers GET /BUCKET/SIZE/NUMBER from memory.
#[derive(Parser)]
struct Options {
    listen: SocketAddr,
    /// The largest size.
    mebibytes: usize,
    /// The size of each socket's send buffer, which the kernel otherwise grows to several MiB.
    #[arg(long)]
    send_buffer: Option<u32>,
}

fn answer(request: &Request<Incoming>) -> Option<Response<Full<&'static [u8]>>> {
    let mut numbers = request
        .uri()
        .path()
        .split('/')
        .skip(2)
        .map(|number| number.parse::<usize>().ok());
    let (size, number) = (numbers.next()??, numbers.next()??);
    let object = &MEMORY[number.checked_rem(MEMORY.len().checked_div(size)?)? * size..][..size];
    let reply = Response::builder().header(header::ETAG, "\"bare\"");
    let Some(range) = request.headers().get(header::RANGE) else {
        return reply.body(Full::new(object)).ok();
    };
    let (first, last) = range
        .to_str()
        .ok()?
        .strip_prefix("bytes=")?
        .split_once('-')?;
    let (first, last) = (
        first.parse().ok()?,
        last.parse::<usize>().ok()?.min(size - 1),
    );
    let reply = reply.status(StatusCode::PARTIAL_CONTENT).header(
        header::CONTENT_RANGE,
        format!("bytes {first}-{last}/{size}"),
    );
    reply.body(Full::new(object.get(first..=last)?)).ok()
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> io::Result<()> {
    LazyLock::force(&MEMORY);
    let (options, socket) = (Options::parse(), TcpSocket::new_v4()?);
    socket.set_reuseaddr(true)?;
    options
        .send_buffer
        .map_or(Ok(()), |bytes| socket.set_send_buffer_size(bytes))?;
    socket.bind(options.listen)?;
    let listener = socket.listen(1024)?;
    loop {
        let (socket, _) = listener.accept().await?;
        socket.set_nodelay(true)?;
        let service = service_fn(async |request| {
            Ok::<_, Infallible>(answer(&request).unwrap_or_else(|| {
                let mut missing = Response::default();
                *missing.status_mut() = StatusCode::NOT_FOUND;
                missing
            }))
        });
        tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(socket), service));
    }
}
