//! The certificate that both ports serve.

use std::sync::Arc;

pub use datacache_crds::pinned_tls::crypto;
use datacache_crds::{Manifest, pinned_tls};
use tokio_rustls::TlsAcceptor;

pub fn acceptor(manifest: &Manifest) -> anyhow::Result<Option<TlsAcceptor>> {
    let Some((chain, key)) = manifest.tls_certificate().zip(manifest.tls_key()) else {
        return Ok(None);
    };
    Ok(Some(
        Arc::new(pinned_tls::server_config(chain?, key?)?).into(),
    ))
}
