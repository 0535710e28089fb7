//! Both ends of TLS to an agent's pod. A pod is reached by its address, which no certificate names,
//! so the agent has to present the very certificate that it was given.

use std::sync::Arc;

use anyhow::{Context, anyhow};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, ServerConfig,
    SignatureScheme,
    client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    crypto::{
        CryptoProvider, WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature,
    },
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
};

/// Returns the cryptography that every TLS connection uses.
#[expect(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but aws-lc adds minutes to every first build"
)]
pub fn crypto() -> Arc<CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

/// Returns a server's configuration, from its certificate chain and private key in PEM.
pub fn server_config(chain: &[u8], key: &[u8]) -> anyhow::Result<ServerConfig> {
    let chain = CertificateDer::pem_slice_iter(chain)
        .collect::<Result<_, _>>()
        .context("tls.crt is not valid PEM")?;
    // The parser's own error may quote a line of the key.
    let key = PrivateKeyDer::from_pem_slice(key)
        .map_err(|_| anyhow!("tls.key holds no unencrypted private key"))?;
    let builder = ServerConfig::builder_with_provider(crypto())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth();
    let mut config = builder
        .with_single_cert(chain, key)
        .context("tls.crt and tls.key do not make a pair")?;
    config.alpn_protocols = vec![b"http/1.1".into()];
    Ok(config)
}

/// Returns a configuration that accepts no certificate. It is for a client that speaks only plain
/// HTTP, but whose library insists on one.
pub fn trusting_nobody() -> Result<ClientConfig, rustls::Error> {
    let builder =
        ClientConfig::builder_with_provider(crypto()).with_safe_default_protocol_versions()?;
    Ok(builder
        .with_root_certificates(RootCertStore::empty())
        .with_no_client_auth())
}

/// Returns a configuration that trusts the first certificate of `pem`, and nothing else.
pub fn client_config(pem: &[u8]) -> Result<ClientConfig, rustls::Error> {
    let crypto = crypto();
    let certificate = CertificateDer::from_pem_slice(pem)
        .map_err(|_| rustls::Error::General("tls.crt holds no certificate".into()))?;
    let pinned = Arc::new(PinnedCertificate {
        certificate,
        algorithms: crypto.signature_verification_algorithms,
    });
    let builder =
        ClientConfig::builder_with_provider(crypto).with_safe_default_protocol_versions()?;
    Ok(builder
        .dangerous()
        .with_custom_certificate_verifier(pinned)
        .with_no_client_auth())
}

/// Accepts one certificate, whatever its names and dates are.
#[derive(Debug)]
struct PinnedCertificate {
    certificate: CertificateDer<'static>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for PinnedCertificate {
    fn verify_server_cert(
        &self,
        presented: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if *presented == self.certificate {
            Ok(ServerCertVerified::assertion())
        } else {
            Err(CertificateError::UnknownIssuer.into())
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
