//! An Iceberg REST catalog.
//!
//! Invariant: only an error's status is quoted. Its message may repeat a token.

use std::{
    collections::HashMap,
    sync::atomic::AtomicU64,
    time::{Duration, Instant},
};

use async_trait::async_trait;
use datacache_crds::{CatalogLogin, CatalogSecrets, Format, IcebergCatalog, Login};
use http::{Request, StatusCode, header, request::Builder};
use http_body_util::{BodyExt, Limited};
use serde::{Deserialize, de::DeserializeOwned};
use tokio::sync::Mutex;

use super::client::{CatalogError, CatalogResult, Client, Described};
use crate::{
    body,
    origin::{Access, Http, OriginError, Pace},
    s3::target::encode_query,
};

const MAX_ANSWER_BYTES: usize = 32 << 20;
const MAX_PAGES: usize = 1000;
/// A token that does not say when it expires is kept this long.
const DEFAULT_TOKEN_SECONDS: u64 = 3600;

#[derive(Deserialize)]
struct Token {
    access_token: String,
    expires_in: Option<u64>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Config {
    defaults: HashMap<String, serde_json::Value>,
    overrides: HashMap<String, serde_json::Value>,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
struct Loaded {
    metadata_location: Option<String>,
    metadata: Metadata,
}

#[derive(Deserialize)]
struct Metadata {
    location: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
struct Listed {
    identifiers: Option<Vec<Identifier>>,
    next_page_token: Option<String>,
}

#[derive(Deserialize)]
struct Identifier {
    name: String,
}

/// One warehouse of one catalog.
pub struct RestCatalog {
    spec: IcebergCatalog,
    login: Option<CatalogLogin>,
    http: Http,
    /// The token from OAuth2, and when to get the next.
    token: Mutex<Option<(String, Instant)>>,
    /// The URL that `/namespaces` follows, once the catalog has said so.
    base: parking_lot::Mutex<Option<String>>,
}

fn unavailable(cause: impl ToString) -> CatalogError {
    CatalogError::Unavailable(cause.to_string())
}

fn parse<T: DeserializeOwned>(json: &[u8]) -> CatalogResult<T> {
    serde_json::from_slice(json)
        .map_err(|_| unavailable("its answer is not a REST catalog's; check uri"))
}

impl RestCatalog {
    pub fn new(
        field: String,
        spec: &IcebergCatalog,
        secrets: CatalogSecrets,
    ) -> anyhow::Result<Self> {
        let mut access = Access {
            field,
            ..Access::default()
        };
        access.secrets.authorities = secrets.authorities.map(Ok);
        Ok(Self {
            spec: spec.clone(),
            login: secrets.login,
            http: Http::new(&access)?,
            token: Mutex::default(),
            base: parking_lot::Mutex::default(),
        })
    }

    fn root(&self) -> String {
        format!("{}/v1", self.spec.uri.trim_end_matches('/'))
    }

    async fn send(&self, head: Builder, form: String) -> CatalogResult<(StatusCode, Vec<u8>)> {
        let request = head
            .body(body::full(form))
            .map_err(|_| unavailable("its URL or token is not valid"))?;
        let response = self
            .http
            .send(request, Pace::Client, &AtomicU64::new(0))
            .await;
        let (head, body) = response
            .map_err(|error| match error {
                OriginError::Unavailable(cause) => unavailable(cause),
                error => unavailable(error),
            })?
            .into_parts();
        let body = Limited::new(body, MAX_ANSWER_BYTES)
            .collect()
            .await
            .map_err(unavailable)?;
        Ok((head.status, body.to_bytes().into()))
    }

    async fn bearer(&self) -> CatalogResult<Option<String>> {
        let login = match &self.login {
            None => return Ok(None),
            Some(CatalogLogin::Token(token)) => return Ok(Some(token.clone())),
            Some(CatalogLogin::OAuth2(login)) => login,
        };
        let mut kept = self.token.lock().await;
        if kept.as_ref().is_none_or(|(_, due)| Instant::now() >= *due) {
            let token = self.new_token(login).await?;
            let seconds = token
                .expires_in
                .unwrap_or(DEFAULT_TOKEN_SECONDS)
                .min(86_400);
            *kept = Some((
                token.access_token,
                Instant::now() + Duration::from_secs(seconds) * 4 / 5,
            ));
        }
        Ok(kept.as_ref().map(|(token, _)| token.clone()))
    }

    async fn new_token(&self, login: &Login) -> CatalogResult<Token> {
        let url = self.spec.oauth2_server_uri.clone();
        let form = format!(
            "grant_type=client_credentials&client_id={}&client_secret={}&scope={}",
            encode_query(&login.username),
            encode_query(&login.password),
            encode_query(self.spec.scope.as_deref().unwrap_or("catalog")),
        );
        let head = Request::post(url.unwrap_or_else(|| self.root() + "/oauth/tokens"))
            .header(header::CONTENT_TYPE, "application/x-www-form-urlencoded");
        match self.send(head, form).await? {
            (StatusCode::OK, json) => parse(&json),
            (status, _) => Err(unavailable(format!(
                "it answered {status} when asked for a token; check credentialsSecret and scope"
            ))),
        }
    }

    async fn get<T: DeserializeOwned>(&self, url: &str) -> CatalogResult<T> {
        let mut has_new_token = false;
        loop {
            let mut head = Request::get(url).header(header::ACCEPT, "application/json");
            if let Some(token) = self.bearer().await? {
                head = head.header(header::AUTHORIZATION, format!("Bearer {token}"));
            }
            let (status, json) = self.send(head, String::new()).await?;
            match status.as_u16() {
                200 => return parse(&json),
                403 => return Err(CatalogError::Forbidden),
                404 => return Err(CatalogError::NotFound),
                // A catalog that has restarted may have forgotten its tokens.
                401 | 419 if !has_new_token && self.token.lock().await.take().is_some() => {
                    has_new_token = true;
                }
                401 | 419 => {
                    return Err(unavailable(format!(
                        "it answered {status}; check credentialsSecret"
                    )));
                }
                _ => return Err(unavailable(format!("it answered {status}"))),
            }
        }
    }

    async fn configure(&self) -> CatalogResult<String> {
        let mut url = self.root() + "/config";
        if let Some(warehouse) = &self.spec.warehouse {
            url += &format!("?warehouse={}", encode_query(warehouse));
        }
        let config: Config = self.get(&url).await.map_err(|error| match error {
            CatalogError::Unavailable(_) => error,
            _ => unavailable("it has no such warehouse for the agents; check uri and warehouse"),
        })?;
        let prefix = config
            .overrides
            .get("prefix")
            .or(config.defaults.get("prefix"));
        let prefix = prefix
            .and_then(|prefix| prefix.as_str())
            .unwrap_or_default();
        let base = format!("{}/{}", self.root(), prefix.trim_matches('/'));
        Ok(self
            .base
            .lock()
            .insert(base.trim_end_matches('/').into())
            .clone())
    }

    async fn tables_url(&self, namespace: &str) -> CatalogResult<String> {
        let known = self.base.lock().clone();
        let base = match known {
            Some(base) => base,
            None => self.configure().await?,
        };
        let levels = namespace.replace('.', "\u{1f}");
        Ok(format!(
            "{base}/namespaces/{}/tables",
            encode_query(&levels)
        ))
    }
}

#[async_trait]
impl Client for RestCatalog {
    async fn ping(&self) -> CatalogResult<()> {
        self.configure().await.map(drop)
    }

    async fn describe(&self, namespace: &str, table: &str) -> CatalogResult<Described> {
        let url = format!(
            "{}/{}?snapshots=refs",
            self.tables_url(namespace).await?,
            encode_query(table)
        );
        let loaded: Loaded = self.get(&url).await?;
        if loaded.metadata_location.is_none() {
            return Err(CatalogError::Unsupported(
                "it has no metadata file yet".into(),
            ));
        }
        Ok(Described {
            location: loaded.metadata.location,
            format: Format::Iceberg,
            metadata: loaded.metadata_location,
            ..Described::default()
        })
    }

    async fn tables(&self, namespace: &str) -> CatalogResult<Vec<String>> {
        let first = self.tables_url(namespace).await?;
        let mut url = first.clone();
        let mut names = Vec::new();
        for _ in 0..MAX_PAGES {
            let page: Listed = self.get(&url).await?;
            names.extend(
                page.identifiers
                    .into_iter()
                    .flatten()
                    .map(|table| table.name),
            );
            match page.next_page_token.filter(|token| !token.is_empty()) {
                Some(token) => url = format!("{first}?pageToken={}", encode_query(&token)),
                None => return Ok(names),
            }
        }
        Err(unavailable(format!(
            "its listing has over {MAX_PAGES} pages"
        )))
    }
}
