//! The certificate that both ports serve.

use std::sync::Arc;

use datacache_common::pinned_tls;
pub use datacache_common::pinned_tls::crypto;
use datacache_crds::Manifest;
use tokio_rustls::TlsAcceptor;

pub fn acceptor(manifest: &Manifest) -> anyhow::Result<Option<TlsAcceptor>> {
    let Some((chain, key)) = manifest.tls_certificate().zip(manifest.tls_key()) else {
        return Ok(None);
    };
    Ok(Some(
        Arc::new(pinned_tls::server_config(chain?, key?)?).into(),
    ))
}
