//! The certificate that both ports serve.

use std::sync::Arc;

use anyhow::{Context, anyhow};
use datacache_crds::Manifest;
use rustls::{
    ServerConfig,
    crypto::CryptoProvider,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};
use tokio_rustls::TlsAcceptor;

#[expect(deprecated, reason = "ring lacks post-quantum key exchange, but aws-lc adds minutes to every first build")]
pub fn crypto() -> Arc<CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

pub fn acceptor(manifest: &Manifest) -> anyhow::Result<Option<TlsAcceptor>> {
    let Some((chain, key)) = manifest.tls_certificate().zip(manifest.tls_key()) else { return Ok(None) };
    let chain = CertificateDer::pem_slice_iter(chain?).collect::<Result<_, _>>().context("tls.crt is not valid PEM")?;
    // The parser's own error may quote a line of the key.
    let key = PrivateKeyDer::from_pem_slice(key?).map_err(|_| anyhow!("tls.key holds no unencrypted private key"))?;
    let builder =
        ServerConfig::builder_with_provider(crypto()).with_safe_default_protocol_versions()?.with_no_client_auth();
    let mut config = builder.with_single_cert(chain, key).context("tls.crt and tls.key do not make a pair")?;
    config.alpn_protocols = vec![b"http/1.1".into()];
    Ok(Some(Arc::new(config).into()))
}
