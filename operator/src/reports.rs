//! Fetches an agent's report from its admin port.

use std::{net::IpAddr, sync::Arc, time::Duration};

use anyhow::{Context, anyhow, ensure};
use bytes::Bytes;
use datacache_crds::{ADMIN_PORT, Manifest, Report};
use http::{Request, header};
use http_body_util::{BodyExt, Empty, Limited};
use hyper_util::rt::TokioIo;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, SignatureScheme,
    client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature},
    pki_types::{CertificateDer, ServerName, UnixTime, pem::PemObject},
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
};
use tokio_rustls::TlsConnector;

/// Above the time that an agent takes to probe an origin that does not answer.
const LIMIT: Duration = Duration::from_secs(5);
const MAX_REPORT_BYTES: usize = 1 << 20;

/// What it takes to talk to one cache's agents. A pod is reached by its address, which no certificate names, so over
/// TLS the agent has to present the very certificate that it was given.
pub struct AdminClient {
    token: String,
    tls: Option<TlsConnector>,
}

impl AdminClient {
    pub fn new(manifest: &Manifest, token: &str) -> anyhow::Result<Self> {
        let tls = manifest.tls_certificate().map(|pem| {
            #[expect(deprecated, reason = "the agents use ring too, so post-quantum key exchange would gain nothing")]
            let crypto = rustls::crypto::ring::default_provider();
            let certificate =
                CertificateDer::from_pem_slice(pem?).context("spec.tls.secret: tls.crt holds no certificate")?;
            let pinned = Arc::new(Pinned { certificate, algorithms: crypto.signature_verification_algorithms });
            let builder = ClientConfig::builder_with_provider(crypto.into()).with_safe_default_protocol_versions()?;
            anyhow::Ok(
                Arc::new(builder.dangerous().with_custom_certificate_verifier(pinned).with_no_client_auth()).into(),
            )
        });
        Ok(Self { token: token.to_owned(), tls: tls.transpose()? })
    }

    pub async fn report(&self, pod: IpAddr) -> anyhow::Result<Report> {
        let fetch = async {
            let socket = TcpStream::connect((pod, ADMIN_PORT)).await?;
            match &self.tls {
                Some(tls) => self.ask(tls.connect(pod.into(), socket).await?).await,
                None => self.ask(socket).await,
            }
        };
        tokio::time::timeout(LIMIT, fetch).await.context("no answer in time; does a NetworkPolicy block port 9001?")?
    }

    async fn ask(&self, stream: impl AsyncRead + AsyncWrite + Unpin) -> anyhow::Result<Report> {
        let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
        let exchange = async move {
            let request = Request::get("/api/report").header(header::HOST, "agent");
            let request = request.header(header::AUTHORIZATION, format!("Bearer {}", self.token));
            let answer = sender.send_request(request.body(Empty::<Bytes>::new())?).await?;
            ensure!(
                answer.status().is_success(),
                "it answered {}; if its token was replaced, restart the pod",
                answer.status()
            );
            let body =
                Limited::new(answer.into_body(), MAX_REPORT_BYTES).collect().await.map_err(|error| anyhow!(error))?;
            Ok(serde_json::from_slice(&body.to_bytes())?)
        };
        tokio::join!(exchange, connection).0
    }
}

#[derive(Debug)]
struct Pinned {
    certificate: CertificateDer<'static>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Pinned {
    fn verify_server_cert(
        &self,
        presented: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        (*presented == self.certificate)
            .then(ServerCertVerified::assertion)
            .ok_or(CertificateError::UnknownIssuer.into())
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
