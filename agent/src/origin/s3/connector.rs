//! Opens connections to the origin, and decides whom they trust.

use std::time::Duration;

use anyhow::{Context, ensure};
use datacache_common::pinned_tls::crypto;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::connect::HttpConnector;
use rustls::{
    ClientConfig, RootCertStore,
    pki_types::{CertificateDer, pem::PemObject},
};

use super::S3Config;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

/// Connects with or without TLS, as the URL says.
pub type Connector = HttpsConnector<HttpConnector>;

pub fn new(config: &S3Config) -> anyhow::Result<Connector> {
    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
    tcp.set_keepalive(Some(Duration::from_secs(30)));
    let tls = ClientConfig::builder_with_provider(crypto())
        .with_safe_default_protocol_versions()?
        .with_root_certificates(trusted_roots(config)?)
        .with_no_client_auth();
    Ok(HttpsConnectorBuilder::new()
        .with_tls_config(tls)
        .https_or_http()
        .enable_http1()
        .wrap_connector(tcp))
}

fn trusted_roots(config: &S3Config) -> anyhow::Result<RootCertStore> {
    let is_plain = config
        .spec
        .endpoint
        .as_ref()
        .is_some_and(|endpoint| endpoint.starts_with("http://"));
    let mut roots = RootCertStore::empty();
    match &config.authorities {
        Some(Ok(pem)) => {
            for certificate in CertificateDer::pem_slice_iter(pem) {
                let certificate =
                    certificate.context("spec.origin.caSecret: ca.crt is not valid PEM")?;
                roots
                    .add(certificate)
                    .context("spec.origin.caSecret: ca.crt holds a bad certificate")?;
            }
            ensure!(
                !roots.is_empty(),
                "spec.origin.caSecret: ca.crt holds no certificate"
            );
        }
        // The Secret is missing, so nobody is trusted.
        Some(Err(_)) => {}
        None if is_plain => {}
        None => {
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        }
    }
    Ok(roots)
}
