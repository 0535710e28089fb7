//! Has the AWS SDK write the requests, and read the answers, whose XML the agent needs for itself.
//!
//! The SDK sends nothing. Its requests go to a [`Carrier`], so they have the same connections,
//! signing, retries and counters as every other.

use std::{fmt, sync::Weak, time::SystemTime};

use async_trait::async_trait;
use aws_credential_types::Credentials;
use aws_sdk_s3::{
    Client, Config,
    config::{
        BehaviorVersion, Region, StalledStreamProtectionConfig,
        endpoint::{Endpoint, EndpointFuture, Params, ResolveEndpoint},
        retry::RetryConfig,
        timeout::TimeoutConfig,
    },
    error::{ConnectorError, SdkError},
    types::{EncodingType, Object},
};
use aws_smithy_runtime_api::client::{
    http::{HttpConnector, HttpConnectorFuture, SharedHttpConnector, http_client_fn},
    orchestrator::{HttpRequest, HttpResponse},
};
use bytes::Bytes;
use datacache_common::xml;
use datacache_tables::{File, Page, Resume};
use http::{StatusCode, Uri};

use crate::{
    origin::OriginError,
    s3::{Target, target::decode_query},
};

const MAX_XML_NODES: u32 = 200_000;

/// Sends the SDK's requests, which are all plain GETs.
#[async_trait]
pub trait Carrier: Send + Sync {
    /// Returns the whole body of a successful answer.
    async fn get_document(&self, target: &Target) -> Result<Bytes, OriginError>;
}

/// The SDK's typed operations.
pub struct Sdk(Client);

impl Sdk {
    pub fn new(carrier: Weak<dyn Carrier>) -> Self {
        let bridge = SharedHttpConnector::new(Bridge(carrier));
        let config = Config::builder()
            .behavior_version(BehaviorVersion::latest())
            .region(Region::from_static("unused"))
            .endpoint_resolver(PathStyle)
            .allow_no_auth()
            .retry_config(RetryConfig::disabled())
            .timeout_config(TimeoutConfig::disabled())
            .stalled_stream_protection(StalledStreamProtectionConfig::disabled())
            .http_client(http_client_fn(move |_, _| bridge.clone()))
            .build();
        Self(Client::from_conf(config))
    }

    pub async fn list(
        &self,
        bucket: &str,
        prefix: &str,
        from: Resume<'_>,
    ) -> Result<Page, OriginError> {
        let given = |text: &str| (!text.is_empty()).then(|| text.to_owned());
        let request = self
            .0
            .list_objects_v2()
            .bucket(bucket)
            .encoding_type(EncodingType::Url)
            .set_prefix(given(prefix));
        let request = match from {
            Resume::After(key) => request.set_start_after(given(key)),
            Resume::Token(token) => request.set_continuation_token(given(token)),
        };
        let listing = request
            .send()
            .await
            .map_err(|error| failure(error, "a listing"))?;

        let is_encoded = listing.encoding_type == Some(EncodingType::Url);
        let mut files = Vec::new();
        for object in listing.contents.unwrap_or_default() {
            files.push(file(bucket, object, is_encoded).ok_or_else(|| is_not("a listing"))?);
        }
        let is_truncated = listing.is_truncated == Some(true);
        Page::new(files, is_truncated, listing.next_continuation_token)
            .map_err(|error| OriginError::Misconfigured(error.to_string()))
    }

    /// Returns the keys of a new session with a directory bucket.
    pub async fn create_session(&self, bucket: &str) -> Result<Credentials, OriginError> {
        let answer = self.0.create_session().bucket(bucket).send().await;
        let keys = answer
            .map_err(|error| failure(error, "a session"))?
            .credentials
            .ok_or_else(|| is_not("a session"))?;
        Ok(Credentials::new(
            keys.access_key_id,
            keys.secret_access_key,
            Some(keys.session_token),
            SystemTime::try_from(keys.expiration).ok(),
            "CreateSession",
        ))
    }
}

fn file(bucket: &str, object: Object, is_encoded: bool) -> Option<File> {
    let mut key = object.key?;
    if is_encoded {
        key = decode_query(&key).ok()?;
    }
    let size = object.size?.try_into().ok()?;
    Some(File::listed(
        bucket,
        key,
        size,
        &object.e_tag.unwrap_or_default(),
    ))
}

fn is_not(what: &str) -> OriginError {
    OriginError::Misconfigured(format!("the origin's answer is not {what}"))
}

/// Returns the carrier's own error. Any other is of the SDK's parser, and may quote a session.
fn failure<E>(error: SdkError<E>, expected: &str) -> OriginError {
    let carried = match &error {
        SdkError::DispatchFailure(failure) => failure.as_connector_error(),
        _ => None,
    };
    carried
        .and_then(|error| std::error::Error::source(error)?.downcast_ref().cloned())
        .unwrap_or_else(|| is_not(expected))
}

/// Puts the bucket in the path, where the bridge finds it. The host is never used.
#[derive(Debug)]
struct PathStyle;

impl ResolveEndpoint for PathStyle {
    fn resolve_endpoint<'a>(&'a self, parameters: &'a Params) -> EndpointFuture<'a> {
        let url = format!(
            "http://origin.invalid/{}",
            parameters.bucket().unwrap_or_default()
        );
        EndpointFuture::ready(Ok(Endpoint::builder().url(url).build()))
    }
}

/// The carrier owns the SDK, so this is a weak reference.
struct Bridge(Weak<dyn Carrier>);

impl fmt::Debug for Bridge {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Bridge")
    }
}

impl HttpConnector for Bridge {
    fn call(&self, request: HttpRequest) -> HttpConnectorFuture {
        let carrier = self.0.upgrade().expect("its owner is calling");
        HttpConnectorFuture::new(async move {
            match carry(&*carrier, request.uri()).await {
                Ok(xml) => Ok(HttpResponse::new(StatusCode::OK.into(), xml.into())),
                Err(error) => Err(ConnectorError::other(error.into(), None)),
            }
        })
    }
}

async fn carry(carrier: &dyn Carrier, url: &str) -> Result<Bytes, OriginError> {
    let url = url.parse::<Uri>().unwrap_or_default();
    let target = Target::parse(url.path(), url.query())
        .map_err(|error| OriginError::Misconfigured(error.message.into()))?;
    let xml = carrier.get_document(&target).await?;
    // The SDK takes XML that is cut short, or none at all, for a listing with fewer objects.
    if xml::parse(&xml, MAX_XML_NODES).is_none() {
        return Err(is_not("XML"));
    }
    Ok(xml)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    struct Answers(Result<&'static str, OriginError>);

    #[async_trait]
    impl Carrier for Answers {
        async fn get_document(&self, target: &Target) -> Result<Bytes, OriginError> {
            assert_eq!(target.bucket(), "lake");
            assert_eq!(target.parameter("prefix"), Some("a+b c/"));
            self.0.clone().map(Bytes::from)
        }
    }

    async fn list(answer: Result<&'static str, OriginError>) -> Result<Page, String> {
        let carrier: Arc<dyn Carrier> = Arc::new(Answers(answer));
        let sdk = Sdk::new(Arc::downgrade(&carrier));
        let page = sdk.list("lake", "a+b c/", Resume::After("")).await;
        page.map_err(|error| error.to_string())
    }

    #[tokio::test]
    async fn a_listing_is_decoded_and_anything_else_is_an_error() {
        let xml = "<ListBucketResult><EncodingType>url</EncodingType><Contents>\
            <Key>a%2Bb+c/k</Key><Size>3</Size><ETag>e</ETag></Contents></ListBucketResult>";
        let expected = File::listed("lake", "a+b c/k".into(), 3, "e");
        assert_eq!(list(Ok(xml)).await.unwrap().files, [expected]);
        for xml in [
            "",
            "<html/>",
            "<ListBucketResult><Contents><Key>k</Key></Contents></ListBucketResult>",
            "<ListBucketResult><IsTruncated>true</IsTruncated></ListBucketResult>",
            "<ListBucketResult><Contents><Key>k</Key><Size>1</Size></Contents>",
        ] {
            assert!(list(Ok(xml)).await.is_err(), "{xml}");
        }
        let error = list(Err(OriginError::Throttled)).await.unwrap_err();
        assert_eq!(error, OriginError::Throttled.to_string());
    }
}
