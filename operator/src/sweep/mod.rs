//! Removes a cache's files from the nodes that no longer run its agent.
//!
//! The record of where they are is a ConfigMap in the operator's own namespace, and the pods that remove them run there
//! too. So it needs no finalizer: it outlives the DataCache and its namespace, and a node that is down holds up nothing.

mod ledger;

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    convert::Infallible,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Context;
use k8s_openapi::api::core::v1::{ConfigMap, Namespace, Node, Pod};
use k8s_openapi::jiff::Timestamp;
use kube::{
    Api, Resource, ResourceExt,
    api::{ListParams, Patch, PatchParams},
    runtime::reflector::{ObjectRef, Store},
};
pub use ledger::Claim;
use ledger::Ledger;
use parking_lot::Mutex;
use serde_json::json;
use sha2::{Digest, Sha256};
use tokio::time::{sleep, timeout};

use crate::{
    Options, backoff,
    controller::Guarded,
    disks::Mount,
    events::{self, Saying},
    metrics::Metrics,
    plan::MANAGER,
    scope::Scope,
    workload::{self, CACHE_LABEL},
};

const NAMESPACE_LABEL: &str = "datacache.dev/files-of-namespace";
const NAME_LABEL: &str = "datacache.dev/files-of";
const LEDGER_KEY: &str = "directories.json";
const TICK: Duration = Duration::from_secs(1);
const STEP_LIMIT: Duration = Duration::from_secs(30);
/// For one cache. A pod that waits for its node to come back does not count.
const STARTS_IN_A_STEP: usize = 10;
/// For a pod to get its image and its volumes.
const START_LIMIT: Duration = Duration::from_secs(300);
/// How often a cache whose pods are all waiting is looked at.
const WAITING_EVERY: Duration = Duration::from_secs(3);

/// A namespace and a name. A DataCache that is made again has the directories of the one before.
pub type Key = (String, String);
pub type Claims = Arc<Mutex<HashMap<Key, Claim>>>;

pub struct Sweeper {
    pub scope: Scope,
    pub options: Options,
    pub metrics: Arc<Metrics>,
    pub caches: Store<Guarded>,
    pub claims: Claims,
}

#[derive(Default)]
struct Book {
    ledger: Ledger,
    stored: Ledger,
    /// Whether some of its pods may exist.
    has_pods: bool,
    pending: i64,
    /// Of steps, in a row.
    failures: u32,
    not_before: Option<Instant>,
    /// By the pod's name: how often it has failed, and when to try again.
    retries: HashMap<String, (u32, Instant)>,
}

fn ledger_name((namespace, name): &Key) -> String {
    format!("files.{namespace}.{name}")
}

fn pod_name(key: &Key, node: &str, mounts: &[Mount]) -> String {
    format!(
        "datacache-sweep-{}",
        hex::encode(&Sha256::digest(json!([key, node, mounts]).to_string())[..8])
    )
}

impl Sweeper {
    pub async fn run(self) -> Infallible {
        let mut books = BTreeMap::new();
        for failures in 1.. {
            match timeout(STEP_LIMIT, self.load())
                .await
                .context("no answer")
                .flatten()
            {
                Ok(loaded) => {
                    books = loaded;
                    break;
                }
                Err(error) => tracing::warn!(
                    error = format!("{error:#}"),
                    "cannot read where caches have files"
                ),
            }
            sleep(backoff::after(failures)).await;
        }
        loop {
            self.claims
                .lock()
                .keys()
                .for_each(|key| _ = books.entry(key.clone()).or_default());
            for (key, book) in books
                .iter_mut()
                .filter(|(_, book)| book.not_before.is_none_or(|at| at <= Instant::now()))
            {
                match timeout(STEP_LIMIT, self.step(key, book))
                    .await
                    .context("no answer")
                    .flatten()
                {
                    Ok(()) => book.failures = 0,
                    Err(error) => {
                        book.failures += 1;
                        book.not_before = Some(Instant::now() + backoff::after(book.failures));
                        self.complain(key, &format!("{error:#}")).await;
                    }
                }
            }
            books.retain(|_, book| {
                !book.ledger.is_empty() || !book.stored.is_empty() || book.has_pods
            });
            sleep(TICK).await;
        }
    }

    async fn load(&self) -> anyhow::Result<BTreeMap<Key, Book>> {
        // The watch on a namespace that is gone is refused, and never becomes ready.
        while timeout(WAITING_EVERY, self.caches.wait_until_ready())
            .await
            .is_err()
        {
            if let Some(name) = &self.scope.namespace
                && Api::<Namespace>::all(self.scope.client.clone())
                    .get_metadata_opt(name)
                    .await?
                    .is_none()
            {
                break;
            }
        }
        let selector = self
            .scope
            .namespace
            .as_ref()
            .map_or(NAMESPACE_LABEL.into(), |it| {
                format!("{NAMESPACE_LABEL}={it}")
            });
        let api = Api::<ConfigMap>::default_namespaced(self.scope.client.clone());
        let book = |map: ConfigMap| {
            let key = (
                map.labels().get(NAMESPACE_LABEL)?.clone(),
                map.labels().get(NAME_LABEL)?.clone(),
            );
            let ledger: Ledger = serde_json::from_str(map.data.as_ref()?.get(LEDGER_KEY)?)
                .inspect_err(
                    |error| tracing::warn!(name = map.name_any(), %error, "passed over an unreadable ConfigMap"),
                )
                .ok()?;
            Some((
                key,
                Book {
                    stored: ledger.clone(),
                    ledger,
                    has_pods: true,
                    ..Book::default()
                },
            ))
        };
        Ok(api
            .list(&ListParams::default().labels(&selector))
            .await?
            .into_iter()
            .filter_map(book)
            .collect())
    }

    async fn step(&self, key: &Key, book: &mut Book) -> anyhow::Result<()> {
        let claim = self.claims.lock().get(key).cloned();
        claim.iter().for_each(|claim| book.ledger.record(claim));
        let claim = match self.caches.get(&ObjectRef::new(&key.1).within(&key.0)) {
            Some(_) => claim,
            None => {
                self.claims.lock().remove(key);
                book.not_before = Some(Instant::now() + WAITING_EVERY);
                Some(Claim {
                    seated: self.nodes_with_agents(key).await?,
                    ..Claim::default()
                })
            }
        };
        self.store(key, book).await?;
        let unused = claim
            .map(|claim| book.ledger.unused(&claim))
            .unwrap_or_default();
        self.metrics
            .pending_sweeps
            .inc_by(unused.len() as i64 - book.pending);
        book.pending = unused.len() as i64;
        if book.has_pods || !unused.is_empty() {
            book.not_before = Some(Instant::now() + WAITING_EVERY);
            self.tend(key, book, unused).await?;
        }
        self.store(key, book).await
    }

    /// Of a DataCache that is gone. Its agents may still be stopping, or have been orphaned on purpose.
    async fn nodes_with_agents<C: FromIterator<String>>(
        &self,
        (namespace, name): &Key,
    ) -> kube::Result<C> {
        let api = Api::<Pod>::namespaced(self.scope.client.clone(), namespace);
        let pods = match api
            .list(&ListParams::default().labels(&format!("{CACHE_LABEL}={name}")))
            .await
        {
            // The operator's Role has gone with the namespace.
            Err(kube::Error::Api(refusal)) if refusal.code == 403 => Vec::new(),
            listed => listed?.items,
        };
        Ok(pods
            .into_iter()
            .filter_map(|pod| pod.spec?.node_name)
            .collect())
    }

    /// Has one pod for each node with unused directories, and no other.
    async fn tend(
        &self,
        key: &Key,
        book: &mut Book,
        unused: Vec<(String, Vec<Mount>)>,
    ) -> anyhow::Result<()> {
        let (api, labels) = (
            Api::<Pod>::default_namespaced(self.scope.client.clone()),
            labels(key),
        );
        let selector = format!("{NAMESPACE_LABEL}={},{NAME_LABEL}={}", key.0, key.1);
        let listed = api.list(&ListParams::default().labels(&selector)).await?;
        let mut pods: HashMap<_, _> = listed
            .into_iter()
            .map(|pod| (pod.name_any(), pod))
            .collect();
        book.has_pods = !pods.is_empty() || !unused.is_empty();
        let names: HashSet<_> = unused
            .iter()
            .map(|(node, mounts)| pod_name(key, node, mounts))
            .collect();
        book.retries.retain(|name, _| names.contains(name));
        let (mut starts, mut refusal) = (0, Ok(()));
        for (node, mounts) in unused {
            let name = pod_name(key, &node, &mounts);
            let status = pods
                .get(&name)
                .map(|pod| pod.status.clone().unwrap_or_default());
            // Only a node that is up gives a pod its start time.
            let is_stuck = status
                .as_ref()
                .and_then(|it| it.start_time.as_ref())
                .is_some_and(|it| it.0 + START_LIMIT < Timestamp::now());
            match status.as_ref().map(|status| status.phase.as_deref()) {
                Some(Some("Succeeded")) => {
                    tracing::info!(
                        namespace = key.0,
                        name = key.1,
                        node,
                        "removed a cache's files"
                    );
                    book.ledger.strike(&node, &mounts);
                }
                Some(Some(phase))
                    if (phase == "Failed" || phase == "Pending" && is_stuck)
                        && pods[&name].meta().deletion_timestamp.is_none() =>
                {
                    let failures = book.retries.get(&name).map_or(1, |retry| retry.0 + 1);
                    book.retries.insert(
                        name,
                        (failures, Instant::now() + backoff::after(failures + 3)),
                    );
                    let status = status.unwrap_or_default();
                    let last_words =
                        status
                            .container_statuses
                            .into_iter()
                            .flatten()
                            .find_map(|it| {
                                let state = it.state?;
                                state
                                    .terminated
                                    .map_or_else(|| state.waiting?.reason, |it| it.message)
                            });
                    self.complain(
                        key,
                        &format!(
                            "on {node}: {}",
                            last_words.or(status.message).unwrap_or_default()
                        ),
                    )
                    .await;
                }
                Some(_) => drop(pods.remove(&name)),
                None if starts == STARTS_IN_A_STEP
                    || book
                        .retries
                        .get(&name)
                        .is_some_and(|it| it.1 > Instant::now()) => {}
                None => {
                    starts += 1;
                    let allowed: Vec<_> = mounts
                        .iter()
                        .filter(|it| self.options.allowed_host_paths.contains(&it.root))
                        .cloned()
                        .collect();
                    if allowed.len() < mounts.len() {
                        self.complain(
                            key,
                            &format!(
                                "on {node}: a path is no longer in allowedHostPaths, and is left"
                            ),
                        )
                        .await;
                    }
                    if allowed.is_empty() || !self.exists(&node).await? {
                        book.ledger.strike(&node, &mounts);
                        continue;
                    }
                    let spec = workload::sweep_pod(&node, &allowed, &self.options);
                    let pod = serde_json::from_value(
                        json!({"metadata": {"name": name, "labels": labels}, "spec": spec}),
                    )?;
                    refusal = refusal.and(api.create(&Default::default(), &pod).await.map(drop));
                }
            }
        }
        self.store(key, book).await?;
        for pod in pods
            .values()
            .filter(|pod| pod.meta().deletion_timestamp.is_none())
        {
            api.delete(&pod.name_any(), &Default::default()).await?;
        }
        refusal.context("the operator's namespace must admit pods with a hostPath")
    }

    async fn exists(&self, node: &str) -> kube::Result<bool> {
        let only_it = ListParams::default().fields(&format!("metadata.name={node}"));
        Ok(!Api::<Node>::all(self.scope.client.clone())
            .list_metadata(&only_it)
            .await?
            .items
            .is_empty())
    }

    async fn store(&self, key: &Key, book: &mut Book) -> anyhow::Result<()> {
        let (api, name) = (
            Api::<ConfigMap>::default_namespaced(self.scope.client.clone()),
            ledger_name(key),
        );
        if book.ledger == book.stored {
            return Ok(());
        } else if book.ledger.is_empty() {
            match api.delete(&name, &Default::default()).await {
                Err(kube::Error::Api(refusal)) if refusal.code == 404 => {}
                deleted => drop(deleted?),
            }
        } else {
            let data = json!({LEDGER_KEY: serde_json::to_string(&book.ledger)?});
            let map = json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": name, "labels": labels(key)}, "data": data});
            api.patch_metadata(
                &name,
                &PatchParams::apply(MANAGER).force(),
                &Patch::Apply(map),
            )
            .await?;
        }
        book.stored = book.ledger.clone();
        Ok(())
    }

    async fn complain(&self, key: &Key, why: &str) {
        tracing::warn!(
            namespace = key.0,
            name = key.1,
            error = why,
            "cannot remove a cache's files yet"
        );
        self.metrics.sweep_failures.inc();
        let mut ledger = ConfigMap::default();
        ledger.metadata.name = Some(ledger_name(key));
        ledger.metadata.namespace = Some(self.scope.client.default_namespace().into());
        events::record(
            &self.scope.client,
            ledger.object_ref(&()),
            true,
            Saying::new("SweepFailed", why),
        )
        .await;
    }
}

fn labels((namespace, name): &Key) -> serde_json::Value {
    json!({"app.kubernetes.io/managed-by": MANAGER, NAMESPACE_LABEL: namespace, NAME_LABEL: name})
}
