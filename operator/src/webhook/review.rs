//! Answers the API server's review of a new pod.
//!
//! Invariant: every pod is allowed. What cannot be done for it becomes a warning.

use std::time::Duration;

use anyhow::{Context, ensure};
use axum::{Json, extract::State};
use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use datacache_crds::{DataCache, is_label};
use http::StatusCode;
use kube::{Api, Client};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::time::timeout;

use super::patch::{self, Offer};
use crate::{
    notice::printable,
    observe,
    workload::{self, CACHE_LABEL, bucket_names},
};

/// This is less than the time that the chart has the API server wait.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_WARNING_BYTES: usize = 250;

/// The little that is needed of a review to look up its cache. A whole one can take many times its
/// size once it is parsed, so none is kept across a wait.
#[derive(Deserialize)]
struct Review {
    request: Request,
}

#[derive(Deserialize)]
struct Request {
    uid: String,
    namespace: String,
    object: Pod,
}

#[derive(Deserialize)]
struct Pod {
    metadata: Metadata,
    spec: Spec,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Spec {
    service_account_name: Option<String>,
}

#[derive(Deserialize)]
struct Metadata {
    labels: Labels,
}

#[derive(Deserialize)]
struct Labels {
    #[serde(rename = "datacache.dev/cache")]
    cache: String,
}

pub async fn review(State(client): State<Client>, body: Bytes) -> Result<Json<Value>, StatusCode> {
    let Review { request } = serde_json::from_slice(&body).or(Err(StatusCode::BAD_REQUEST))?;
    let mut response = json!({"uid": request.uid, "allowed": true});
    let outcome = timeout(LOOKUP_TIMEOUT, find_offer(&client, &request)).await;
    match outcome.context("the API server is slow").flatten() {
        Ok(None) => {}
        Ok(Some(offer)) => {
            let whole: Value = serde_json::from_slice(&body).or(Err(StatusCode::BAD_REQUEST))?;
            let operations = patch::operations(&whole["request"]["object"], &offer);
            response["patchType"] = json!("JSONPatch");
            response["patch"] = json!(BASE64_STANDARD.encode(Value::from(operations).to_string()));
        }
        Err(error) => {
            let warning = format!("the pod gets nothing for its label {CACHE_LABEL}: {error}");
            let warning = printable(&warning, MAX_WARNING_BYTES);
            tracing::warn!("{warning}");
            response["warnings"] = json!([warning]);
        }
    }
    Ok(Json(json!({
        "apiVersion": "admission.k8s.io/v1",
        "kind": "AdmissionReview",
        "response": response,
    })))
}

/// Returns `None` for a namespace that another release of the chart looks after.
async fn find_offer(client: &Client, request: &Request) -> anyhow::Result<Option<Offer>> {
    let label = &request.object.metadata.labels.cache;
    // A cache elsewhere must be named in full, or anyone could draw pods to a cache of their own.
    let (name, namespace) = label.split_once('.').unwrap_or((label, &request.namespace));
    ensure!(
        is_label(name) && is_label(namespace),
        "its value must be NAME or NAME.NAMESPACE"
    );
    let api = Api::<DataCache>::namespaced(client.clone(), namespace);
    let cache = match api.get_opt(name).await {
        Err(kube::Error::Api(refusal)) if refusal.code == 403 => return Ok(None),
        found => found?.with_context(|| format!("{namespace} has no DataCache {name}"))?,
    };
    let service = observe::service(client, &cache).await?;
    let address = service.and_then(|service| observe::cluster_ips(&service).first().copied());
    let set = observe::daemon_set(client, &cache).await?;
    let account = request.object.spec.service_account_name.as_deref();
    let own = cache.client_of_account(&format!(
        "{}/{}",
        request.namespace,
        account.unwrap_or("default")
    ));
    let clients = own.map_or(&cache.spec.clients[..], std::slice::from_ref);
    Ok(Some(Offer {
        endpoint: bucket_names::endpoint_for(&cache, clients, address)
            .unwrap_or_else(|| workload::endpoint(&cache)),
        client: own.map(|client| client.name.clone()),
        region: cache.spec.origin.region.clone(),
        agents: json!(set.and_then(|set| set.spec?.template.spec)),
    }))
}
