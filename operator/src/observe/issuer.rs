//! Reads what the cluster's ServiceAccount tokens are verified with.

use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use kube::Client;
use serde_json::Value;

/// The keys are read again after this long, which bounds how late a rotation is followed.
pub const ISSUER_INTERVAL: Duration = Duration::from_secs(10);
const MAX_KEYS_BYTES: usize = 64 << 10;

/// The cluster's name as an issuer, and its JSON Web Key Set.
#[derive(Clone)]
pub struct Issuer {
    pub name: String,
    pub keys: String,
}

/// The last answer, so that not every reconciliation asks.
#[derive(Default)]
pub struct IssuerCache(Option<(Instant, Issuer)>);

impl IssuerCache {
    /// Returns `None` if the API server does not say. The agents then keep the keys that they have.
    pub async fn read(&mut self, client: &Client) -> Option<Issuer> {
        if self
            .0
            .as_ref()
            .is_none_or(|(at, _)| at.elapsed() >= ISSUER_INTERVAL / 2)
        {
            match read(client).await {
                Ok(issuer) => self.0 = Some((Instant::now(), issuer)),
                Err(error) => {
                    let error = format!("{error:#}");
                    tracing::warn!(error, "cannot read the keys of the ServiceAccounts' tokens");
                    return None;
                }
            }
        }
        self.0.as_ref().map(|(_, issuer)| issuer.clone())
    }
}

async fn read(client: &Client) -> anyhow::Result<Issuer> {
    let get = async |path: &str| -> anyhow::Result<Value> {
        let request = http::Request::get(path).body(Vec::new())?;
        client.request(request).await.context(path.to_owned())
    };
    let discovery = get("/.well-known/openid-configuration").await?;
    let name = discovery["issuer"].as_str().context("it names no issuer")?;
    let mut set = get("/openid/v1/jwks").await?;
    // Several API servers may give the same keys in different orders.
    let keys = set["keys"].as_array_mut().context("it names no keys")?;
    keys.sort_by_cached_key(Value::to_string);
    let keys = set.to_string();
    ensure!(keys.len() <= MAX_KEYS_BYTES, "its keys take too much room");
    Ok(Issuer {
        name: name.into(),
        keys,
    })
}
