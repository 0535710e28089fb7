//! Google Cloud Storage, by its XML API with its own headers and OAuth tokens.
//!
//! A version is a generation. That API is the one whose reads bring an object's metadata, and it
//! takes `x-goog-if-generation-match` where the S3 endpoint would ignore a condition.

use std::sync::Arc;

use anyhow::Context;
use async_trait::async_trait;
use datacache_common::xml::{children, text_of};
use datacache_crds::{Credential, Gcs};
use futures::{StreamExt, stream};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, header};
use hyper::body::Incoming;
use object_store::gcp::{GcpCredentialProvider, GoogleCloudStorageBuilder};
use roxmltree::Node;

use super::{
    net::Access,
    rest::{self, Call, Rest},
    store::*,
};
use crate::{
    headers,
    s3::{escape, target::encode_path},
};

/// One compose takes this many objects at most.
const MAX_COMPONENTS: usize = 32;
const COMPOSES_AT_ONCE: usize = 8;
const OWN_METADATA: &str = "x-goog-meta-";

/// One bucket.
pub struct GcsStore {
    rest: Rest,
    bucket: String,
    identity: String,
    tokens: Option<GcpCredentialProvider>,
}

fn generation_in(etag: &str) -> StoreResult<u64> {
    let generation = version_in(etag).and_then(|version| version.parse().ok());
    // As a condition, generation 0 would mean that there is no object.
    generation
        .filter(|&it| it > 0)
        .ok_or_else(StoreError::precondition_failed)
}

fn etag_in(response: &Response<Incoming>) -> Option<String> {
    let generation: u64 = headers::text(response.headers(), "x-goog-generation")?
        .parse()
        .ok()?;
    Some(etag_of(generation))
}

fn open(response: Response<Incoming>) -> StoreResult<Opened> {
    let text = |name| headers::text(response.headers(), name);
    if text("x-goog-stored-content-encoding") == Some("gzip")
        && text("content-encoding") != Some("gzip")
    {
        let reason = "Google Cloud Storage sends this object only decompressed, without ranges.";
        return Err(StoreError::unsupported(reason));
    }
    let etag = etag_in(&response);
    rest::open(response, etag, |name| {
        Some(format!("{METADATA}{}", name.strip_prefix(OWN_METADATA)?))
    })
}

fn with_condition(call: Call, condition: &Condition) -> StoreResult<Call> {
    let generation = match condition {
        Condition::None => return Ok(call),
        Condition::Absent => 0,
        Condition::HasEtag(etag) => generation_in(etag)?,
    };
    Ok(call.header("x-goog-if-generation-match", generation))
}

fn entry_of(node: Node<'_, '_>) -> Option<Entry> {
    let modified: jiff::Timestamp = text_of(node, "LastModified")?.parse().ok()?;
    let stored = Stored {
        etag: etag_of(text_of(node, "Generation")?.parse::<u64>().ok()?),
        size: text_of(node, "Size")?.parse().ok()?,
        modified: modified.into(),
        attributes: HeaderMap::new(),
    };
    Some(Entry {
        name: text_of(node, "Key")?.into(),
        object: Some(stored),
    })
}

impl GcsStore {
    pub fn new(spec: &Gcs, bucket: &str, access: &Access) -> anyhow::Result<Self> {
        let endpoint = spec
            .endpoint
            .as_deref()
            .unwrap_or("https://storage.googleapis.com");
        let url = format!("{}/{bucket}", endpoint.trim_end_matches('/'));
        let mut tokens = None;
        if !spec.anonymous {
            let builder = match &access.secrets.credential {
                Some(Ok(Credential::Google(key))) => {
                    GoogleCloudStorageBuilder::new().with_service_account_key(key)
                }
                _ => GoogleCloudStorageBuilder::from_env(),
            };
            let (options, retries) = rest::token_options(access)?;
            let builder = builder.with_client_options(options).with_retry(retries);
            let library = builder.with_bucket_name(bucket).build();
            let library = library.context(format!("{}: the key is not usable", access.field))?;
            tokens = Some(library.credentials().clone());
        }
        Ok(Self {
            identity: format!("gcs {url}"),
            rest: Rest::new(url, access)?,
            bucket: bucket.into(),
            tokens,
        })
    }

    async fn send(&self, mut call: Call) -> StoreResult<Response<Incoming>> {
        if let Some(tokens) = &self.tokens {
            let token = self.rest.credential(&**tokens).await?;
            let value = HeaderValue::try_from(format!("Bearer {}", token.bearer));
            let mut value = value.map_err(|_| rest::malformed())?;
            value.set_sensitive(true);
            call.head.headers_mut().insert(header::AUTHORIZATION, value);
        }
        self.rest.send(call).await
    }

    /// An object that was stored as gzip comes as it is only to a client that accepts that.
    fn reading(&self, method: Method, key: &str, generation: &str) -> StoreResult<Call> {
        // Google keeps public objects in its edge caches for an hour, by their URLs.
        let unique = self.tokens.is_none().then(|| fastrand::u64(..).to_string());
        let query = [
            ("generation", generation),
            ("datacache", &unique.unwrap_or_default()),
        ];
        let call = self.rest.call(method, key, &query)?;
        Ok(call
            .header("accept-encoding", "gzip")
            .header("cache-control", "no-cache"))
    }

    async fn get(&self, mut call: Call, read: Read<'_>) -> StoreResult<Opened> {
        call.pace = read.pace;
        call.head
            .headers_mut()
            .insert(header::RANGE, read.range.to_header());
        open(self.send(call).await?)
    }

    /// Finishes and sends a request that makes an object, and returns its ETag.
    async fn write(&self, call: Call, to: &Destination, content: Content) -> StoreResult<String> {
        let mut call = with_condition(call, &to.condition)?.content(content);
        for (name, value) in &to.attributes {
            let own = name.as_str().replacen(METADATA, OWN_METADATA, 1);
            let own = HeaderName::try_from(own).expect("its parts were valid");
            call.head.headers_mut().insert(own, value.clone());
        }
        etag_in(&self.send(call).await?).ok_or_else(rest::malformed)
    }

    async fn copy(&self, to: &Destination, source: &Source) -> StoreResult<String> {
        let from = format!("{}/{}", self.bucket, encode_path(&source.key));
        let call = self
            .rest
            .call(Method::PUT, &to.key, &[])?
            .header("x-goog-copy-source", from)
            .header(
                "x-goog-copy-source-if-generation-match",
                generation_in(&source.etag)?,
            )
            .header("x-goog-metadata-directive", "REPLACE");
        self.write(call, to, Content::whole("")).await
    }

    async fn compose(&self, to: &Destination, sources: &[Source]) -> StoreResult<String> {
        let mut xml = String::from("<ComposeRequest>");
        for source in sources {
            xml += &format!(
                "<Component><Name>{}</Name><IfGenerationMatch>{}</IfGenerationMatch></Component>",
                escape(&source.key),
                generation_in(&source.etag)?
            );
        }
        let url = self.rest.url_of(&to.key) + "?compose";
        let call = self.rest.call_url(Method::PUT, &url)?;
        self.write(call, to, Content::whole(xml + "</ComposeRequest>"))
            .await
    }

    /// Composes any number of objects, by way of others whose keys it adds to `interim`.
    async fn compose_all(
        &self,
        to: &Destination,
        mut sources: Vec<Source>,
        interim: &mut Vec<String>,
    ) -> StoreResult<String> {
        while sources.len() > MAX_COMPONENTS {
            let mut composes = Vec::new();
            for group in sources.chunks(MAX_COMPONENTS) {
                let key = format!("{STAGING}joined-{:032x}", fastrand::u128(..));
                interim.push(key.clone());
                composes.push(async move {
                    let etag = self
                        .compose(&Destination::plain(key.clone()), group)
                        .await?;
                    let size = group.iter().map(Source::length).sum();
                    Ok(Source {
                        key,
                        etag,
                        size,
                        range: 0..size,
                    })
                });
            }
            // All are waited for, so that none appears after the others have been deleted.
            let joined: Vec<_> = stream::iter(composes)
                .buffered(COMPOSES_AT_ONCE)
                .collect()
                .await;
            sources = joined.into_iter().collect::<StoreResult<_>>()?;
        }
        self.compose(to, &sources).await
    }
}

#[async_trait]
impl Store for GcsStore {
    fn name(&self) -> &'static str {
        "Google Cloud Storage"
    }

    fn identity(&self) -> &str {
        &self.identity
    }

    fn key_fault(&self, key: &str) -> Option<&'static str> {
        let is_odd = has_dot_segment(key) || key.contains(|it: char| it.is_ascii_control());
        is_odd.then_some("a key with a control character, or with . or .. between slashes")
    }

    async fn stat(&self, key: &str) -> StoreResult<Stored> {
        let call = self.reading(Method::HEAD, key, "")?;
        Ok(open(self.send(call).await?)?.stored)
    }

    async fn read(&self, read: Read<'_>) -> StoreResult<Opened> {
        let condition = read
            .etag
            .map_or(Condition::None, |it| Condition::HasEtag(it.into()));
        let call = self.reading(Method::GET, read.key, "")?;
        self.get(with_condition(call, &condition)?, read).await
    }

    async fn read_replaced(&self, read: Read<'_>) -> StoreResult<Opened> {
        let generation = generation_in(read.etag.unwrap_or_default())?.to_string();
        self.get(self.reading(Method::GET, read.key, &generation)?, read)
            .await
    }

    async fn list(&self, request: ListRequest<'_>) -> StoreResult<(Vec<Entry>, Next)> {
        let start = match request.cursor {
            "" => ("start-after", request.after),
            cursor => ("continuation-token", cursor),
        };
        let query = [
            ("list-type", "2"),
            ("prefix", request.prefix),
            ("delimiter", request.delimiter),
            ("max-keys", &request.limit.to_string()),
            start,
        ];
        let response = self.send(self.rest.call(Method::GET, "", &query)?).await?;
        rest::parse(response, "ListBucketResult", |document| {
            let root = document.root_element();
            let prefixes = children(root, "CommonPrefixes").map(|node| {
                let name = text_of(node, "Prefix")?.into();
                Some(Entry { name, object: None })
            });
            let entries = children(root, "Contents").map(entry_of).chain(prefixes);
            let next = match text_of(root, "IsTruncated") {
                Some("true") => Next::Cursor(text_of(root, "NextContinuationToken")?.into()),
                _ => Next::End,
            };
            Some((entries.collect::<Option<_>>()?, next))
        })
        .await
    }

    async fn put(&self, to: &Destination, content: Content) -> StoreResult<String> {
        self.write(self.rest.call(Method::PUT, &to.key, &[])?, to, content)
            .await
    }

    async fn join(self: Arc<Self>, to: &Destination, sources: Vec<Source>) -> StoreResult<String> {
        if sources.iter().any(|source| source.length() != source.size) {
            return self
                .put(to, Content::of_sources(self.clone(), sources))
                .await;
        }
        if let [only] = &sources[..] {
            return self.copy(to, only).await;
        }
        let mut interim = Vec::new();
        let outcome = self.compose_all(to, sources, &mut interim).await;
        let delete = async |key: String| {
            if let Err(error) = self.delete(&key, &Condition::None).await {
                tracing::warn!(key, %error, "an object of a completion may be left");
            }
        };
        stream::iter(interim)
            .for_each_concurrent(COMPOSES_AT_ONCE, delete)
            .await;
        outcome
    }

    async fn delete(&self, key: &str, condition: &Condition) -> StoreResult<()> {
        let call = self
            .rest
            .call(Method::DELETE, key, &[])?
            .content(Content::whole(""));
        self.send(with_condition(call, condition)?).await?;
        Ok(())
    }

    async fn probe(&self) -> StoreResult<()> {
        if let Some(tokens) = &self.tokens {
            self.rest.credential(&**tokens).await?;
        }
        self.rest.probe().await
    }
}
