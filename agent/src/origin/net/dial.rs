//! Opens a TCP connection to whichever of a host's addresses answers first.

use std::{
    io,
    net::{Ipv4Addr, SocketAddr},
    time::Duration,
};

use futures::{StreamExt, stream::FuturesUnordered};
use socket2::{SockRef, TcpKeepalive};
use tokio::{
    net::{TcpStream, lookup_host},
    time::timeout,
};

/// An address that has not answered after this long is joined by the next, as RFC 8305 advises.
const HEAD_START: Duration = Duration::from_millis(250);
const KEEPALIVE: Duration = Duration::from_secs(30);

/// Connects to `host`, as a URL writes it. The caller limits how long that may take.
pub async fn dial(host: &str, port: u16) -> io::Result<TcpStream> {
    let stream = race(resolve(host, port).await?, TcpStream::connect).await?;
    stream.set_nodelay(true)?;
    SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
    Ok(stream)
}

async fn resolve(host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
    // RFC 6761 gives these names to the machine itself, but few resolvers know that.
    if host.ends_with(".localhost") {
        return Ok(vec![(Ipv4Addr::LOCALHOST, port).into()]);
    }
    match lookup_host((host.trim_matches(['[', ']']), port)).await {
        Ok(addresses) => Ok(addresses.collect()),
        Err(error) => Err(io::Error::other(format!("cannot resolve {host}: {error}"))),
    }
}

/// Tries the addresses in order. No try is given up for the next, so a distant host has the whole
/// of the caller's time, however many addresses it has.
async fn race<T, F: Future<Output = io::Result<T>>>(
    addresses: Vec<SocketAddr>,
    connect: impl Fn(SocketAddr) -> F,
) -> io::Result<T> {
    let mut untried = addresses.into_iter();
    let mut tries = FuturesUnordered::new();
    let mut last_error = io::Error::other("the host has no address");
    loop {
        tries.extend(untried.next().map(&connect));
        match timeout(HEAD_START, tries.next()).await {
            Ok(Some(Ok(stream))) => return Ok(stream),
            Ok(Some(Err(error))) => last_error = error,
            Ok(None) => return Err(last_error),
            Err(_) => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::{Instant, sleep};

    use super::*;

    /// Races eight addresses, which are told apart by their ports, on a paused clock. `answer`
    /// gives the milliseconds that each takes, and whether it accepts.
    async fn winner(answer: fn(u16) -> (u64, bool)) -> (Option<u16>, u128) {
        let addresses = (0..8).map(|port| (Ipv4Addr::LOCALHOST, port).into());
        let connect = |address: SocketAddr| async move {
            let (millis, accepts) = answer(address.port());
            sleep(Duration::from_millis(millis)).await;
            if accepts {
                Ok(address.port())
            } else {
                Err(io::ErrorKind::ConnectionRefused.into())
            }
        };
        let started = Instant::now();
        let outcome = race(addresses.collect(), connect).await;
        (outcome.ok(), started.elapsed().as_millis())
    }

    #[tokio::test(start_paused = true)]
    async fn slow_addresses_keep_their_time_and_dead_ones_hold_nobody_up() {
        assert_eq!(winner(|_| (2900, true)).await, (Some(0), 2900));
        let only_the_last = |port| (if port == 7 { 10 } else { 600_000 }, true);
        assert_eq!(winner(only_the_last).await, (Some(7), 1760));
        assert_eq!(winner(|_| (10, false)).await, (None, 80));
    }
}
