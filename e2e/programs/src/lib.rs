//! A link that makes a local server feel like S3: it is slow to answer, and each connection has a
//! limited speed.

use std::{io, net::SocketAddr, time::Duration};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{ReadHalf, WriteHalf},
    },
    time::{Instant, sleep, sleep_until},
};

/// How long the link holds each request back.
pub const LATENCY: Duration = Duration::from_millis(30);
/// How fast one connection carries its answers.
pub const BYTES_PER_SECOND: u32 = 100_000_000;
/// Timers are coarse, so a connection may catch up by this much after one has fired late.
const TIMER_SLACK: Duration = Duration::from_millis(2);

/// Passes each connection on to `upstream`. The link is meant for reads, because it would delay
/// every piece of an upload.
pub async fn slow_link(listener: TcpListener, upstream: SocketAddr) -> io::Result<()> {
    loop {
        let (client, _) = listener.accept().await?;
        tokio::spawn(relay(client, upstream));
    }
}

async fn relay(mut client: TcpStream, upstream: SocketAddr) -> io::Result<()> {
    let mut server = TcpStream::connect(upstream).await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let (from_client, to_client) = client.split();
    let (from_server, to_server) = server.split();
    tokio::try_join!(delay(from_client, to_server), pace(from_server, to_client))?;
    Ok(())
}

async fn delay(mut from: ReadHalf<'_>, mut to: WriteHalf<'_>) -> io::Result<()> {
    let mut buffer = vec![0; 64 << 10];
    while let bytes @ 1.. = from.read(&mut buffer).await? {
        sleep(LATENCY).await;
        to.write_all(&buffer[..bytes]).await?;
    }
    to.shutdown().await
}

async fn pace(mut from: ReadHalf<'_>, mut to: WriteHalf<'_>) -> io::Result<()> {
    let mut buffer = vec![0; 128 << 10];
    let mut free_at = Instant::now();
    while let bytes @ 1.. = from.read(&mut buffer).await? {
        let starts_at = free_at.max(Instant::now() - TIMER_SLACK);
        free_at = starts_at + Duration::from_secs(bytes as u64) / BYTES_PER_SECOND;
        if free_at > Instant::now() {
            sleep_until(free_at).await;
        }
        to.write_all(&buffer[..bytes]).await?;
    }
    to.shutdown().await
}
