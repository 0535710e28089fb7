//! Caches what is written through the agent, once the origin has accepted it.
//!
//! Invariant: bytes get an object's name only with the ETag that the origin gave in answer to those very bytes. Until
//! then they are staged under a random name. A read finds them only after the origin has named that ETag to it again.

mod commit;
mod staging;
mod uploads;

use std::sync::Arc;

use bytes::Bytes;
use commit::Commit;
use datacache_crds::Populate;
use http::{HeaderMap, Method, Response, header, request::Parts};
pub use staging::Capture;
use staging::Staged;
use tokio::sync::{Semaphore, oneshot};
use uploads::Uploads;

use crate::{
    Agent,
    admission::Terms,
    config::Settings,
    gateway::{Operation, documents},
    metrics::Skip,
    target::Target,
};

/// For blocks on their way to a tier. It is apart from the reads' budget, as a client can be slow to send a block.
const BUDGET_BYTES: usize = 32 << 20;
const MAX_ANSWER_BYTES: usize = 64 << 10;

pub struct WriteThrough {
    budget: Arc<Semaphore>,
    /// For the block that a commit puts together. It holds a part of the other budget while it waits for this.
    commits: Semaphore,
    uploads: Uploads,
}

impl Default for WriteThrough {
    fn default() -> Self {
        Self {
            budget: Arc::new(Semaphore::new(BUDGET_BYTES)),
            commits: Semaphore::new(BUDGET_BYTES / 2),
            uploads: Uploads::default(),
        }
    }
}

impl WriteThrough {
    pub fn drop_abandoned(&self) {
        self.uploads.trim();
    }

    pub fn used_bytes(&self) -> u64 {
        (BUDGET_BYTES + BUDGET_BYTES / 2
            - self.budget.available_permits()
            - self.commits.available_permits()) as u64
    }
}

/// One request that is not a read.
#[derive(Clone)]
pub struct Write {
    agent: Arc<Agent>,
    settings: Arc<Settings>,
    terms: Terms,
    target: Target,
}

/// What to do when the origin has accepted a request.
pub struct Sequel {
    write: Write,
    step: Step,
}

enum Step {
    Put(Option<oneshot::Receiver<Staged>>),
    Part(Option<oneshot::Receiver<Staged>>),
    /// The number and ETag of each part.
    Complete(Vec<(u32, String)>),
    Abort,
}

impl Sequel {
    /// `None` for a request that leaves every object's bytes as they are. The capture is for the body, of `bytes` bytes.
    pub fn of(
        (agent, settings, terms): (&Arc<Agent>, &Arc<Settings>, &Terms),
        (operation, head, target): (Operation, &Parts, &Target),
        bytes: u64,
    ) -> (Option<Self>, Option<Capture>) {
        let write = || Write {
            agent: agent.clone(),
            settings: settings.clone(),
            terms: terms.clone(),
            target: target.clone(),
        };
        let (mut capture, is_multipart) = (None, target.parameter("uploadId").is_some());
        let mut begin = || {
            let (begun, staged) = write().capture(&head.headers, bytes)?;
            capture = Some(begun);
            Some(staged)
        };
        let step = match operation {
            Operation::PutObject => Step::Put(begin()),
            Operation::UploadPart => Step::Part(begin()),
            Operation::ChangeObject if is_multipart => Step::Complete(Vec::new()),
            Operation::StageUpload if is_multipart && head.method == Method::DELETE => Step::Abort,
            _ => return (None, None),
        };
        (
            Some(Self {
                write: write(),
                step,
            }),
            capture,
        )
    }

    /// Whether `read_body` needs to see the request's body.
    pub fn needs_body(&self) -> bool {
        matches!(self.step, Step::Complete(_))
            && self
                .write
                .agent
                .write_through
                .uploads
                .has(&self.write.target)
    }

    pub fn read_body(&mut self, body: &[u8]) {
        if self.needs_body() {
            self.step = Step::Complete(documents::parse_parts(body).unwrap_or_default());
        }
    }

    /// Takes note of a successful answer. The result must see the answer's body, and be dropped at its end.
    pub fn accepted<B>(self, answer: &Response<B>) -> Option<Completion> {
        let (Self { write, step }, headers) = (self, answer.headers());
        let (agent, etag) = (write.agent.clone(), text(headers, header::ETAG.as_str()));
        let (uploads, version_id) = (
            &agent.write_through.uploads,
            text(headers, "x-amz-version-id"),
        );
        if matches!(step, Step::Put(_) | Step::Complete(_)) {
            agent.cache.withdraw(write.target.current_name());
        }
        match step {
            Step::Put(staged) => {
                Commit::new(write, vec![staged?.try_recv().ok()?], version_id).start(&etag?)
            }
            Step::Part(staged) => uploads.add(
                &write.target,
                staged
                    .and_then(|mut staged| staged.try_recv().ok())
                    .zip(etag),
            ),
            Step::Abort => drop(uploads.take(&write.target, &[])),
            Step::Complete(listed) => {
                let parts = uploads.take(&write.target, &listed)?;
                return Some(Completion {
                    commit: Some(Commit::new(write, parts, version_id)),
                    xml: Vec::new(),
                });
            }
        }
        None
    }
}

fn text(headers: &HeaderMap, name: &str) -> Option<String> {
    Some(headers.get(name)?.to_str().ok()?.to_owned())
}

impl Write {
    fn capture(
        self,
        headers: &HeaderMap,
        bytes: u64,
    ) -> Option<(Capture, oneshot::Receiver<Staged>)> {
        // A read of an archived object fails at the origin, and one under the client's own key passes through.
        let is_unreadable = headers.keys().any(|name| {
            name.as_str()
                .starts_with("x-amz-server-side-encryption-customer")
        }) || matches!(
            text(headers, "x-amz-storage-class").as_deref(),
            Some("GLACIER" | "DEEP_ARCHIVE")
        );
        if !self.settings.caching
            || bytes == 0
            || is_unreadable
            || headers.contains_key("x-amz-copy-source")
        {
            return None;
        }
        match self.terms.populate {
            Populate::Never => self.terms.skipped(&self.agent, Skip::Never),
            _ if !self
                .could_hold(bytes + self.agent.write_through.uploads.bytes_of(&self.target)) =>
            {
                self.terms.skipped(&self.agent, Skip::NoRoom)
            }
            _ => return Some(Capture::new(self, bytes)),
        }
        None
    }

    /// An object that would take most of the cache is not worth what it would displace.
    fn could_hold(&self, bytes: u64) -> bool {
        let (blocks, pages) = (&self.agent.cache.blocks, &self.agent.cache.pages);
        match () {
            () if blocks.is_usable() => bytes <= blocks.capacity() / 2,
            () if self.terms.refreshes() => bytes <= pages.capacity() / 4,
            () => pages.used() + bytes <= pages.capacity(),
        }
    }
}

/// Reads the answer to a CompleteMultipartUpload, whose body holds the ETag, or an error after all.
pub struct Completion {
    commit: Option<Commit>,
    xml: Vec<u8>,
}

impl Completion {
    pub fn see(&mut self, piece: &Bytes) {
        let piece = if self.xml.is_empty() {
            piece.trim_ascii_start()
        } else {
            piece
        };
        self.xml
            .extend(piece.iter().take(MAX_ANSWER_BYTES - self.xml.len()));
    }
}

impl Drop for Completion {
    fn drop(&mut self) {
        if let Some((commit, etag)) = self
            .commit
            .take()
            .zip(documents::parse_completion(&self.xml))
        {
            commit.start(&etag);
        }
    }
}
