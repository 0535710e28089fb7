//! A link that makes a local server feel like S3: slow to answer, and of limited speed on each connection.

use std::{io, net::SocketAddr, time::Duration};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{ReadHalf, WriteHalf},
    },
    time::{Instant, sleep, sleep_until},
};

pub const LATENCY: Duration = Duration::from_millis(30);
pub const BYTES_PER_SECOND: u32 = 100_000_000;

/// Passes each connection on to `upstream`. It is meant for reads: an upload would be delayed piece by piece.
pub async fn slow_link(listener: TcpListener, upstream: SocketAddr) -> io::Result<()> {
    loop {
        let (mut near, _) = listener.accept().await?;
        tokio::spawn(async move {
            let mut far = TcpStream::connect(upstream).await?;
            near.set_nodelay(true).and(far.set_nodelay(true))?;
            let ((from_near, to_near), (from_far, to_far)) = (near.split(), far.split());
            tokio::try_join!(delay(from_near, to_far), pace(from_far, to_near))
        });
    }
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
    // Timers are coarse, so a connection may catch up by this much after a late one.
    const SLACK: Duration = Duration::from_millis(2);
    let (mut buffer, mut free_at) = (vec![0; 128 << 10], Instant::now());
    while let bytes @ 1.. = from.read(&mut buffer).await? {
        free_at = free_at.max(Instant::now() - SLACK)
            + Duration::from_secs(bytes as u64) / BYTES_PER_SECOND;
        if free_at > Instant::now() {
            sleep_until(free_at).await;
        }
        to.write_all(&buffer[..bytes]).await?;
    }
    to.shutdown().await
}
