//! Gives staged bytes their object's name. Parts may have any size, so they are cut into the object's blocks anew.

use std::{sync::Arc, time::Duration};

use datacache_store::{BlockKey, Label};
use tokio::time::timeout;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::{Write, staging::Staged};
use crate::{metrics::Skip, read::version_of, warm_up};

const BUDGET_LIMIT: Duration = Duration::from_secs(10);

pub struct Commit {
    write: Write,
    parts: Vec<Staged>,
    version_id: Option<String>,
    /// Reads of the object wait a little for this to be dropped.
    _awaited: DropGuard,
    superseded: CancellationToken,
}

impl Commit {
    pub fn new(write: Write, parts: Vec<Staged>, version_id: Option<String>) -> Self {
        let awaited = write
            .agent
            .cache
            .objects
            .expect_write_through(write.target.current_name());
        Self {
            write,
            parts,
            version_id,
            _awaited: awaited.clone().drop_guard(),
            superseded: awaited,
        }
    }

    pub fn start(self, etag: &str) {
        let (write, size) = (&self.write, self.parts.iter().map(|part| part.bytes).sum());
        let version = version_of(
            &format!("\"{}\"", etag.trim_matches('"')),
            self.version_id.as_deref(),
        );
        let label = Arc::new(Label {
            name: write.target.current_name().to_owned(),
            version,
            size,
        });
        write.agent.clone().cache.spawn_fill(async move {
            let Write {
                agent,
                settings,
                terms,
                ..
            } = self.write.clone();
            match self.copy(&label).await {
                Some(()) if terms.refreshes() => {
                    warm_up::pass_to_owners(&agent, &settings, &label).await
                }
                Some(()) => {}
                None => tracing::debug!(object = label.name, "a written object was not cached"),
            }
        });
    }

    async fn copy(mut self, label: &Arc<Label>) -> Option<()> {
        let (write, block_bytes) = (&self.write, self.write.settings.block_bytes as usize);
        let id = write.settings.id_of(label);
        // An object of one block is in memory already, with a permit of its own.
        let needed = if label.size > block_bytes as u64 {
            block_bytes as u32
        } else {
            0
        };
        let permit = timeout(
            BUDGET_LIMIT,
            write.agent.write_through.commits.acquire_many(needed),
        )
        .await;
        let _permit = permit
            .inspect_err(|_| write.terms.skipped(&write.agent, Skip::Busy))
            .ok()?;

        // A block is stored only if it has its full length, so a staged block that is gone costs the blocks it touches.
        let (mut block, mut offset) = (Vec::new(), 0);
        for part in &mut self.parts {
            let (part_end, staged_bytes) = (offset + part.bytes, u64::from(part.block_bytes));
            for number in 0..part.bytes.div_ceil(staged_bytes) as u32 {
                let (mut data, end) = (
                    part.take(&write.agent, number).await,
                    part_end.min(offset + staged_bytes),
                );
                while offset < end {
                    let start = offset - offset % block_bytes as u64;
                    let block_end = label.size.min(start + block_bytes as u64);
                    let length = block_end.min(end) - offset;
                    if let Some(data) = &mut data {
                        block.reserve_exact((block_end - start) as usize - block.len());
                        block.extend_from_slice(&data.split_to(length as usize));
                    }
                    offset += length;
                    if self.superseded.is_cancelled() {
                        return None;
                    }
                    if offset == block_end {
                        let whole = Some(std::mem::take(&mut block))
                            .filter(|block| block.len() as u64 == block_end - start);
                        write
                            .keep(id.block((start / block_bytes as u64) as u32), label, whole)
                            .await;
                    }
                }
            }
        }
        Some(())
    }
}

impl Write {
    async fn keep(&self, key: BlockKey, label: &Arc<Label>, data: Option<Vec<u8>>) {
        let (cache, bytes) = (&self.agent.cache, data.as_ref().map_or(0, Vec::len));
        let is_kept = match data {
            None => false,
            Some(data) if cache.blocks.is_usable() => {
                cache.store(key, label, data.into(), self.admission()).await
            }
            Some(data) => {
                cache.pages.insert(key, label, 0, data);
                cache.pages.contains(key, 0..bytes as u32)
            }
        };
        if is_kept {
            self.terms.filled(bytes as u64)
        } else {
            self.terms.skipped(&self.agent, Skip::NoRoom)
        }
    }
}
