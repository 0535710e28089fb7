//! Azure Blob Storage, by its REST API. `object_store` gets the tokens.
//!
//! A version is a blob's ETag. The library's own operations are not used, since they have no keys
//! that end in a slash, and no condition on a multipart upload.

mod shared_key;
mod words;

use std::{net::IpAddr, sync::Arc, time::Duration};

use anyhow::Context;
use async_trait::async_trait;
use base64::{Engine, prelude::BASE64_STANDARD};
use datacache_crds::{Azure, Credential};
use futures::{StreamExt, TryStreamExt, stream};
use http::{Method, Response, Uri, header};
use hyper::body::Incoming;
use object_store::{
    azure::{
        AzureAuthorizer, AzureConfigKey, AzureCredential, MicrosoftAzure, MicrosoftAzureBuilder,
    },
    client::HttpRequestBody,
    path::Path,
    signer::Signer,
};

use super::{
    READ_ATTEMPTS, READ_BACKOFF,
    net::Access,
    rest::{self, Call, Rest},
    store::*,
};
use crate::{
    headers,
    s3::{ByteRange, Code},
};

/// A copy goes in blocks of up to this size. A blob may have 50,000.
const BLOCK_BYTES: u64 = 128 << 20;
const BLOCKS_AT_ONCE: usize = 8;
const SOURCE_URL_LIFE: Duration = Duration::from_secs(3600);

/// One container.
pub struct AzureStore {
    rest: Rest,
    account: String,
    account_key: Option<Vec<u8>>,
    identity: String,
    /// There is none for anonymous access.
    library: Option<MicrosoftAzure>,
}

/// An emulator's URL has the account in its path, and Azure's own SDKs know one by its host.
fn account_url(spec: &Azure) -> String {
    let account = &spec.account;
    let Some(endpoint) = spec
        .endpoint
        .as_deref()
        .map(|url| url.trim_end_matches('/'))
    else {
        return format!("https://{account}.blob.core.windows.net");
    };
    let url: Uri = endpoint.parse().unwrap_or_default();
    let host = url.host().unwrap_or_default().trim_matches(['[', ']']);
    if url.path() == "/" && (host == "localhost" || host.parse::<IpAddr>().is_ok()) {
        return format!("{endpoint}/{account}");
    }
    endpoint.into()
}

fn etag_in(response: &Response<Incoming>) -> Option<String> {
    words::client_etag(headers::text(response.headers(), "etag")?)
}

fn open(response: Response<Incoming>) -> StoreResult<Opened> {
    if headers::text(response.headers(), "x-ms-meta-hdi_isfolder") == Some("true") {
        return Err(StoreError::no_such_key());
    }
    let etag = etag_in(&response);
    rest::open(response, etag, words::metadata_name)
}

fn with_condition(call: Call, condition: &Condition) -> StoreResult<Call> {
    Ok(match words::condition(condition)? {
        Some((name, value)) => call.header(name, value),
        None => call,
    })
}

impl AzureStore {
    pub fn new(spec: &Azure, container: &str, access: &Access) -> anyhow::Result<Self> {
        let account_url = account_url(spec);
        let mut library = None;
        if !spec.anonymous {
            let builder = MicrosoftAzureBuilder::new();
            let builder = match &access.secrets.credential {
                Some(Ok(Credential::AzureKey(key))) => builder.with_access_key(key),
                Some(Ok(Credential::AzureSas(sas))) => {
                    builder.with_config(AzureConfigKey::SasKey, sas)
                }
                _ => MicrosoftAzureBuilder::from_env(),
            };
            let (options, retries) = rest::token_options(access)?;
            let built = builder
                .with_account(&spec.account)
                .with_container_name(container)
                .with_endpoint(account_url.clone())
                .with_client_options(options)
                .with_retry(retries)
                .build();
            // The library's error may quote the key.
            let fault = format!(
                "{}: the key is not base64, or the SAS is no query",
                access.field
            );
            library = Some(built.ok().context(fault)?);
        }
        let url = format!("{account_url}/{container}");
        Ok(Self {
            identity: format!("azure {url}"),
            rest: Rest::new(url, access)?,
            account: spec.account.clone(),
            account_key: match &access.secrets.credential {
                Some(Ok(Credential::AzureKey(key))) => BASE64_STANDARD.decode(key).ok(),
                _ => None,
            },
            library,
        })
    }

    async fn credential(&self) -> StoreResult<Arc<AzureCredential>> {
        match &self.library {
            Some(library) => self.rest.credential(&**library.credentials()).await,
            None => Ok(AzureCredential::SASToken(Vec::new()).into()),
        }
    }

    fn authorize(&self, credential: &AzureCredential, mut call: Call) -> Call {
        let mut request = call.head.map(|()| HttpRequestBody::empty());
        AzureAuthorizer::new(credential, &self.account).authorize(&mut request);
        call.head = request.map(drop);
        // The library's own signature is wrong for some names of metadata.
        if let Some(key) = &self.account_key {
            shared_key::sign(&mut call.head, &self.account, key);
        }
        call
    }

    async fn send(&self, call: Call) -> StoreResult<Response<Incoming>> {
        let credential = self.credential().await?;
        self.rest.send(self.authorize(&credential, call)).await
    }

    /// Finishes and sends a request that makes a blob, and returns its ETag.
    async fn write(&self, call: Call, to: &Destination, content: Content) -> StoreResult<String> {
        let call = call
            .headers(words::own_headers(&to.attributes)?)
            .content(content);
        let response = self.send(with_condition(call, &to.condition)?).await?;
        etag_in(&response).ok_or_else(rest::malformed)
    }

    fn putting_block(&self, key: &str, id: &str) -> StoreResult<Call> {
        self.rest
            .call(Method::PUT, key, &[("comp", "block"), ("blockid", id)])
    }

    /// Has Azure copy a block itself. It reads the source with credentials that the request holds.
    async fn copy_block(&self, key: &str, id: &str, source: &Source) -> StoreResult<()> {
        let mut call = self.putting_block(key, id)?;
        let mut url = self.rest.url_of(&source.key);
        let credential = self.credential().await?;
        match (&*credential, &self.library) {
            (AzureCredential::BearerToken(token), _) => {
                call = call.header("x-ms-copy-source-authorization", format!("Bearer {token}"));
            }
            (AzureCredential::AccessKey(_), Some(library)) => {
                let path = Path::from(source.key.as_str());
                let signed = library
                    .signed_url(Method::GET, &path, SOURCE_URL_LIFE)
                    .await;
                url.extend([
                    "?",
                    signed
                        .map_err(|_| rest::malformed())?
                        .query()
                        .unwrap_or_default(),
                ]);
            }
            _ => {
                let reading = self.authorize(&credential, self.rest.call_url(Method::GET, &url)?);
                url = reading.head.uri().to_string();
            }
        }
        let range = format!("bytes={}-{}", source.range.start, source.range.end - 1);
        let call = call
            .header("x-ms-copy-source", url)
            .header("x-ms-source-range", range)
            .header("x-ms-source-if-match", words::own_etag(&source.etag)?);
        self.send(call.content(Content::whole(""))).await?;
        Ok(())
    }

    /// Stages a block of the blob `key`, which changes nothing that readers see.
    async fn stage(self: Arc<Self>, key: &str, id: &str, source: Source) -> StoreResult<()> {
        for attempt in 1..READ_ATTEMPTS {
            match self.copy_block(key, id, &source).await {
                Err(error) if error.is_transient() => {}
                // A firewall may keep Azure from reading its own blob.
                Err(_) => break,
                Ok(()) => return Ok(()),
            }
            tokio::time::sleep(READ_BACKOFF.after(attempt)).await;
        }
        let content = Content::of_sources(self.clone(), vec![source]);
        self.send(self.putting_block(key, id)?.content(content))
            .await?;
        Ok(())
    }
}

#[async_trait]
impl Store for AzureStore {
    fn name(&self) -> &'static str {
        "Azure Blob Storage"
    }

    fn identity(&self) -> &str {
        &self.identity
    }

    fn key_fault(&self, key: &str) -> Option<&'static str> {
        let is_odd = key.split('/').any(|name| name.ends_with('.'))
            || key.contains(|it: char| it == '\\' || it.is_ascii_control())
            || format!("/{key}").contains("//");
        is_odd.then_some(
            "a key with a backslash, a control character, or a name that is empty or ends in a dot",
        )
    }

    async fn stat(&self, key: &str) -> StoreResult<Stored> {
        let call = self.rest.call(Method::HEAD, key, &[])?;
        Ok(open(self.send(call).await?)?.stored)
    }

    async fn read(&self, read: Read<'_>) -> StoreResult<Opened> {
        let mut range = read.range;
        let mut etag = read.etag.map(str::to_owned);
        // Azure has no range that counts from the end.
        if let ByteRange::Suffix { .. } = range {
            let stored = self.stat(read.key).await?;
            if stored.size == 0 {
                return Err(Code::InvalidRange.because("The object is empty.").into());
            }
            range = range.resolve(stored.size).into();
            etag.get_or_insert(stored.etag);
        }
        let mut call = self.rest.call(Method::GET, read.key, &[])?;
        call.pace = read.pace;
        call.head
            .headers_mut()
            .insert(header::RANGE, range.to_header());
        let condition = etag.map_or(Condition::None, Condition::HasEtag);
        open(self.send(with_condition(call, &condition)?).await?)
    }

    async fn list(&self, request: ListRequest<'_>) -> StoreResult<(Vec<Entry>, Next)> {
        // Azure starts at this name, and not after it. The caller drops what is too early.
        let start_from = match (request.cursor, request.after) {
            ("", after) if after >= request.prefix => after,
            _ => "",
        };
        let query = [
            ("restype", "container"),
            ("comp", "list"),
            ("include", "metadata"),
            ("prefix", request.prefix),
            ("delimiter", request.delimiter),
            ("maxresults", &request.limit.to_string()),
            ("marker", request.cursor),
            ("startFrom", start_from),
        ];
        let response = self.send(self.rest.call(Method::GET, "", &query)?).await?;
        rest::parse(response, "EnumerationResults", words::page).await
    }

    async fn put(&self, to: &Destination, content: Content) -> StoreResult<String> {
        let call = self.rest.call(Method::PUT, &to.key, &[])?;
        self.write(call.header("x-ms-blob-type", "BlockBlob"), to, content)
            .await
    }

    /// Copy Blob is of no use here, because it may show an empty blob while it works.
    async fn join(self: Arc<Self>, to: &Destination, sources: Vec<Source>) -> StoreResult<String> {
        let own = fastrand::u128(..);
        let mut blocks = Vec::new();
        for source in sources {
            for start in source.range.clone().step_by(BLOCK_BYTES as usize) {
                let id = BASE64_STANDARD.encode(format!("{own:032x}{:016}", blocks.len()));
                let range = start..source.range.end.min(start + BLOCK_BYTES);
                blocks.push((
                    id,
                    Source {
                        range,
                        ..source.clone()
                    },
                ));
            }
        }
        if blocks.is_empty() {
            return self.put(to, Content::whole("")).await;
        }
        let ids: String = blocks
            .iter()
            .map(|(id, _)| format!("<Latest>{id}</Latest>"))
            .collect();
        let stage = |(id, source): (String, Source)| {
            let store = self.clone();
            async move { store.stage(&to.key, &id, source).await }
        };
        stream::iter(blocks)
            .map(Ok)
            .try_for_each_concurrent(BLOCKS_AT_ONCE, stage)
            .await?;
        let xml = format!("<?xml version=\"1.0\" encoding=\"utf-8\"?><BlockList>{ids}</BlockList>");
        let call = self
            .rest
            .call(Method::PUT, &to.key, &[("comp", "blocklist")])?;
        self.write(call, to, Content::whole(xml)).await
    }

    async fn delete(&self, key: &str, condition: &Condition) -> StoreResult<()> {
        let call = self.rest.call(Method::DELETE, key, &[])?;
        self.send(with_condition(call, condition)?).await?;
        Ok(())
    }

    async fn probe(&self) -> StoreResult<()> {
        self.credential().await?;
        self.rest.probe().await
    }
}
