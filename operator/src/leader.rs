//! Elects one operator, by a Lease.
//!
//! Invariant: a leader that has not renewed for `RENEW_LIMIT` stops, and nobody takes over until they have seen the Lease
//! unchanged for longer than that. Each goes by its own clock, and every write names the version that it replaces.

use std::time::{Duration, Instant};

use datacache_common::backoff::jittered;
use k8s_openapi::{
    api::coordination::v1::{Lease, LeaseSpec},
    apimachinery::pkg::apis::meta::v1::MicroTime,
    jiff::Timestamp,
};
use kube::{Api, Client, ResourceExt, api::ObjectMeta};
use tokio::time::{sleep, timeout, timeout_at};

use crate::plan::MANAGER;

const TERM: Duration = Duration::from_secs(15);
const RENEW_LIMIT: Duration = Duration::from_secs(10);
const TRY_EVERY: Duration = Duration::from_secs(2);
const REQUEST_LIMIT: Duration = Duration::from_secs(4);

/// Whether some operator leads by this Lease, as far as this machine's clock can tell.
pub fn is_held(lease: &Lease) -> bool {
    let renewed = lease
        .spec
        .as_ref()
        .filter(|spec| spec.holder_identity.is_some())
        .and_then(|spec| spec.renew_time.as_ref());
    renewed.is_some_and(|time| time.0 + TERM > Timestamp::now())
}

pub struct Candidate {
    api: Api<Lease>,
    lease: String,
    identity: String,
    /// The Lease's version, and since when it has had it.
    seen: (Option<String>, Instant),
    /// When the last write that succeeded was begun.
    renewed_at: Instant,
}

impl Candidate {
    pub fn new(client: Client, lease: String, identity: String) -> Self {
        let now = Instant::now();
        Self {
            api: Api::default_namespaced(client),
            lease,
            identity,
            seen: (None, now),
            renewed_at: now,
        }
    }

    /// Returns once this operator leads.
    pub async fn win(&mut self) {
        while self.claim().await != Some(true) {
            sleep(jittered(TRY_EVERY)).await;
        }
    }

    /// Returns once it no longer may.
    pub async fn hold(&mut self) {
        loop {
            let deadline = self.renewed_at + RENEW_LIMIT;
            let renew = async {
                sleep(TRY_EVERY).await;
                self.claim().await
            };
            if matches!(
                timeout_at(deadline.into(), renew).await,
                Err(_) | Ok(Some(false))
            ) {
                return;
            }
        }
    }

    /// Lets another take over at once. If this fails, they wait for the term to end.
    pub async fn resign(&self) {
        let release = async {
            let mut lease = self.api.get(&self.lease).await?;
            let holder = &mut lease.spec.get_or_insert_default().holder_identity;
            if holder.take_if(|holder| *holder == self.identity).is_some() {
                self.api
                    .replace(&self.lease, &Default::default(), &lease)
                    .await?;
            }
            kube::Result::<()>::Ok(())
        };
        drop(timeout(REQUEST_LIMIT, release).await);
    }

    /// Whether this operator holds the Lease now, if that is known.
    async fn claim(&mut self) -> Option<bool> {
        match timeout(REQUEST_LIMIT, self.try_claim()).await {
            Ok(Ok(holds)) => return Some(holds),
            Ok(Err(kube::Error::Api(refusal))) if refusal.code == 409 => {}
            Ok(Err(error)) => tracing::warn!(lease = self.lease, %error, "cannot claim the lease"),
            Err(_) => tracing::warn!(lease = self.lease, "the API server does not answer"),
        }
        None
    }

    async fn try_claim(&mut self) -> kube::Result<bool> {
        let began = Instant::now();
        let new = || Lease {
            metadata: ObjectMeta {
                name: Some(self.lease.clone()),
                ..Default::default()
            },
            spec: None,
        };
        let mut lease = self.api.get_opt(&self.lease).await?.unwrap_or_else(new);
        lease
            .labels_mut()
            .insert("app.kubernetes.io/name".into(), MANAGER.into());
        if lease.metadata.resource_version != self.seen.0 {
            self.seen = (lease.metadata.resource_version.clone(), Instant::now());
        }
        let (spec, now) = (
            lease.spec.take().unwrap_or_default(),
            Some(MicroTime(Timestamp::now())),
        );
        let holder = spec
            .holder_identity
            .as_ref()
            .filter(|holder| !holder.is_empty());
        let is_ours = holder == Some(&self.identity);
        if holder.is_some() && !is_ours && self.seen.1.elapsed() < TERM {
            return Ok(false);
        }
        lease.spec = Some(LeaseSpec {
            holder_identity: Some(self.identity.clone()),
            lease_duration_seconds: Some(TERM.as_secs() as i32),
            acquire_time: if is_ours {
                spec.acquire_time
            } else {
                now.clone()
            },
            renew_time: now,
            lease_transitions: Some(
                spec.lease_transitions
                    .map_or(0, |count| count.saturating_add((!is_ours).into())),
            ),
            ..LeaseSpec::default()
        });
        match lease.metadata.resource_version {
            Some(_) => {
                self.api
                    .replace(&self.lease, &Default::default(), &lease)
                    .await?
            }
            None => self.api.create(&Default::default(), &lease).await?,
        };
        self.renewed_at = began;
        Ok(true)
    }
}
