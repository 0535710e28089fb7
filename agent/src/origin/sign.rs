//! Signs requests to the origin with the agent's own credentials.

use std::{
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use arc_swap::ArcSwapOption;
use aws_config::{
    Region, default_provider::credentials::DefaultCredentialsChain, provider_config::ProviderConfig,
};
use aws_credential_types::{Credentials, provider::ProvideCredentials};
use aws_smithy_http_client::tls::{Provider, rustls_provider::CryptoMode};
use datacache_common::signing::{SignableBody, sign};
use http::Request;
use tokio::{
    sync::{Mutex, OwnedMutexGuard},
    time::timeout,
};

use super::{OriginConfig, OriginError};
use crate::error::with_causes;

/// Temporary credentials are renewed this long before they expire, and others this often.
const RENEW_MARGIN: Duration = Duration::from_secs(300);
/// The least time between two calls on the chain.
const RETRY_AFTER: Duration = Duration::from_secs(5);
const CHAIN_LIMIT: Duration = Duration::from_secs(10);

pub enum Signer {
    Fixed(Result<Credentials, OriginError>),
    Chain(Arc<Chain>),
}

pub struct Chain {
    region: String,
    latest: ArcSwapOption<Credentials>,
    /// Held for as long as a renewal takes.
    renewal: Arc<Mutex<Renewal>>,
}

struct Renewal {
    provider: Option<DefaultCredentialsChain>,
    due_at: Instant,
}

impl Signer {
    pub fn new(config: &OriginConfig) -> Self {
        match (config.keys.clone(), config.authorities.clone()) {
            (Some(Err(error)), _) | (_, Some(Err(error))) => {
                Self::Fixed(Err(OriginError::Misconfigured(error.to_string())))
            }
            (Some(Ok(keys)), _) => Self::Fixed(Ok(Credentials::new(
                keys.access_key_id,
                keys.secret_access_key,
                keys.session_token,
                None,
                "Secret",
            ))),
            (None, _) => Self::Chain(Arc::new(Chain {
                region: config.spec.region.clone(),
                latest: ArcSwapOption::empty(),
                renewal: Arc::new(Mutex::new(Renewal {
                    provider: None,
                    due_at: Instant::now(),
                })),
            })),
        }
    }

    pub async fn credentials(&self) -> Result<Credentials, OriginError> {
        match self {
            Self::Fixed(credentials) => credentials.clone(),
            Self::Chain(chain) => chain.credentials().await,
        }
    }

    pub async fn sign<B>(
        &self,
        request: &mut Request<B>,
        region: &str,
        content_sha256: String,
    ) -> Result<(), OriginError> {
        let credentials = self.credentials().await?;
        sign(
            request,
            credentials,
            region,
            SignableBody::Precomputed(content_sha256),
        )
        .map_err(|error| OriginError::Misconfigured(format!("cannot sign the request: {error}")))
    }
}

/// `None` for credentials that do not expire.
fn time_left(credentials: &Credentials) -> Option<Duration> {
    credentials
        .expiry()
        .map(|expiry| expiry.duration_since(SystemTime::now()).unwrap_or_default())
}

impl Chain {
    /// Waits for a renewal only when the credentials in hand are of no use.
    async fn credentials(self: &Arc<Self>) -> Result<Credentials, OriginError> {
        let usable = || {
            self.latest
                .load()
                .as_deref()
                .filter(|latest| time_left(latest) != Some(Duration::ZERO))
                .cloned()
        };
        let in_hand = usable();
        let renewal = match &in_hand {
            Some(_) => self.renewal.clone().try_lock_owned().ok(),
            None => Some(self.renewal.clone().lock_owned().await),
        };
        // In a task of its own, so that it outlives a caller who gives up.
        let due = renewal.filter(|renewal| Instant::now() >= renewal.due_at);
        if let Some(task) = due.map(|renewal| tokio::spawn(self.clone().renew(renewal)))
            && in_hand.is_none()
        {
            drop(task.await);
        }
        let advice = "the AWS SDK found no credentials; set spec.origin.credentialsSecret, or bind the ServiceAccount to a role";
        in_hand
            .or_else(usable)
            .ok_or_else(|| OriginError::Misconfigured(advice.into()))
    }

    async fn renew(self: Arc<Self>, mut renewal: OwnedMutexGuard<Renewal>) {
        let provider = match &mut renewal.provider {
            Some(provider) => provider,
            unset => {
                let https = aws_smithy_http_client::Builder::new()
                    .tls_provider(Provider::Rustls(CryptoMode::Ring));
                let config = ProviderConfig::default().with_http_client(https.build_https());
                let builder = DefaultCredentialsChain::builder().configure(config);
                unset.insert(
                    builder
                        .region(Region::new(self.region.clone()))
                        .build()
                        .await,
                )
            }
        };
        let mut wait = RETRY_AFTER;
        match timeout(CHAIN_LIMIT, provider.provide_credentials()).await {
            Ok(Ok(credentials)) => {
                wait = wait.max(
                    time_left(&credentials)
                        .map_or(RENEW_MARGIN, |left| left.saturating_sub(RENEW_MARGIN)),
                );
                self.latest.store(Some(credentials.into()));
            }
            failure => {
                let error = failure
                    .ok()
                    .and_then(Result::err)
                    .map_or("timed out".into(), |error| with_causes(&error));
                tracing::warn!(error, "cannot get credentials for the origin");
            }
        }
        renewal.due_at = Instant::now() + wait;
    }
}
