//! Runs the slow link as a program, for the benchmarks.

use std::{io, net::SocketAddr};

use clap::Parser;
use tokio::net::TcpListener;

/// Forwards TCP with 30 ms of latency and 100 MB/s on each connection.
#[derive(Parser)]
struct Options {
    listen: SocketAddr,
    upstream: SocketAddr,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> io::Result<()> {
    let options = Options::parse();
    let listener = TcpListener::bind(options.listen).await?;
    datacache_e2e::slow_link(listener, options.upstream).await
}
