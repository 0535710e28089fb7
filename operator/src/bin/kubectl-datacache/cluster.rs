//! The connection to a cluster, made as kubectl makes it, and the choice of a DataCache.

use std::{path::PathBuf, time::Duration};

use anyhow::{Context, bail, ensure};
use clap::Args;
use datacache_crds::{BucketOrigin, DataCache, DataCacheSpec, Keys, Manifest, Period};
use datacache_operator::secrets::secret_data;
use k8s_openapi::api::core::v1::Secret;
use kube::{
    Api, Client, Config, ResourceExt,
    api::{ApiResource, DynamicObject},
    config::{KubeConfigOptions, Kubeconfig},
};
use serde_json::json;

/// The flags that say which cluster to use and as whom, as kubectl has them.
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

/// A connection to the API server.
pub struct Cluster {
    pub client: Client,
    /// This client is for port forwards, which may be quiet for longer than a request may take.
    pub client_without_timeout: Client,
    pub request_timeout: Duration,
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
        if let Some(user) = flags.as_user {
            config.auth_info.impersonate = Some(user);
        }
        if !flags.as_group.is_empty() {
            config.auth_info.impersonate_groups = Some(flags.as_group);
        }
        if let Some(namespace) = flags.namespace {
            config.default_namespace = namespace;
        }
        if let Some(server) = flags.server {
            config.cluster_url = server;
        }
        config.accept_invalid_certs |= flags.insecure_skip_tls_verify;
        let request_timeout = match flags.request_timeout.duration() {
            Duration::ZERO => Duration::from_hours(1),
            given => given,
        };
        config.connect_timeout = Some(request_timeout);
        config.read_timeout = None;
        let client_without_timeout = Client::try_from(config.clone())?;
        config.read_timeout = Some(request_timeout);
        Ok(Self {
            client: Client::try_from(config)?,
            client_without_timeout,
            request_timeout,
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

    /// Returns the DataCache of that name, or without a name, the namespace's only one.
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

    /// Returns the keys of the client of that name, or without a name, of the first.
    pub async fn keys(&self, cache: &DataCache, client: Option<&str>) -> anyhow::Result<Keys> {
        let clients = cache.spec.clients.iter();
        let clients: Vec<_> = clients.filter(|client| !client.anonymous).collect();
        ensure!(
            !clients.is_empty(),
            "{} has no client with keys",
            cache.name()
        );
        let is_chosen = |name: &str| client.is_none_or(|chosen| chosen == name);
        let Some(index) = clients.iter().position(|client| is_chosen(&client.name)) else {
            let names: Vec<_> = clients.iter().map(|client| &*client.name).collect();
            bail!("choose one of the clients: {}", names.join(", "));
        };
        let name = cache.client_secret(clients[index]);
        let api = Api::<Secret>::default_namespaced(self.client.clone());
        let Some(secret) = api.get_opt(&name).await? else {
            bail!(
                "the Secret {name} does not exist; a client with serviceAccounts \
                 has keys only if it names a secret"
            );
        };
        let data = secret_data(&secret);
        let manifest = Manifest {
            cache: cache.clone(),
            secrets: [(name, data)].into(),
        };
        let (_, keys) = manifest.client_keys().swap_remove(index);
        Ok(keys?)
    }

    fn api(&self, of_all_namespaces: bool) -> Api<DynamicObject> {
        let client = self.client.clone();
        let resource = ApiResource::erase::<DataCache>(&());
        if of_all_namespaces {
            Api::all_with(client, &resource)
        } else {
            Api::default_namespaced_with(client, &resource)
        }
    }
}

/// Reads only the parts of the spec that the plugin shows, so that a newer CRD or a bad size does
/// not get in its way.
fn read(object: DynamicObject) -> anyhow::Result<DataCache> {
    let given = &object.data["spec"];
    let clients = given["clients"].as_array().into_iter().flatten();
    let clients: Vec<_> = clients
        .map(|client| {
            let anonymous = client["anonymous"] == true;
            json!({"name": client["name"], "secret": client["secret"], "anonymous": anonymous})
        })
        .collect();
    let tls = given["tls"]
        .get("secret")
        .map(|secret| json!({"secret": secret}));
    let disks = given["blockCache"]["disks"]
        .as_array()
        .into_iter()
        .flatten();
    let paths: Vec<_> = disks
        .filter_map(|disk| Some(json!({"path": disk.get("path")?})))
        .collect();
    let origins = given["origins"].as_array().into_iter().flatten();
    let origins: Vec<_> = origins
        .filter(|entry| serde_json::from_value::<BucketOrigin>((*entry).clone()).is_ok())
        .collect();
    let spec = json!({
        "clients": clients,
        "origin": {
            "region": given["origin"]["region"],
            "credentialsSecret": given["origin"]["credentialsSecret"],
            "caSecret": given["origin"]["caSecret"],
            "proxySecret": given["origin"]["proxySecret"],
        },
        "origins": origins,
        "blockCache": {"enabled": given["blockCache"]["enabled"], "disks": paths},
        "tls": tls,
        "queryCache": {"enabled": given["queryCache"]["enabled"] == true},
    });
    let spec: DataCacheSpec = serde_json::from_value(spec)
        .with_context(|| format!("cannot read {}", object.name_any()))?;
    Ok(DataCache {
        status: serde_json::from_value(object.data["status"].clone()).ok(),
        metadata: object.metadata,
        spec,
    })
}

/// Describes an error and its causes, with the API server's own words for a refusal.
pub fn describe(error: &anyhow::Error) -> String {
    let mut parts = Vec::<String>::new();
    for cause in error.chain() {
        if let Some(kube::Error::Api(refusal)) = cause.downcast_ref() {
            parts.push(refusal.message.clone());
            break;
        }
        let text = cause.to_string();
        // Some errors already quote their cause.
        if parts.last().is_none_or(|last| !last.contains(&text)) {
            parts.push(text);
        }
    }
    parts.join(": ")
}
