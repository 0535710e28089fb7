//! One other agent, and whether it is worth asking.
//!
//! Invariant: only the reads that are under way when a peer fails wait for it. From then on it is avoided until it answers
//! a probe, which no read waits for.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use datacache_crds::Member;
use parking_lot::Mutex;

use super::{
    PING,
    link::{Answer, Link, PeerError},
    ownership::Seat,
};

/// A peer is slow if it takes this part of its timeout on average, and is back when it answers as fast as that.
const SLOW_DIVISOR: u32 = 4;
const PROBE_PAUSES: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(16));

pub struct Peer {
    pub member: Member,
    pub seat: Seat,
    pub link: Arc<Link>,
    is_avoided: AtomicBool,
    latency: Mutex<Duration>,
}

impl Peer {
    pub fn new(member: Member, link: Arc<Link>) -> Arc<Self> {
        Arc::new(Self {
            seat: Seat::of(&member.name),
            member,
            link,
            is_avoided: false.into(),
            latency: Mutex::default(),
        })
    }

    pub fn is_avoided(&self) -> bool {
        self.is_avoided.load(Relaxed)
    }

    pub async fn post(
        &self,
        path: &str,
        json: Bytes,
        patience: Duration,
    ) -> Result<Answer, PeerError> {
        self.link
            .post(&self.member.address, path, json, patience)
            .await
    }

    pub async fn answers_within(&self, patience: Duration) -> bool {
        let Ok(mut answer) = self.post(PING, "null".into(), patience).await else {
            return false;
        };
        answer.next().await.is_ok_and(|frame| frame.is_some())
    }

    /// Notes how long the start of an answer took, or a piece that the peer had.
    pub fn took(self: &Arc<Self>, elapsed: Duration, patience: Duration) {
        let mut latency = self.latency.lock();
        *latency = (*latency * 3 + elapsed) / 4;
        if *latency > patience / SLOW_DIVISOR {
            self.avoid(&format!("it takes {latency:?} to answer"), patience);
        }
    }

    pub fn avoid(self: &Arc<Self>, why: &str, patience: Duration) {
        if self.is_avoided.swap(true, Relaxed) {
            return;
        }
        tracing::warn!(peer = self.member.name, why, "avoiding a peer");
        // The probes end when the group has no more use for this peer.
        let weak = Arc::downgrade(self);
        tokio::spawn(async move {
            let mut pause = PROBE_PAUSES.0;
            loop {
                tokio::time::sleep(pause.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
                let Some(peer) = weak.upgrade() else { return };
                if peer.answers_within(patience / SLOW_DIVISOR).await {
                    *peer.latency.lock() = Duration::ZERO;
                    peer.is_avoided.store(false, Relaxed);
                    return tracing::info!(peer = peer.member.name, "a peer is back");
                }
                pause = PROBE_PAUSES.1.min(pause * 2);
            }
        });
    }
}
