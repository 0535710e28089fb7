//! Keeps a copy of an upload's body as it passes, in ordinary blocks under a name that no client can ask for.

use std::{
    sync::{Arc, Weak},
    time::{Duration, Instant, SystemTime},
};

use bytes::Bytes;
use datacache_store::{Admission, BlockKey, Class, Label, ObjectId, Quota};
use tokio::{
    sync::{OwnedSemaphorePermit, oneshot},
    time::timeout,
};

use tokio_util::task::TaskTracker;

use super::Write;
use crate::{Agent, metrics::Skip, read::unix_seconds};

/// How long one upload waits for the cache in all, before it goes on uncached.
const PATIENCE: Duration = Duration::from_secs(2);

const STORE_LIMIT: Duration = Duration::from_secs(10);

/// A whole body. Any of its blocks may be evicted meanwhile. Dropping it frees the rest.
pub struct Staged {
    agent: Weak<Agent>,
    id: ObjectId,
    pub block_bytes: u32,
    pub bytes: u64,
    /// The last block of a plain put waits in memory, so a small object is written once.
    last: Option<(Bytes, OwnedSemaphorePermit)>,
    was_stored: bool,
    /// The blocks that are queued for a disk.
    storing: TaskTracker,
}

impl Staged {
    /// Reads a block, and frees its place.
    pub async fn take(&mut self, agent: &Agent, block: u32) -> Option<Bytes> {
        let (cache, key) = (&agent.cache, self.id.block(block));
        let rest = self.bytes - u64::from(block) * u64::from(self.block_bytes);
        if let Some((data, _permit)) = self
            .last
            .as_mut()
            .filter(|_| rest <= self.block_bytes.into())
        {
            return Some(std::mem::take(data));
        }
        self.storing.close();
        timeout(STORE_LIMIT, self.storing.wait()).await.ok()?;
        let length = rest.min(self.block_bytes.into()) as u32;
        if let Some(hit) = cache.pages.peek(key, 0..length) {
            cache.pages.forget(key);
            return Some(hit);
        }
        let data = cache.read_block(cache.blocks.locate(key)?, length).await;
        cache.blocks.remove(key);
        data
    }
}

impl Drop for Staged {
    fn drop(&mut self) {
        if let Some(agent) = self.agent.upgrade().filter(|_| self.was_stored) {
            agent.cache.blocks.withdraw(self.id.name);
            agent.cache.pages.forget_object(self.id.name);
        }
    }
}

pub struct Capture {
    write: Write,
    label: Arc<Label>,
    staged: Staged,
    seen_bytes: u64,
    block: Option<(Vec<u8>, OwnedSemaphorePermit)>,
    patience: Duration,
    done: oneshot::Sender<Staged>,
}

impl Capture {
    pub(super) fn new(write: Write, bytes: u64) -> (Self, oneshot::Receiver<Staged>) {
        // The form of a version's name, so that clearing a prefix takes it too.
        let name = format!(
            "{}?staged-{:032x}/{}",
            write.target.bucket(),
            fastrand::u128(..),
            write.target.key()
        );
        let (label, block_bytes) = (
            Arc::new(Label {
                name,
                version: String::new(),
                size: bytes,
            }),
            write.settings.block_bytes,
        );
        let (agent, id) = (
            Arc::downgrade(&write.agent),
            ObjectId::new("", block_bytes, &label),
        );
        let (staged, (done, receiver)) = (
            Staged {
                agent,
                id,
                block_bytes,
                bytes,
                last: None,
                was_stored: false,
                storing: TaskTracker::new(),
            },
            oneshot::channel(),
        );
        (
            Self {
                write,
                label,
                staged,
                seen_bytes: 0,
                block: None,
                patience: PATIENCE,
                done,
            },
            receiver,
        )
    }

    /// `None` if the capture has been given up.
    pub async fn push(mut self: Box<Self>, mut data: &[u8]) -> Option<Box<Self>> {
        let block_bytes = u64::from(self.staged.block_bytes);
        while !data.is_empty() {
            let (mut block, permit) = match self.block.take() {
                Some(begun) => begun,
                None => {
                    let length = self
                        .staged
                        .bytes
                        .checked_sub(self.seen_bytes)
                        .filter(|&rest| rest > 0)?
                        .min(block_bytes);
                    (
                        Vec::with_capacity(length as usize),
                        self.reserve(length as u32).await?,
                    )
                }
            };
            let now;
            (now, data) = data.split_at(data.len().min(permit.num_permits() - block.len()));
            block.extend_from_slice(now);
            self.seen_bytes += now.len() as u64;
            if block.len() < permit.num_permits() {
                self.block = Some((block, permit));
            } else if self.seen_bytes == self.staged.bytes
                && self.write.target.parameter("uploadId").is_none()
            {
                self.staged.last = Some((block.into(), permit));
            } else {
                self.stage(
                    self.staged
                        .id
                        .block(((self.seen_bytes - 1) / block_bytes) as u32),
                    block,
                    permit,
                );
            }
        }
        Some(self)
    }

    /// The body has ended and was verified.
    pub fn finish(self) {
        if self.seen_bytes == self.staged.bytes {
            drop(self.done.send(self.staged));
        }
    }

    async fn reserve(&mut self, bytes: u32) -> Option<OwnedSemaphorePermit> {
        let (budget, since) = (
            self.write.agent.write_through.budget.clone(),
            Instant::now(),
        );
        let permit = timeout(self.patience, budget.acquire_many_owned(bytes)).await;
        self.patience = self.patience.saturating_sub(since.elapsed());
        permit
            .inspect_err(|_| self.write.terms.skipped(&self.write.agent, Skip::Busy))
            .ok()?
            .ok()
    }

    fn stage(&mut self, key: BlockKey, data: Vec<u8>, permit: OwnedSemaphorePermit) {
        let cache = &self.write.agent.cache;
        self.staged.was_stored = true;
        if cache.blocks.is_usable() {
            // A quota of its own, as the query's counts these bytes when they get their real name.
            let quota = self.write.terms.quota.map(|quota| Quota {
                query: !quota.query,
                ..quota
            });
            // What may yet be refused must not displace TTL data, and is kept from other evictions in its place.
            let (is_wanted, token) = (self.write.terms.ttl.is_some(), self.staged.storing.token());
            let admission = Admission {
                staged: true,
                quota,
                is_wanted,
                written_unix_seconds: 0,
                ..self.write.admission()
            };
            cache.blocks.store(
                key,
                self.label.clone(),
                data.into(),
                admission,
                Box::new(move |_| drop((permit, token))),
            );
        } else {
            cache.pages.insert(key, &self.label, 0, data);
        }
    }
}

impl Write {
    pub(super) fn admission(&self) -> Admission {
        Admission {
            class: if self.terms.refreshes() {
                Class::Normal
            } else {
                Class::Disposable
            },
            written_unix_seconds: unix_seconds(SystemTime::now()),
            quota: self.terms.quota,
            ..Admission::default()
        }
    }
}
