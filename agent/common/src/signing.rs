//! Signs a request for S3 with Signature Version 4.

use std::time::SystemTime;

pub use aws_credential_types::Credentials;
pub use aws_sigv4::http_request::SignableBody;
use aws_sigv4::{
    http_request::{
        self, PayloadChecksumKind, PercentEncodingMode, SignableRequest, SigningSettings,
        UriPathNormalizationMode,
    },
    sign::v4,
};
use http::{HeaderName, Request};

/// Why a request cannot be signed. No variant shows a key or a header's value.
#[derive(Debug, thiserror::Error)]
pub enum SigningError {
    #[error("the header {0} is not UTF-8")]
    HeaderIsNotText(HeaderName),
    #[error(transparent)]
    Parameters(#[from] v4::signing_params::BuildError),
    #[error(transparent)]
    Request(#[from] http_request::SigningError),
}

/// Who signs, for which service, and when.
pub struct Signer<'a> {
    pub credentials: Credentials,
    pub region: &'a str,
    /// This is `s3`, or what AWS's endpoint rules name in its place.
    pub service: &'a str,
    pub time: SystemTime,
}

/// Signs a request for S3 itself, at the present time.
pub fn sign<B>(
    request: &mut Request<B>,
    credentials: Credentials,
    region: &str,
    body: SignableBody<'_>,
) -> Result<(), SigningError> {
    let signer = Signer {
        credentials,
        region,
        service: "s3",
        time: SystemTime::now(),
    };
    sign_as(request, signer, body)
}

/// Adds `Authorization` and the headers that go with it. The signature covers the headers that the
/// request has now, and its URL must be absolute.
pub fn sign_as<B>(
    request: &mut Request<B>,
    signer: Signer<'_>,
    body: SignableBody<'_>,
) -> Result<(), SigningError> {
    // S3 differs from AWS's other services: the path is a key, so it is signed exactly as it is.
    let mut settings = SigningSettings::default();
    settings.percent_encoding_mode = PercentEncodingMode::Single;
    settings.uri_path_normalization_mode = UriPathNormalizationMode::Disabled;
    settings.payload_checksum_kind = PayloadChecksumKind::XAmzSha256;

    let identity = signer.credentials.into();
    let parameters = v4::SigningParams::builder()
        .identity(&identity)
        .region(signer.region)
        .name(signer.service)
        .time(signer.time)
        .settings(settings)
        .build()?;

    let mut headers = Vec::with_capacity(request.headers().len());
    for (name, value) in request.headers() {
        let value = str::from_utf8(value.as_bytes())
            .map_err(|_| SigningError::HeaderIsNotText(name.clone()))?;
        headers.push((name.as_str(), value));
    }
    let method = request.method().as_str();
    let url = request.uri().to_string();
    let signable = SignableRequest::new(method, url, headers.into_iter(), body)?;
    let (instructions, _) = http_request::sign(signable, &parameters.into())?.into_parts();
    instructions.apply_to_request_http1x(request);
    Ok(())
}
