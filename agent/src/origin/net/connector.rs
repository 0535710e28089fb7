//! Opens connections to the origin, and decides whom they trust.

use std::{
    task::{self, Poll},
    time::Duration,
};

use anyhow::{Context, ensure};
use datacache_common::pinned_tls::crypto;
use futures::future::BoxFuture;
use http::Uri;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use rustls::{
    ClientConfig, RootCertStore,
    pki_types::{CertificateDer, pem::PemObject},
};
use tokio::time::timeout;
use tower_service::Service;

use super::{
    Access,
    proxy::{Proxy, Way},
};
use crate::body::BoxError;

/// This covers all of connecting: DNS, TCP, a proxy's tunnel and the TLS handshake.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

/// Connects with or without TLS, as the URL says.
#[derive(Clone)]
pub struct Connector(HttpsConnector<Way>);

impl Connector {
    pub fn new(access: &Access, proxy: Option<Proxy>) -> anyhow::Result<Self> {
        let tls = ClientConfig::builder_with_provider(crypto())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(trusted_roots(access)?)
            .with_no_client_auth();
        let connector = HttpsConnectorBuilder::new()
            .with_tls_config(tls)
            .https_or_http()
            .enable_http1()
            .wrap_connector(Way(proxy));
        Ok(Self(connector))
    }
}

impl Service<Uri> for Connector {
    type Response = <HttpsConnector<Way> as Service<Uri>>::Response;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<Self::Response, BoxError>>;

    fn poll_ready(&mut self, context: &mut task::Context<'_>) -> Poll<Result<(), BoxError>> {
        self.0.poll_ready(context)
    }

    fn call(&mut self, url: Uri) -> Self::Future {
        let connecting = self.0.call(url);
        Box::pin(async {
            timeout(CONNECT_TIMEOUT, connecting)
                .await
                .map_err(|_| format!("connecting took more than {} s", CONNECT_TIMEOUT.as_secs()))?
        })
    }
}

fn trusted_roots(access: &Access) -> anyhow::Result<RootCertStore> {
    let fault = |what| format!("{}.caSecret: ca.crt {what}", access.field);
    let mut roots = RootCertStore::empty();
    match &access.secrets.authorities {
        Some(Ok(pem)) => {
            for certificate in CertificateDer::pem_slice_iter(pem) {
                roots
                    .add(certificate.context(fault("is not valid PEM"))?)
                    .context(fault("holds a bad certificate"))?;
            }
            ensure!(!roots.is_empty(), fault("holds no certificate"));
        }
        // The Secret is missing, so nobody is trusted.
        Some(Err(_)) => {}
        None if access.is_plain => {}
        None => {
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        }
    }
    Ok(roots)
}
