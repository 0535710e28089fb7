//! What `helm test` runs: the resources are served, an operator leads, and the chart's own
//! DataCache is ready.

use std::time::Duration;

use anyhow::{Context, ensure};
use datacache_crds::{DataCache, WarmUpJob};
use k8s_openapi::api::coordination::v1::Lease;
use kube::{Api, Client, api::ListParams};
use tokio::time::{sleep, timeout};

use crate::{leader, options::Watch, scope::Scope};

const TIMEOUT: Duration = Duration::from_secs(120);

/// Repeats the checks until they pass or the time is up. `cache` is `NAMESPACE/NAME`.
pub async fn run(watch: &Watch, cache: Option<&str>) -> anyhow::Result<()> {
    let client = Client::try_default()
        .await
        .context("cannot reach the cluster")?;
    let mut last_error = anyhow::anyhow!("the API server does not answer");
    let passes = async {
        while let Err(error) = check(&client, watch, cache).await {
            last_error = error;
            sleep(Duration::from_secs(1)).await;
        }
    };
    timeout(TIMEOUT, passes).await.map_err(|_| last_error)
}

async fn check(client: &Client, watch: &Watch, cache: Option<&str>) -> anyhow::Result<()> {
    let one_item = ListParams::default().limit(1);
    for scope in Scope::of(client, &watch.namespaces) {
        scope
            .api::<DataCache>()
            .list_metadata(&one_item)
            .await
            .context("the operator cannot list DataCaches")?;
        scope
            .api::<WarmUpJob>()
            .list_metadata(&one_item)
            .await
            .context("the operator cannot list WarmUpJobs")?;
    }
    let lease = Api::<Lease>::default_namespaced(client.clone())
        .get_opt(&watch.lease)
        .await?;
    ensure!(
        lease.as_ref().is_some_and(leader::is_held),
        "no operator leads; read their logs"
    );
    if let Some(cache) = cache {
        let (namespace, name) = cache
            .split_once('/')
            .context("--cache must be NAMESPACE/NAME")?;
        let found = Api::<DataCache>::namespaced(client.clone(), namespace)
            .get(name)
            .await?;
        let ready = found
            .condition("Ready")
            .with_context(|| format!("the operator has not seen {cache}"))?;
        ensure!(
            ready.status == "True",
            "{cache} is not ready: {}",
            ready.message
        );
    }
    Ok(())
}
