//! Elects one operator, by a Lease.
//!
//! Invariant: a leader that has not renewed for `RENEW_TIMEOUT` stops, and nobody takes over until
//! they have seen the Lease unchanged for longer than that. Each goes by its own clock, and every
//! write names the version that it replaces.

use std::time::{Duration, Instant};

use datacache_common::backoff::jittered;
use k8s_openapi::{
    api::coordination::v1::{Lease, LeaseSpec},
    apimachinery::pkg::apis::meta::v1::MicroTime,
    jiff::Timestamp,
};
use kube::{Api, Client, ResourceExt};
use tokio::time::{sleep, timeout, timeout_at};

use crate::plan::MANAGER;

/// How long the Lease must stay unchanged before another operator takes it.
const LEASE_DURATION: Duration = Duration::from_secs(15);
/// How long a leader goes on after its last renewal.
const RENEW_TIMEOUT: Duration = Duration::from_secs(10);
const RETRY_INTERVAL: Duration = Duration::from_secs(2);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(4);

/// Returns whether some operator leads by this Lease, as far as this machine's clock can tell.
pub fn is_held(lease: &Lease) -> bool {
    let Some(spec) = &lease.spec else {
        return false;
    };
    let is_current = |renewed: &MicroTime| renewed.0 + LEASE_DURATION > Timestamp::now();
    spec.holder_identity.is_some() && spec.renew_time.as_ref().is_some_and(is_current)
}

/// Who has the Lease after one attempt to take or renew it.
#[derive(PartialEq)]
enum Holder {
    Us,
    Another,
    /// The attempt failed, or lost a race with another write.
    Unknown,
}

/// This operator's part in the election.
pub struct Candidate {
    api: Api<Lease>,
    lease: String,
    identity: String,
    /// The Lease's resource version when it was last read.
    seen_version: Option<String>,
    /// When that version was first read.
    seen_since: Instant,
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
            seen_version: None,
            seen_since: now,
            renewed_at: now,
        }
    }

    /// Returns once this operator leads.
    pub async fn win(&mut self) {
        while self.claim().await != Holder::Us {
            sleep(jittered(RETRY_INTERVAL)).await;
        }
    }

    /// Keeps renewing the Lease, and returns once this operator may no longer lead.
    pub async fn hold(&mut self) {
        loop {
            let deadline = self.renewed_at + RENEW_TIMEOUT;
            let renew = async {
                sleep(RETRY_INTERVAL).await;
                self.claim().await
            };
            match timeout_at(deadline.into(), renew).await {
                Ok(Holder::Us | Holder::Unknown) => {}
                Ok(Holder::Another) | Err(_) => return,
            }
        }
    }

    /// Lets another operator take over at once. If this fails, the others wait for the Lease to run
    /// out.
    pub async fn resign(&self) {
        timeout(REQUEST_TIMEOUT, self.release()).await.ok();
    }

    async fn release(&self) -> kube::Result<()> {
        let mut lease = self.api.get(&self.lease).await?;
        let spec = lease.spec.get_or_insert_default();
        if spec.holder_identity.as_ref() == Some(&self.identity) {
            spec.holder_identity = None;
            self.api
                .replace(&self.lease, &Default::default(), &lease)
                .await?;
        }
        Ok(())
    }

    /// Makes one attempt to take or renew the Lease, and logs a failure.
    async fn claim(&mut self) -> Holder {
        match timeout(REQUEST_TIMEOUT, self.try_claim()).await {
            Ok(Ok(holder)) => return holder,
            Ok(Err(kube::Error::Api(refusal))) if refusal.code == 409 => {}
            Ok(Err(error)) => tracing::warn!(lease = self.lease, %error, "cannot claim the lease"),
            Err(_) => tracing::warn!(lease = self.lease, "the API server does not answer"),
        }
        Holder::Unknown
    }

    async fn try_claim(&mut self) -> kube::Result<Holder> {
        let started = Instant::now();
        let mut lease = self.api.get_opt(&self.lease).await?.unwrap_or_default();
        if lease.metadata.resource_version != self.seen_version {
            self.seen_version = lease.metadata.resource_version.clone();
            self.seen_since = Instant::now();
        }
        let previous = lease.spec.take().unwrap_or_default();
        let holder = previous.holder_identity.as_deref().unwrap_or_default();
        let is_ours = holder == self.identity;
        if !holder.is_empty() && !is_ours && self.seen_since.elapsed() < LEASE_DURATION {
            return Ok(Holder::Another);
        }

        let now = Some(MicroTime(Timestamp::now()));
        let transitions = match previous.lease_transitions {
            None => 0,
            Some(count) if is_ours => count,
            Some(count) => count.saturating_add(1),
        };
        lease.metadata.name = Some(self.lease.clone());
        lease
            .labels_mut()
            .insert("app.kubernetes.io/name".into(), MANAGER.into());
        lease.spec = Some(LeaseSpec {
            holder_identity: Some(self.identity.clone()),
            lease_duration_seconds: Some(LEASE_DURATION.as_secs() as i32),
            acquire_time: if is_ours {
                previous.acquire_time
            } else {
                now.clone()
            },
            renew_time: now,
            lease_transitions: Some(transitions),
            ..LeaseSpec::default()
        });
        if lease.metadata.resource_version.is_some() {
            self.api
                .replace(&self.lease, &Default::default(), &lease)
                .await?;
        } else {
            self.api.create(&Default::default(), &lease).await?;
        }
        self.renewed_at = started;
        Ok(Holder::Us)
    }
}
