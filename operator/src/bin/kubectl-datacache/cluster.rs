//! The connection to a cluster, made as kubectl makes it, and the choice of a DataCache.

use std::{path::PathBuf, time::Duration};

use anyhow::{Context, bail};
use clap::Args;
use datacache_crds::{DataCache, DataCacheSpec, Keys, Manifest, Period};
use k8s_openapi::api::core::v1::Secret;
use kube::{
    Api, Client, Config, ResourceExt,
    api::{ApiResource, DynamicObject},
    config::{KubeConfigOptions, Kubeconfig},
};
use serde_json::json;

#[derive(Args)]
pub struct Flags {
    /// The namespace, instead of the context's.
    #[arg(short, long, global = true)]
    namespace: Option<String>,
    /// The kubeconfig file, instead of $KUBECONFIG or ~/.kube/config.
    #[arg(long, global = true, value_name = "FILE")]
    kubeconfig: Option<PathBuf>,
    /// The kubeconfig's context to use.
    #[arg(long, global = true, value_name = "NAME")]
    context: Option<String>,
    /// The kubeconfig's cluster to use.
    #[arg(long, global = true, value_name = "NAME")]
    cluster: Option<String>,
    /// The kubeconfig's user to use.
    #[arg(long, global = true, value_name = "NAME")]
    user: Option<String>,
    /// The API server's address.
    #[arg(short, long, global = true, value_name = "URL")]
    server: Option<http::Uri>,
    /// A bearer token for the API server.
    #[arg(long, global = true)]
    token: Option<String>,
    /// The user to impersonate.
    #[arg(long = "as", global = true, value_name = "USER")]
    as_user: Option<String>,
    /// A group to impersonate.
    #[arg(long, global = true, value_name = "GROUP")]
    as_group: Vec<String>,
    /// Do not verify the API server's certificate.
    #[arg(long, global = true)]
    insecure_skip_tls_verify: bool,
    /// How long to wait for one answer. 0s is an hour.
    #[arg(long, global = true, value_name = "DURATION", default_value = "20s")]
    request_timeout: Period,
}

pub struct Cluster {
    pub client: Client,
    /// For what is quiet for longer than a request may take.
    pub patient: Client,
    pub request_limit: Duration,
}

impl Cluster {
    pub async fn connect(flags: Flags) -> anyhow::Result<Self> {
        let options = KubeConfigOptions {
            context: flags.context,
            cluster: flags.cluster,
            user: flags.user,
        };
        let mut config = match flags.kubeconfig {
            Some(path) => {
                Config::from_custom_kubeconfig(Kubeconfig::read_from(path)?, &options).await?
            }
            None if options.context.is_none()
                && options.cluster.is_none()
                && options.user.is_none() =>
            {
                Config::infer()
                    .await
                    .context("cannot find a cluster; set KUBECONFIG, or pass --kubeconfig")?
            }
            None => Config::from_kubeconfig(&options).await?,
        };
        if let Some(token) = flags.token {
            config.auth_info = kube::config::AuthInfo {
                token: Some(token.into()),
                ..Default::default()
            };
        }
        let identity = &mut config.auth_info;
        identity.impersonate = flags.as_user.or(identity.impersonate.take());
        identity.impersonate_groups = Some(flags.as_group)
            .filter(|it| !it.is_empty())
            .or(identity.impersonate_groups.take());
        config.default_namespace = flags.namespace.unwrap_or(config.default_namespace);
        config.cluster_url = flags.server.unwrap_or(config.cluster_url);
        config.accept_invalid_certs |= flags.insecure_skip_tls_verify;
        let request_limit = Some(flags.request_timeout.duration())
            .filter(|it| !it.is_zero())
            .unwrap_or(Duration::from_hours(1));
        config.connect_timeout = Some(request_limit);
        config.read_timeout = None;
        let patient = Client::try_from(config.clone())?;
        config.read_timeout = Some(request_limit);
        Ok(Self {
            client: Client::try_from(config)?,
            patient,
            request_limit,
        })
    }

    pub fn namespace(&self) -> &str {
        self.client.default_namespace()
    }

    pub async fn caches(&self, of_all_namespaces: bool) -> anyhow::Result<Vec<DataCache>> {
        let listed = match self.api(of_all_namespaces).list(&Default::default()).await {
            Err(kube::Error::Api(refusal)) if refusal.code == 404 => {
                bail!("this cluster has no DataCache CRD; install the chart")
            }
            listed => listed?,
        };
        listed.into_iter().map(read).collect()
    }

    /// The one of that name, or else the only one.
    pub async fn cache(&self, name: Option<String>) -> anyhow::Result<DataCache> {
        let namespace = self.namespace();
        if let Some(name) = name {
            let found = self.api(false).get_opt(&name).await?;
            return read(found.with_context(|| {
                format!("the namespace {namespace} has no DataCache {name:?}")
            })?);
        }
        let mut caches = self.caches(false).await?;
        let names: Vec<_> = caches.iter().map(ResourceExt::name_any).collect();
        match caches.pop() {
            Some(only) if caches.is_empty() => Ok(only),
            Some(_) => bail!("choose a DataCache with --cache: {}", names.join(", ")),
            None => {
                bail!("the namespace {namespace} has no DataCache; choose another with --namespace")
            }
        }
    }

    /// Of the client of that name, or else of the first.
    pub async fn keys(&self, cache: &DataCache, client: Option<&str>) -> anyhow::Result<Keys> {
        let clients = &cache.spec.clients;
        let Some(at) = clients
            .iter()
            .position(|it| client.is_none_or(|name| name == it.name))
        else {
            bail!(
                "choose one of the clients: {}",
                clients
                    .iter()
                    .map(|it| &*it.name)
                    .collect::<Vec<_>>()
                    .join(", ")
            );
        };
        let name = cache.client_secret(&clients[at]);
        let data = Api::<Secret>::default_namespaced(self.client.clone())
            .get(&name)
            .await?
            .data
            .unwrap_or_default();
        let secrets = [(
            name,
            data.into_iter()
                .map(|(key, value)| (key, value.0))
                .collect(),
        )]
        .into();
        Ok(Manifest {
            cache: cache.clone(),
            secrets,
        }
        .client_keys()
        .swap_remove(at)
        .1?)
    }

    fn api(&self, of_all_namespaces: bool) -> Api<DynamicObject> {
        let (client, resource) = (self.client.clone(), ApiResource::erase::<DataCache>(&()));
        if of_all_namespaces {
            Api::all_with(client, &resource)
        } else {
            Api::default_namespaced_with(client, &resource)
        }
    }
}

/// Only the parts of the spec that the plugin shows, so that a newer CRD or a bad size does not get in its way.
fn read(object: DynamicObject) -> anyhow::Result<DataCache> {
    let given = &object.data["spec"];
    let clients = given["clients"].as_array().into_iter().flatten();
    let clients: Vec<_> = clients
        .map(|client| json!({"name": client["name"], "secret": client["secret"]}))
        .collect();
    let origin = json!({"region": given["origin"]["region"], "credentialsSecret": given["origin"]["credentialsSecret"], "caSecret": given["origin"]["caSecret"]});
    let blocks = json!({"enabled": given["blockCache"]["enabled"]});
    let queries = json!({"enabled": given["queryCache"]["enabled"] == true});
    let tls = given["tls"]
        .get("secret")
        .map(|secret| json!({"secret": secret}));
    let spec = json!({"clients": clients, "origin": origin, "blockCache": blocks, "tls": tls, "queryCache": queries});
    let spec: DataCacheSpec = serde_json::from_value(spec)
        .with_context(|| format!("cannot read {}", object.name_any()))?;
    Ok(DataCache {
        status: serde_json::from_value(object.data["status"].clone()).ok(),
        metadata: object.metadata,
        spec,
    })
}

/// The error and its causes, with the API server's own words for a refusal.
pub fn describe(error: &anyhow::Error) -> String {
    let mut parts = Vec::<String>::new();
    for cause in error.chain() {
        if let Some(kube::Error::Api(refusal)) = cause.downcast_ref() {
            parts.push(refusal.message.clone());
            break;
        }
        let text = cause.to_string();
        parts
            .extend(Some(text).filter(|text| parts.last().is_none_or(|last| !last.contains(text))));
    }
    parts.join(": ")
}
