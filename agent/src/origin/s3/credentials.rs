//! The agent's own credentials for the origin: from a Secret, from the AWS SDK's default chain, or
//! none.
//!
//! Invariant: keys stay in use until the chain gives others, even past their expiry. When AWS's
//! source of keys is down, it goes on accepting the last ones that it gave.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant, SystemTime},
};

use arc_swap::ArcSwapOption;
use aws_config::{
    Region, default_provider::credentials::DefaultCredentialsChain, provider_config::ProviderConfig,
};
use aws_credential_types::{Credentials, provider::ProvideCredentials};
use aws_smithy_http_client::{
    Connector,
    proxy::ProxyConfig,
    tls::{Provider, rustls_provider::CryptoMode},
};
use aws_smithy_runtime_api::client::http::{SharedHttpClient, SharedHttpConnector, http_client_fn};
use datacache_crds::Credential;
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
/// The least time between two calls that the origin's refusals bring about.
const MIN_FORCED_INTERVAL: Duration = Duration::from_secs(1);
const CHAIN_TIMEOUT: Duration = Duration::from_secs(10);

/// Where the credentials for one origin come from.
pub enum CredentialSource {
    Anonymous,
    Fixed(Result<Credentials, OriginError>),
    Chain(Arc<Chain>),
}

/// What came of asking for other keys than those that the origin has refused.
#[derive(PartialEq, Eq)]
pub enum Replacement {
    Found,
    /// The source works, and gives the same keys.
    Unchanged,
    /// The source is down, or gives keys that have expired.
    SourceFails,
}

/// The SDK's default chain, and the latest credentials that it gave.
pub struct Chain {
    config: S3Config,
    latest: ArcSwapOption<Credentials>,
    /// Whether the last renewal brought no keys, or expired ones.
    is_failing: AtomicBool,
    /// This is held for as long as a renewal takes.
    renewal: Arc<Mutex<Renewal>>,
}

struct Renewal {
    provider: Option<DefaultCredentialsChain>,
    due_at: Instant,
    /// Whether a refusal by the origin has brought the present renewal about.
    is_forced: bool,
    may_be_forced_at: Instant,
}

impl CredentialSource {
    pub fn new(config: &S3Config) -> Self {
        if let Some(error) = config.access.secrets.errors().next() {
            return Self::Fixed(Err(OriginError::Misconfigured(error.to_string())));
        }
        if config.spec.anonymous {
            return Self::Anonymous;
        }
        if let Some(Ok(Credential::S3(keys))) = &config.access.secrets.credential {
            return Self::Fixed(Ok(Credentials::new(
                &keys.access_key_id,
                &keys.secret_access_key,
                keys.session_token.clone(),
                None,
                "Secret",
            )));
        }
        Self::Chain(Arc::new(Chain {
            config: config.clone(),
            latest: ArcSwapOption::empty(),
            is_failing: false.into(),
            renewal: Arc::new(Mutex::new(Renewal {
                provider: None,
                due_at: Instant::now(),
                is_forced: false,
                may_be_forced_at: Instant::now(),
            })),
        }))
    }

    /// Returns the keys to sign with, or `None` if requests are not to be signed.
    pub async fn get(&self) -> Result<Option<Credentials>, OriginError> {
        match self {
            Self::Anonymous => Ok(None),
            Self::Fixed(credentials) => credentials.clone().map(Some),
            Self::Chain(chain) => chain.get().await.map(Some),
        }
    }

    /// Asks at once for other keys than `refused`.
    pub async fn replace(&self, refused: &Credentials) -> Replacement {
        match self {
            Self::Chain(chain) => chain.replace(refused).await,
            _ => Replacement::Unchanged,
        }
    }
}

/// Returns `None` for credentials that do not expire.
fn time_left(credentials: &Credentials) -> Option<Duration> {
    let expiry = credentials.expiry()?;
    Some(expiry.duration_since(SystemTime::now()).unwrap_or_default())
}

pub fn has_expired(credentials: &Credentials) -> bool {
    time_left(credentials) == Some(Duration::ZERO)
}

fn are_same(one: &Credentials, other: &Credentials) -> bool {
    one.access_key_id() == other.access_key_id()
        && one.secret_access_key() == other.secret_access_key()
        && one.session_token() == other.session_token()
}

impl Chain {
    /// Waits for a renewal only when there are no keys, or when they have expired and the source
    /// is not known to fail.
    async fn get(self: &Arc<Self>) -> Result<Credentials, OriginError> {
        if let Some(latest) = self.latest()
            && (!has_expired(&latest) || self.is_failing.load(Relaxed))
        {
            if let Ok(renewal) = self.renewal.clone().try_lock_owned()
                && Instant::now() >= renewal.due_at
            {
                tokio::spawn(self.clone().renew(renewal));
            }
            return Ok(latest);
        }
        let renewal = self.renewal.clone().lock_owned().await;
        if Instant::now() >= renewal.due_at {
            self.await_renewal(renewal).await;
        }
        let field = &self.config.access.field;
        self.latest().ok_or_else(|| {
            OriginError::Misconfigured(format!(
                "the AWS SDK found no credentials; set {field}.credentialsSecret, \
                 bind the ServiceAccount to a role, or for a public bucket set {field}.anonymous"
            ))
        })
    }

    async fn replace(self: &Arc<Self>, refused: &Credentials) -> Replacement {
        let is_replaced = || self.latest().is_some_and(|keys| !are_same(&keys, refused));
        let mut renewal = self.renewal.clone().lock_owned().await;
        if !is_replaced() && Instant::now() >= renewal.may_be_forced_at {
            renewal.is_forced = true;
            self.await_renewal(renewal).await;
        }
        if is_replaced() {
            Replacement::Found
        } else if self.is_failing.load(Relaxed) {
            Replacement::SourceFails
        } else {
            Replacement::Unchanged
        }
    }

    fn latest(&self) -> Option<Credentials> {
        self.latest.load().as_deref().cloned()
    }

    /// The renewal has a task of its own, so that it outlives a caller who gives up.
    async fn await_renewal(self: &Arc<Self>, renewal: OwnedMutexGuard<Renewal>) {
        let _ = tokio::spawn(self.clone().renew(renewal)).await;
    }

    async fn renew(self: Arc<Self>, mut renewal: OwnedMutexGuard<Renewal>) {
        let provider = match &mut renewal.provider {
            Some(provider) => provider,
            unset => unset.insert(new_provider(&self.config).await),
        };
        let outcome = match timeout(CHAIN_TIMEOUT, provider.provide_credentials()).await {
            Ok(outcome) => outcome.map_err(|error| with_causes(&error)),
            Err(_) => Err("timed out".into()),
        };
        let is_failing = outcome.as_ref().map_or(true, has_expired);
        self.is_failing.store(is_failing, Relaxed);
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
        if renewal.is_forced {
            renewal.is_forced = false;
            renewal.may_be_forced_at = Instant::now() + MIN_FORCED_INTERVAL;
        }
    }
}

async fn new_provider(config: &S3Config) -> DefaultCredentialsChain {
    let settings = ProviderConfig::default()
        .with_http_client(http_client(config))
        .with_use_fips(config.spec.fips.then_some(true))
        .with_use_dual_stack(config.spec.dual_stack.then_some(true));
    DefaultCredentialsChain::builder()
        .configure(settings)
        .region(Region::new(config.spec.region.clone()))
        .build()
        .await
}

/// Only HTTPS takes the proxy. That is STS, and not the sources of keys on the node itself.
fn http_client(config: &S3Config) -> SharedHttpClient {
    let tls = Provider::Rustls(CryptoMode::Ring);
    let Some(Ok(mut proxy)) = config.spec.proxy.as_deref().map(ProxyConfig::https) else {
        return aws_smithy_http_client::Builder::new()
            .tls_provider(tls)
            .build_https();
    };
    if let Some(Ok(login)) = &config.access.secrets.proxy_login {
        proxy = proxy.with_basic_auth(&login.username, &login.password);
    }
    http_client_fn(move |settings, components| {
        let mut connector = Connector::builder()
            .connector_settings(settings.clone())
            .proxy_config(proxy.clone());
        connector.set_sleep_impl(components.sleep_impl());
        SharedHttpConnector::new(connector.tls_provider(tls.clone()).build())
    })
}
