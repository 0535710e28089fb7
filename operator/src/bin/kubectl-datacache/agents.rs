//! A cache's agents, asked through port forwards. The API server's proxy would not pass on the admin token.

use std::{collections::BTreeMap, time::Duration};

use anyhow::{Context, bail, ensure};
use bytes::Bytes;
use datacache_crds::{ADMIN_PORT, DataCache, QUERY_PORT};
use datacache_operator::{
    admin::{AdminClient, MAX_ANSWER_BYTES, STAT_PATH},
    observe,
    workload::{self, TOKEN_KEY},
};
use futures::{StreamExt, stream};
use http::{Method, Request};
use k8s_openapi::api::core::v1::{Pod, Secret};
use kube::{Api, ResourceExt};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::de::DeserializeOwned;

use crate::{
    cluster::{Cluster, describe},
    output::plain,
};

const AT_ONCE: usize = 32;

/// By node.
pub type Answers<T> = BTreeMap<String, anyhow::Result<T>>;

pub struct Agents {
    api: Api<Pod>,
    admin: AdminClient,
    pub pods: Vec<Pod>,
    pub limit: Duration,
}

pub fn encode(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
}

impl Agents {
    pub async fn of(cluster: &Cluster, cache: &DataCache) -> anyhow::Result<Self> {
        let (client, namespace) = (&cluster.client, cache.namespace_or_default());
        let no_agents = || {
            format!(
                "{} has no agents; kubectl datacache doctor says why",
                cache.name()
            )
        };
        let pods = observe::pods(
            client,
            &observe::daemon_set(client, cache)
                .await?
                .with_context(no_agents)?,
        )
        .await?;
        ensure!(!pods.is_empty(), no_agents());
        let entry = async |secret: &str, key: &str| {
            let found = Api::<Secret>::namespaced(client.clone(), namespace)
                .get(secret)
                .await?;
            let value = found.data.and_then(|mut data| data.remove(key));
            value
                .map(|value| value.0)
                .with_context(|| format!("the Secret {secret} has no {key}"))
        };
        let token = entry(&workload::config_secret(cache), TOKEN_KEY)
            .await
            .context("cannot read the admin token")?;
        let certificate = match &cache.spec.tls {
            Some(tls) => Some(entry(&tls.secret, "tls.crt").await?),
            None => None,
        };
        let admin = AdminClient::new(
            String::from_utf8_lossy(&token).trim(),
            certificate.as_deref(),
        )?;
        Ok(Self {
            api: Api::namespaced(cluster.patient.clone(), namespace),
            admin,
            pods,
            limit: cluster.request_limit,
        })
    }

    pub async fn ask<T: DeserializeOwned>(&self, method: Method, path: &str) -> Answers<T> {
        let of_pod = async |pod: &Pod| {
            let answer =
                tokio::time::timeout(self.limit, self.ask_one(pod, method.clone(), path)).await;
            (
                observe::seat(pod).node,
                answer.context("no answer in time").flatten(),
            )
        };
        stream::iter(&self.pods)
            .map(of_pod)
            .buffer_unordered(AT_ONCE)
            .collect()
            .await
    }

    async fn ask_one<T: DeserializeOwned>(
        &self,
        pod: &Pod,
        method: Method,
        path: &str,
    ) -> anyhow::Result<T> {
        let port = if path == STAT_PATH {
            QUERY_PORT
        } else {
            ADMIN_PORT
        };
        Ok(serde_json::from_slice(
            &self
                .send(
                    pod,
                    port,
                    self.admin.request(method, path, Vec::new())?,
                    MAX_ANSWER_BYTES,
                )
                .await?,
        )?)
    }

    pub async fn send(
        &self,
        pod: &Pod,
        port: u16,
        request: Request<Bytes>,
        max_bytes: usize,
    ) -> anyhow::Result<Bytes> {
        ensure!(observe::seat(pod).is_ready, "its pod is not ready");
        let forward =
            tokio::time::timeout(self.limit, self.api.portforward(&pod.name_any(), &[port]))
                .await
                .context("no answer in time")?;
        let mut forward = forward
            .context("cannot forward a port; that takes get and create on pods/portforward")?;
        let answer = self
            .admin
            .send_over(
                forward
                    .take_stream(port)
                    .context("the port was not forwarded")?,
                request,
                max_bytes,
            )
            .await;
        forward.abort();
        answer
    }
}

/// The answers that came. The nodes that gave none are named on standard error, and it is an error if that is all.
pub fn heard<T>(answers: Answers<T>) -> anyhow::Result<BTreeMap<String, T>> {
    let (mut heard, mut silent) = (BTreeMap::new(), Vec::new());
    for (node, answer) in answers {
        match answer {
            Ok(answer) => drop(heard.insert(node, answer)),
            Err(error) => silent.push(format!("{node}: {}", describe(&error))),
        }
    }
    if let (true, Some(first)) = (heard.is_empty(), silent.first()) {
        bail!("{first}");
    }
    silent
        .iter()
        .for_each(|line| eprintln!("warning: left out {}", plain(line)));
    Ok(heard)
}
