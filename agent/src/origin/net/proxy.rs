//! The way to the origin below TLS: straight there, or through a forward proxy.
//!
//! Invariant: the proxy's login goes only to the proxy, and is in no error.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll},
};

use anyhow::Context as _;
use base64::{Engine, prelude::BASE64_STANDARD};
use futures::future::BoxFuture;
use http::{HeaderValue, Uri, uri::Scheme};
use hyper_util::{
    client::legacy::connect::{Connected, Connection, proxy::Tunnel},
    rt::TokioIo,
};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
};
use tower_service::Service;

use super::{Access, dial::dial};
use crate::causes::with_causes;

/// A forward proxy.
#[derive(Clone)]
pub struct Proxy {
    url: Uri,
    /// Where its origin's settings stand in the spec.
    pub field: String,
    /// The value of `Proxy-Authorization`.
    pub authorization: Option<HeaderValue>,
}

impl Proxy {
    pub fn of(access: &Access) -> anyhow::Result<Option<Self>> {
        let Some(url) = &access.proxy else {
            return Ok(None);
        };
        let mut authorization = None;
        if let Some(Ok(login)) = &access.secrets.proxy_login {
            let encoded = BASE64_STANDARD.encode(format!("{}:{}", login.username, login.password));
            let mut value = HeaderValue::try_from(format!("Basic {encoded}"))?;
            value.set_sensitive(true);
            authorization = Some(value);
        }
        Ok(Some(Self {
            url: url.parse().context(format!("{}.proxy", access.field))?,
            field: access.field.clone(),
            authorization,
        }))
    }

    /// HTTPS gets a tunnel. For plain HTTP the proxy reads the requests itself.
    async fn connect(self, origin: Uri) -> Result<TokioIo<Link>, String> {
        if origin.scheme() != Some(&Scheme::HTTPS) {
            let link = Link::open(self.url, true).await;
            return link.map_err(|error| error.to_string());
        }
        let mut tunnel = Tunnel::new(self.url, Way(None));
        if let Some(authorization) = self.authorization {
            tunnel = tunnel.with_auth(authorization);
        }
        tunnel
            .call(origin)
            .await
            .map_err(|error| with_causes(&error))
    }
}

/// Opens connections, through the proxy if there is one.
#[derive(Clone)]
pub struct Way(pub Option<Proxy>);

impl Service<Uri> for Way {
    type Response = TokioIo<Link>;
    type Error = io::Error;
    type Future = BoxFuture<'static, io::Result<Self::Response>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, url: Uri) -> Self::Future {
        let Some(proxy) = self.0.clone() else {
            return Box::pin(Link::open(url, false));
        };
        Box::pin(async {
            let field = proxy.field.clone();
            proxy.connect(url).await.map_err(|cause| {
                io::Error::other(format!(
                    "cannot get through the proxy; check {field}.proxy and proxySecret: {cause}"
                ))
            })
        })
    }
}

/// A TCP connection that can tell hyper to write whole URLs, as a proxy needs them.
pub struct Link {
    stream: TcpStream,
    ends_at_proxy: bool,
}

impl Link {
    async fn open(url: Uri, ends_at_proxy: bool) -> io::Result<TokioIo<Self>> {
        let is_secure = url.scheme() == Some(&Scheme::HTTPS);
        let port = url.port_u16().unwrap_or(if is_secure { 443 } else { 80 });
        let stream = dial(url.host().unwrap_or_default(), port).await?;
        Ok(TokioIo::new(Self {
            stream,
            ends_at_proxy,
        }))
    }

    fn stream(self: Pin<&mut Self>) -> Pin<&mut TcpStream> {
        Pin::new(&mut self.get_mut().stream)
    }
}

impl Connection for Link {
    fn connected(&self) -> Connected {
        Connected::new().proxy(self.ends_at_proxy)
    }
}

impl AsyncRead for Link {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.stream().poll_read(context, buffer)
    }
}

impl AsyncWrite for Link {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.stream().poll_write(context, bytes)
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.stream().poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream().poll_flush(context)
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream().poll_shutdown(context)
    }
}
