//! Leads one run of a job: find, fit, load, and check.
//!
//! Invariant: a run succeeds only after a pass that loads nothing has found every byte that it reports.

use std::{
    collections::{BTreeSet, HashSet},
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use datacache_crds::{
    Figures, Phase, Placement,
    admin::{WarmUpOrder, WarmUpProgress},
    readable_bytes,
};
use parking_lot::Mutex;
use tokio::task::spawn_blocking;

use super::{
    Failure,
    batch::{Manner, Tally},
    lake::CachedLake,
    pass::{Passes, Sums},
    plan::{Plan, Wishes},
    sources::{self, Seen},
};
use crate::Agent;

/// A restart or an eviction can take blocks away between loading and checking.
const MAX_LOADS: usize = 3;
const MAX_CUTS: usize = 30;
/// A job that follows looks this often, but spends at most a third of its time looking.
const FOLLOW_EVERY: Duration = Duration::from_secs(2);

/// What a run shows of itself.
#[derive(Default)]
pub struct Board {
    progress: Mutex<WarmUpProgress>,
    /// Of the load under way, with when that began.
    load: Mutex<Sums>,
    loading_since: Mutex<Option<Instant>>,
}

impl Board {
    pub fn read(&self) -> WarmUpProgress {
        let mut progress = self.progress.lock().clone();
        if let Some(since) = *self.loading_since.lock() {
            let load = self.load.lock();
            progress.figures.warmed_bytes +=
                load.of(|tally| tally.cached_bytes + tally.loaded_bytes);
            progress.figures.finished_batches += load.batches;
            progress.bytes_per_second =
                (load.of(|tally| tally.loaded_bytes) as f64 / since.elapsed().as_secs_f64()) as u64;
        }
        progress
    }

    pub fn say(&self, phase: Phase, reason: &str, message: impl ToString) {
        let mut progress = self.progress.lock();
        (progress.phase, progress.reason, progress.message) =
            (phase, reason.into(), message.to_string());
    }

    fn figures<T>(&self, edit: impl FnOnce(&mut Figures) -> T) -> T {
        edit(&mut self.progress.lock().figures)
    }
}

pub async fn lead(agent: &Arc<Agent>, order: &WarmUpOrder, board: &Board) {
    let (mut seen, mut is_first, follows) = (
        Seen::default(),
        true,
        order.spec.follow && !order.spec.dry_run,
    );
    let mut lost = BTreeSet::new();
    loop {
        let (mut next, before) = (seen.clone(), board.figures(|figures| figures.clone()));
        let mut round = Round {
            agent,
            order,
            board,
            before: before.clone(),
            is_first,
            looked_for: Duration::ZERO,
        };
        match round.run(&mut next, &mut lost).await {
            Ok(message) if !follows => {
                return board.say(
                    Phase::Succeeded,
                    if order.spec.dry_run {
                        "DryRun"
                    } else {
                        "Warmed"
                    },
                    message,
                );
            }
            Ok(_) => {
                (seen, is_first) = (next, false);
                board.say(Phase::Running, "Following", "waiting for new files");
            }
            Err(error) => {
                *board.loading_since.lock() = None;
                let reason = error
                    .downcast_ref::<Failure>()
                    .map(|failure| failure.reason);
                if !follows || is_first && reason.is_some() {
                    return board.say(
                        Phase::Failed,
                        reason.unwrap_or("Error"),
                        format_args!("{error:#}"),
                    );
                }
                board.figures(|figures| *figures = before);
                board.say(
                    Phase::Running,
                    "Retrying",
                    format_args!("will try again: {error:#}"),
                );
            }
        }
        tokio::time::sleep(FOLLOW_EVERY.max(round.looked_for * 2)).await;
    }
}

/// All of a job that runs once. For one that follows, what is new since the round before.
struct Round<'a> {
    agent: &'a Arc<Agent>,
    order: &'a WarmUpOrder,
    board: &'a Board,
    /// What earlier rounds have done.
    before: Figures,
    is_first: bool,
    looked_for: Duration,
}

/// A node's room. What a job finds cached in the TTL queue takes no more.
fn room(tally: &Tally) -> u64 {
    tally.room_bytes + tally.ttl_bytes.min(tally.cached_bytes)
}

impl Round<'_> {
    /// Returns what to say of its success.
    async fn run(&mut self, seen: &mut Seen, lost: &mut BTreeSet<String>) -> Result<String> {
        let (spec, settings, since) = (
            &self.order.spec,
            self.agent.settings.load_full(),
            Instant::now(),
        );
        if !settings.caching {
            return Err(Failure::new("CachingOff", "the DataCache has caching turned off").into());
        }
        let lake = CachedLake {
            agent: self.agent.clone(),
            settings: settings.clone(),
        };
        let counted = |objects| {
            self.board
                .figures(|figures| figures.total_objects = self.before.total_objects + objects)
        };
        let wishes = sources::find(&lake, self.order, seen, counted).await;
        self.looked_for = since.elapsed();
        let wishes = Arc::new(wishes?);
        if wishes.bytes() == 0 {
            return Ok("there was nothing to load".into());
        }
        let manner = Manner {
            block_bytes: settings.block_bytes,
            is_wanted: true,
            ttl_seconds: spec.ttl.as_ref().map(|ttl| ttl.duration().as_secs()),
            bytes_per_second: spec
                .bandwidth_limit
                .as_ref()
                .and_then(|limit| limit.bytes()),
            donors: self.order.groups.values().cloned().collect(),
            ..Manner::default()
        };
        let is_spread = spec.placement == Placement::Spread && settings.cache.spec.sharing.enabled;
        let mut passes = Passes {
            agent: self.agent,
            manner,
            is_spread,
            lost,
        };
        self.board
            .say(Phase::Running, "Checking", "finding what is cached already");
        let (mut plan, too_large) = self.fit(&wishes, &mut passes).await?;
        let Figures {
            already_cached_bytes,
            skipped_bytes,
            ..
        } = self.board.figures(|figures| figures.clone());
        let mut message = format!("{} objects, {}", plan.objects, readable_bytes(plan.bytes));
        match too_large {
            Some(why) if spec.dry_run => return Ok(format!("{message}; it does not fit: {why}")),
            Some(why) => {
                return Err(Failure::new(
                    "TooLarge",
                    format_args!("{why}; set force to load what fits"),
                )
                .into());
            }
            None if spec.dry_run => {
                message += &format!(
                    ", of which {} is cached; it fits",
                    readable_bytes(already_cached_bytes)
                )
            }
            None => {
                message = format!(
                    "warmed {message}{}",
                    self.load(&mut plan, &mut passes).await?
                )
            }
        }
        Ok(if skipped_bytes > 0 {
            format!(
                "{message}; {} more does not fit",
                readable_bytes(skipped_bytes)
            )
        } else {
            message
        })
    }

    /// The most of the wishes that fits. Where they may not be cut that far, the least that they may be cut to, and why
    /// that is too much.
    async fn fit(
        &self,
        wishes: &Arc<Wishes>,
        passes: &mut Passes<'_>,
    ) -> Result<(Plan, Option<String>)> {
        let (all, least) = (
            wishes.bytes(),
            if self.order.spec.force
                || !self.is_first
                || self.order.spec.follow && self.order.is_resumed
            {
                0
            } else {
                wishes.named.bytes
            },
        );
        let mut bytes = all;
        for cuts in 0.. {
            let shared = wishes.clone();
            let mut plan = spawn_blocking(move || shared.cut(bytes)).await??;
            let sums = passes.run(&mut plan, false, &Mutex::default()).await?;
            let part_that_fits = |tally: &Tally| room(tally) as f64 / tally.cost_bytes as f64;
            let overfull = sums
                .tallies
                .iter()
                .filter(|(_, tally)| tally.cost_bytes > room(tally));
            let fullest =
                overfull.min_by(|a, b| part_that_fits(a.1).total_cmp(&part_that_fits(b.1)));
            let usable = if passes.is_spread {
                sums.of(room)
            } else {
                sums.tallies.values().map(room).min().unwrap_or(0)
            };
            self.board.figures(|figures| {
                *figures = Figures {
                    total_objects: self.before.total_objects + plan.objects,
                    total_bytes: self.before.total_bytes + plan.bytes,
                    total_batches: self.before.total_batches + plan.batches.len() as u64,
                    already_cached_bytes: self.before.already_cached_bytes
                        + sums.of(|tally| tally.cached_bytes),
                    skipped_bytes: self.before.skipped_bytes + all - plan.bytes,
                    usable_bytes: usable,
                    fits: Some(fullest.is_none() && cuts == 0),
                    ..self.before.clone()
                }
            });
            let Some((node, tally)) = fullest else {
                if plan.bytes == 0 {
                    break;
                }
                return Ok((plan, None));
            };
            if bytes == least || cuts == MAX_CUTS {
                let [job, usable, part, room] =
                    [plan.bytes, usable, tally.cost_bytes, room(tally)].map(readable_bytes);
                return Ok((
                    plan,
                    Some(format!(
                        "the job has {job} and the cache can use {usable}; {node} would get {part} and has room for {room}"
                    )),
                ));
            }
            bytes = ((plan.bytes as f64 * part_that_fits(tally).min(0.99)) as u64).max(least);
        }
        Err(Failure::new(
            "TooLarge",
            format_args!(
                "a node has room for nothing of the job's {}",
                readable_bytes(all)
            ),
        )
        .into())
    }

    /// Returns what there is to add to the message.
    async fn load(&self, plan: &mut Plan, passes: &mut Passes<'_>) -> Result<String> {
        let (board, mut loads) = (self.board, 0);
        loop {
            board.say(Phase::Running, "Loading", "loading");
            board.figures(|figures| {
                (figures.warmed_bytes, figures.finished_batches) =
                    (self.before.warmed_bytes, self.before.finished_batches)
            });
            (*board.load.lock(), *board.loading_since.lock()) =
                (Sums::default(), Some(Instant::now()));
            let loaded = passes.run(plan, true, &board.load).await?;
            board.say(
                Phase::Running,
                "Verifying",
                "checking that everything is cached",
            );
            let found = passes.run(plan, false, &Mutex::default()).await?;
            let (vanished_objects, vanished_bytes) = vanished(plan)?;
            let (cached, missing) = (
                found.of(|tally| tally.cached_bytes),
                found
                    .tallies
                    .values()
                    .map(|tally| tally.bytes - tally.cached_bytes)
                    .sum(),
            );
            *board.loading_since.lock() = None;
            board.figures(|figures| {
                (figures.warmed_bytes, figures.finished_batches) =
                    (self.before.warmed_bytes + cached, figures.total_batches);
                figures.vanished_objects = self.before.vanished_objects + vanished_objects;
                figures.vanished_bytes = self.before.vanished_bytes + vanished_bytes;
            });
            loads += 1;
            if missing == 0 {
                let vanished = (vanished_objects > 0)
                    .then(|| format!("; {vanished_objects} vanished meanwhile"));
                let lost = passes.lost.first().map(|node| {
                    format!(
                        "; {} of the nodes took no part, such as {node}",
                        passes.lost.len()
                    )
                });
                return Ok(vanished.into_iter().chain(lost).collect());
            } else if loads == MAX_LOADS {
                let why = loaded
                    .tallies
                    .into_values()
                    .find_map(|tally| tally.error)
                    .unwrap_or("the cache does not keep them".into());
                let [missing, all] = [missing, plan.bytes].map(readable_bytes);
                return Err(Failure::new(
                    "NotCached",
                    format_args!("{missing} of {all} is not cached after {loads} tries: {why}"),
                )
                .into());
            }
        }
    }
}

/// Objects and bytes.
fn vanished(plan: &Plan) -> Result<(u64, u64)> {
    let (mut names, mut bytes) = (HashSet::new(), 0);
    for batch in plan
        .batches
        .iter()
        .filter(|batch| !batch.vanished.is_empty())
    {
        for (_, item) in batch
            .items
            .items()?
            .iter()
            .enumerate()
            .filter(|(number, _)| batch.vanished.contains(number))
        {
            names.insert(datacache_store::NameHash::of(&item.name));
            bytes += item.bytes();
        }
    }
    Ok((names.len() as u64, bytes))
}
