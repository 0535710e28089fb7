//! One round of a job: find its files, fit them to the cache, load them, and check.
//!
//! Invariant: a round succeeds only after a pass that loads nothing has found every byte that it
//! reports.

use std::{
    collections::BTreeSet,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Result, bail};
use datacache_crds::{Figures, Phase, Placement, admin::WarmUpOrder, readable_bytes};
use parking_lot::Mutex;
use tokio::task::spawn_blocking;

use super::{
    failure::JobFailure,
    lake::CachedLake,
    pass::{PassKind, PassTotals, Passes},
    plan::{Plan, Selection},
    sources::{self, Seen},
    status::RunStatus,
};
use crate::{
    settings::Settings,
    transfer::{
        Transfers,
        batch::{BatchOptions, BatchProgress},
    },
};

/// A restart or an eviction can take blocks away between loading and checking.
const MAX_LOADS: usize = 3;
const MAX_CUTS: usize = 30;

/// All of a job that runs once. For a job that follows, it is what is new since the round before.
pub struct Round<'a> {
    pub transfers: &'a Transfers,
    pub order: &'a WarmUpOrder,
    pub status: &'a RunStatus,
    /// What the earlier rounds have done.
    pub before: Figures,
    pub is_first: bool,
    /// How long this round has taken to find its files.
    pub listing_time: Duration,
}

/// A plan, cut as far as it needs to be or may be.
struct Fitted {
    plan: Plan,
    /// If the plan is still too large, this says where and by how much.
    too_large: Option<String>,
}

/// Returns a node's room for a job. What the job finds cached in the TTL queue takes no more.
fn room(member: &BatchProgress) -> u64 {
    member.room_bytes + member.ttl_bytes.min(member.cached_bytes)
}

fn share_that_fits(member: &BatchProgress) -> f64 {
    room(member) as f64 / member.cost_bytes as f64
}

/// Returns the member whose part is furthest beyond its room, if any part is.
fn fullest(totals: &PassTotals) -> Option<(&String, &BatchProgress)> {
    let overfull = totals
        .members
        .iter()
        .filter(|(_, member)| member.cost_bytes > room(member));
    overfull.min_by(|(_, one), (_, other)| share_that_fits(one).total_cmp(&share_that_fits(other)))
}

impl Round<'_> {
    /// Runs the round, and returns what to say of its success.
    pub async fn run(&mut self, seen: &mut Seen, lost: &mut BTreeSet<String>) -> Result<String> {
        let spec = &self.order.spec;
        let settings = self.transfers.settings.load_full();
        if !settings.caching {
            bail!(JobFailure::new(
                "CachingOff",
                "the DataCache has caching turned off"
            ));
        }
        let selection = Arc::new(self.select(&settings, seen).await?);
        if selection.bytes() == 0 {
            return Ok("there was nothing to load".into());
        }
        let mut passes = Passes {
            transfers: self.transfers,
            options: self.batch_options(&settings),
            is_spread: spec.placement == Placement::Spread && settings.cache.spec.sharing.enabled,
            lost,
        };
        self.status
            .set(Phase::Running, "Checking", "finding what is cached already");
        let Fitted {
            mut plan,
            too_large,
        } = self.fit(&selection, &mut passes).await?;
        let figures = self.status.figures();
        let noun = if plan.objects == 1 {
            "object"
        } else {
            "objects"
        };
        let size = format!("{} {noun}, {}", plan.objects, readable_bytes(plan.bytes));
        let mut message = match too_large {
            Some(why) if spec.dry_run => return Ok(format!("{size}; it does not fit: {why}")),
            Some(why) => bail!(JobFailure::new(
                "TooLarge",
                format!("{why}; set force to load what fits")
            )),
            None if spec.dry_run => {
                let cached = readable_bytes(figures.already_cached_bytes);
                format!("{size}, of which {cached} is cached; it fits")
            }
            None => format!("warmed {size}{}", self.load(&mut plan, &mut passes).await?),
        };
        if figures.skipped_bytes > 0 {
            message += &format!(
                "; {} more does not fit",
                readable_bytes(figures.skipped_bytes)
            );
        }
        Ok(message)
    }

    async fn select(&mut self, settings: &Arc<Settings>, seen: &mut Seen) -> Result<Selection> {
        let started = Instant::now();
        let lake = CachedLake {
            path: self.transfers.path.clone(),
            settings: settings.clone(),
            uncacheable: Arc::default(),
        };
        let show_count = |objects| {
            let total = self.before.total_objects + objects;
            self.status
                .edit_figures(|figures| figures.total_objects = total);
        };
        let selection = sources::select(&lake, self.transfers, self.order, seen, show_count).await;
        self.listing_time = started.elapsed();
        selection
    }

    fn batch_options(&self, settings: &Settings) -> BatchOptions {
        let spec = &self.order.spec;
        BatchOptions {
            block_bytes: settings.block_bytes,
            is_wanted: true,
            ttl_seconds: spec.ttl.as_ref().map(|ttl| ttl.duration().as_secs()),
            bytes_per_second: spec
                .bandwidth_limit
                .as_ref()
                .and_then(|limit| limit.bytes()),
            donors: self.order.groups.values().cloned().collect(),
            ..BatchOptions::default()
        }
    }

    /// Cuts the selection, coldest first, until every node has room for its part. What a job names
    /// is cut only if the job is forced or is following already.
    async fn fit(&self, selection: &Arc<Selection>, passes: &mut Passes<'_>) -> Result<Fitted> {
        let spec = &self.order.spec;
        let may_cut_named = spec.force || !self.is_first || spec.follow && self.order.is_resumed;
        let least_bytes = if may_cut_named {
            0
        } else {
            selection.named.bytes
        };
        let all_bytes = selection.bytes();
        let mut bytes = all_bytes;
        let mut cuts = 0;
        loop {
            let shared = selection.clone();
            let mut plan = spawn_blocking(move || shared.cut(bytes)).await??;
            let totals = passes
                .run(&mut plan, PassKind::Count, &Mutex::default())
                .await?;
            let usable_bytes = if passes.is_spread {
                totals.sum(room)
            } else {
                totals.members.values().map(room).min().unwrap_or(0)
            };
            let fullest = fullest(&totals);
            self.status.edit_figures(|figures| {
                *figures = self.before.clone();
                figures.total_objects += plan.objects;
                figures.total_bytes += plan.bytes;
                figures.total_batches += plan.batches.len() as u64;
                figures.already_cached_bytes += totals.sum(|member| member.cached_bytes);
                figures.skipped_bytes += all_bytes - plan.bytes;
                figures.usable_bytes = usable_bytes;
                figures.fits = Some(fullest.is_none() && cuts == 0);
            });
            let Some((node, member)) = fullest else {
                if plan.bytes == 0 {
                    let all = readable_bytes(all_bytes);
                    let message = format!("a node has room for nothing of the job's {all}");
                    bail!(JobFailure::new("TooLarge", message));
                }
                return Ok(Fitted {
                    plan,
                    too_large: None,
                });
            };
            if bytes == least_bytes || cuts == MAX_CUTS {
                let why = format!(
                    "the job has {} and the cache can use {}; \
                     {node} would get {} and has room for {}",
                    readable_bytes(plan.bytes),
                    readable_bytes(usable_bytes),
                    readable_bytes(member.cost_bytes),
                    readable_bytes(room(member)),
                );
                return Ok(Fitted {
                    plan,
                    too_large: Some(why),
                });
            }
            let next_bytes = plan.bytes as f64 * share_that_fits(member).min(0.99);
            bytes = least_bytes.max(next_bytes as u64);
            cuts += 1;
        }
    }

    /// Loads the plan until a check finds all of it, and returns what to add to the job's message.
    async fn load(&self, plan: &mut Plan, passes: &mut Passes<'_>) -> Result<String> {
        let status = self.status;
        let mut loads = 0;
        loop {
            status.set(Phase::Running, "Loading", "loading");
            status.edit_figures(|figures| {
                figures.warmed_bytes = self.before.warmed_bytes;
                figures.finished_batches = self.before.finished_batches;
            });
            status.begin_load();
            let loaded = passes.run(plan, PassKind::Load, &status.load).await?;
            loads += 1;

            status.set(
                Phase::Running,
                "Verifying",
                "checking that everything is cached",
            );
            let found = passes.run(plan, PassKind::Count, &Mutex::default()).await?;
            let vanished = plan.vanished()?;
            status.end_load();
            status.edit_figures(|figures| {
                figures.warmed_bytes =
                    self.before.warmed_bytes + found.sum(|member| member.cached_bytes);
                figures.finished_batches = figures.total_batches;
                figures.vanished_objects = self.before.vanished_objects + vanished.objects;
                figures.vanished_bytes = self.before.vanished_bytes + vanished.bytes;
            });

            let missing_bytes = found
                .members
                .values()
                .map(|member| member.bytes - member.cached_bytes)
                .sum();
            if missing_bytes == 0 {
                return Ok(remarks(vanished.objects, passes.lost));
            }
            if loads == MAX_LOADS {
                let error = loaded
                    .members
                    .values()
                    .find_map(|member| member.error.as_deref());
                let message = format!(
                    "{} of {} is not cached after {loads} tries: {}",
                    readable_bytes(missing_bytes),
                    readable_bytes(plan.bytes),
                    error.unwrap_or("the cache does not keep them"),
                );
                bail!(JobFailure::new("NotCached", message));
            }
        }
    }
}

fn remarks(vanished_objects: u64, lost: &BTreeSet<String>) -> String {
    let mut remarks = String::new();
    if vanished_objects > 0 {
        remarks += &format!("; {vanished_objects} vanished meanwhile");
    }
    if let Some(node) = lost.first() {
        remarks += &format!("; {} of the nodes took no part, such as {node}", lost.len());
    }
    remarks
}
