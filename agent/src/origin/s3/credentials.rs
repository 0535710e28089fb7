//! The agent's own credentials for the origin: from a Secret, or from the AWS SDK's default chain.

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
use tokio::{
    sync::{Mutex, OwnedMutexGuard},
    time::timeout,
};

use super::S3Config;
use crate::{causes::with_causes, origin::OriginError};

/// Temporary credentials are renewed this long before they expire, and others this often.
const RENEW_MARGIN: Duration = Duration::from_secs(300);
/// The least time between two calls on the chain.
const MIN_RENEW_INTERVAL: Duration = Duration::from_secs(5);
const CHAIN_TIMEOUT: Duration = Duration::from_secs(10);
const NONE_FOUND: &str = "the AWS SDK found no credentials; \
    set spec.origin.credentialsSecret, or bind the ServiceAccount to a role";

/// Where the credentials for one origin come from.
pub enum CredentialSource {
    Fixed(Result<Credentials, OriginError>),
    Chain(Arc<Chain>),
}

/// The SDK's default chain, and the latest credentials that it gave.
pub struct Chain {
    region: String,
    latest: ArcSwapOption<Credentials>,
    /// This is held for as long as a renewal takes.
    renewal: Arc<Mutex<Renewal>>,
}

struct Renewal {
    provider: Option<DefaultCredentialsChain>,
    due_at: Instant,
}

impl CredentialSource {
    pub fn new(config: &S3Config) -> Self {
        match (&config.keys, &config.authorities) {
            (Some(Err(error)), _) | (_, Some(Err(error))) => {
                Self::Fixed(Err(OriginError::Misconfigured(error.to_string())))
            }
            (Some(Ok(keys)), _) => Self::Fixed(Ok(Credentials::new(
                &keys.access_key_id,
                &keys.secret_access_key,
                keys.session_token.clone(),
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

    pub async fn get(&self) -> Result<Credentials, OriginError> {
        match self {
            Self::Fixed(credentials) => credentials.clone(),
            Self::Chain(chain) => chain.get().await,
        }
    }
}

/// Returns `None` for credentials that do not expire.
fn time_left(credentials: &Credentials) -> Option<Duration> {
    let expiry = credentials.expiry()?;
    Some(expiry.duration_since(SystemTime::now()).unwrap_or_default())
}

impl Chain {
    /// Waits for a renewal only when the credentials in hand are of no use.
    async fn get(self: &Arc<Self>) -> Result<Credentials, OriginError> {
        if let Some(credentials) = self.usable() {
            if let Ok(renewal) = self.renewal.clone().try_lock_owned()
                && Instant::now() >= renewal.due_at
            {
                tokio::spawn(self.clone().renew(renewal));
            }
            return Ok(credentials);
        }
        let renewal = self.renewal.clone().lock_owned().await;
        if Instant::now() >= renewal.due_at {
            // The renewal has a task of its own, so that it outlives a caller who gives up.
            let _ = tokio::spawn(self.clone().renew(renewal)).await;
        }
        self.usable()
            .ok_or_else(|| OriginError::Misconfigured(NONE_FOUND.into()))
    }

    fn usable(&self) -> Option<Credentials> {
        let latest = self.latest.load();
        latest
            .as_deref()
            .filter(|latest| time_left(latest) != Some(Duration::ZERO))
            .cloned()
    }

    async fn renew(self: Arc<Self>, mut renewal: OwnedMutexGuard<Renewal>) {
        let provider = match &mut renewal.provider {
            Some(provider) => provider,
            unset => unset.insert(self.new_provider().await),
        };
        let outcome = match timeout(CHAIN_TIMEOUT, provider.provide_credentials()).await {
            Ok(outcome) => outcome.map_err(|error| with_causes(&error)),
            Err(_) => Err("timed out".into()),
        };
        let mut wait = Duration::ZERO;
        match outcome {
            Ok(credentials) => {
                wait = time_left(&credentials)
                    .map_or(RENEW_MARGIN, |left| left.saturating_sub(RENEW_MARGIN));
                self.latest.store(Some(credentials.into()));
            }
            Err(error) => tracing::warn!(error, "cannot get credentials for the origin"),
        }
        renewal.due_at = Instant::now() + wait.max(MIN_RENEW_INTERVAL);
    }

    async fn new_provider(&self) -> DefaultCredentialsChain {
        let https = aws_smithy_http_client::Builder::new()
            .tls_provider(Provider::Rustls(CryptoMode::Ring))
            .build_https();
        DefaultCredentialsChain::builder()
            .configure(ProviderConfig::default().with_http_client(https))
            .region(Region::new(self.region.clone()))
            .build()
            .await
    }
}
