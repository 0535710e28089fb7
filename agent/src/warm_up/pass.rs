//! One pass over a plan: each batch in turn, on all members at once.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::{Duration, Instant},
};

use futures::future::join_all;
use parking_lot::Mutex;

use super::{
    batch::{Manner, Order, Tally},
    crew,
    plan::Plan,
};
use crate::Agent;

/// How long a member may fail before the job goes on without it. A pod's restart takes less.
const ABSENCE_LIMIT: Duration = Duration::from_secs(45);
const RETRY_EVERY: Duration = Duration::from_secs(1);
/// Each needs the members to have changed.
const MAX_RESTARTS: usize = 20;

/// A pass so far.
#[derive(Clone, Default)]
pub struct Sums {
    /// By member.
    pub tallies: BTreeMap<String, Tally>,
    pub batches: u64,
    /// The members' parts of the batch under way.
    current: Vec<Arc<Mutex<Tally>>>,
    /// How many members hold each byte.
    copies: u64,
}

impl Sums {
    /// A figure of all members, for one copy of the data.
    pub fn of(&self, figure: fn(&Tally) -> u64) -> u64 {
        let all = self
            .tallies
            .values()
            .map(figure)
            .chain(self.current.iter().map(|tally| figure(&tally.lock())));
        all.sum::<u64>() / self.copies.max(1)
    }

    fn add(&mut self, member: &str, more: Tally) {
        let sum = self.tallies.entry(member.into()).or_default();
        *sum = Tally {
            bytes: sum.bytes + more.bytes,
            cost_bytes: sum.cost_bytes + more.cost_bytes,
            cached_bytes: sum.cached_bytes + more.cached_bytes,
            loaded_bytes: sum.loaded_bytes + more.loaded_bytes,
            error: more.error.or(sum.error.take()),
            vanished: BTreeSet::new(),
            ..more
        };
    }
}

pub struct Passes<'a> {
    pub agent: &'a Arc<Agent>,
    /// For all but `loads` and `members`.
    pub manner: Manner,
    pub is_spread: bool,
    /// The members that the job goes on without, until they answer at the start of a pass.
    pub lost: &'a mut BTreeSet<String>,
}

impl Passes<'_> {
    /// `sums` shows the progress. A pass begins again when the members change, and skips what is cached.
    pub async fn run(
        &mut self,
        plan: &mut Plan,
        loads: bool,
        sums: &Mutex<Sums>,
    ) -> anyhow::Result<Sums> {
        self.readmit().await;
        'pass: for _ in 0..MAX_RESTARTS {
            let members = self.members();
            anyhow::ensure!(!members.is_empty(), "no agent is left to load anything");
            let manner = Manner {
                loads,
                members: if self.is_spread {
                    members.clone()
                } else {
                    Vec::new()
                },
                ..self.manner.clone()
            };
            *sums.lock() = Sums {
                copies: if self.is_spread {
                    1
                } else {
                    members.len() as u64
                },
                ..Sums::default()
            };
            for batch in &mut plan.batches {
                let order = Order {
                    manner: manner.clone(),
                    items: batch.items.clone(),
                    skip: batch.vanished.clone(),
                };
                let tallies: Vec<_> = members.iter().map(|_| Arc::default()).collect();
                sums.lock().current = tallies.clone();
                let work: Vec<_> = members
                    .iter()
                    .zip(&tallies)
                    .map(|(member, tally)| self.insist(member, &order, tally))
                    .collect();
                let (outcomes, mut sums) = (join_all(work).await, sums.lock());
                for ((member, tally), outcome) in members.iter().zip(tallies).zip(outcomes) {
                    let tally = std::mem::take(&mut *tally.lock());
                    batch.vanished.extend(&tally.vanished);
                    sums.add(member, tally);
                    if let Err(error) = outcome {
                        tracing::warn!(
                            member,
                            error = format!("{error:#}"),
                            "a warm-up goes on without a member"
                        );
                        self.lost.insert(member.clone());
                    }
                }
                sums.batches += 1;
                if self.members() != members {
                    continue 'pass;
                }
            }
            return Ok(sums.lock().clone());
        }
        anyhow::bail!("the group's members keep changing")
    }

    pub fn members(&self) -> Vec<String> {
        let mut members: Vec<_> = self
            .agent
            .sharing
            .group()
            .peers
            .iter()
            .map(|peer| peer.member.name.clone())
            .collect();
        if members.is_empty() {
            members.push(self.agent.environment.node.clone());
        }
        members.retain(|member| !self.lost.contains(member));
        members
    }

    async fn readmit(&mut self) {
        let lost: Vec<_> = self
            .agent
            .sharing
            .group()
            .peers
            .iter()
            .filter(|peer| self.lost.contains(&peer.member.name))
            .cloned()
            .collect();
        let answers = join_all(
            lost.iter()
                .map(|peer| peer.answers_within(RETRY_EVERY))
                .collect::<Vec<_>>(),
        )
        .await;
        *self.lost = lost
            .iter()
            .zip(answers)
            .filter(|(_, answers)| !answers)
            .map(|(peer, _)| peer.member.name.clone())
            .collect();
    }

    /// Tries again for as long as the member may be restarting, at whatever address it has by then.
    async fn insist(
        &self,
        member: &str,
        order: &Order,
        tally: &Mutex<Tally>,
    ) -> anyhow::Result<()> {
        let mut failing_since = None;
        loop {
            let peer = self
                .agent
                .sharing
                .group()
                .peers
                .iter()
                .find(|peer| peer.member.name == member)
                .cloned();
            let is_me = member == self.agent.environment.node;
            anyhow::ensure!(is_me || peer.is_some(), "it has left the group");
            let outcome =
                crew::assign(self.agent, peer.as_deref().filter(|_| !is_me), order, tally).await;
            failing_since.take_if(|_| tally.lock().loaded_bytes > 0);
            match outcome {
                Err(_)
                    if failing_since.get_or_insert_with(Instant::now).elapsed() < ABSENCE_LIMIT =>
                {
                    tokio::time::sleep(RETRY_EVERY).await
                }
                outcome => return outcome,
            }
        }
    }
}
