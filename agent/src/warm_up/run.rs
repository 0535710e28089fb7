//! Leads one run of a job to its end. A job that follows its sources has a round each time that it
//! looks for new files, and any other job has one.

use std::{collections::BTreeSet, time::Duration};

use datacache_crds::{Phase, admin::WarmUpOrder};

use super::{failure::JobFailure, round::Round, sources::Seen, status::RunStatus};
use crate::transfer::Transfers;

/// A job that follows looks this often, but spends at most a third of its time looking.
const FOLLOW_INTERVAL: Duration = Duration::from_secs(2);

pub async fn lead(transfers: &Transfers, order: &WarmUpOrder, status: &RunStatus) {
    let follows = order.spec.follow && !order.spec.dry_run;
    let mut seen = Seen::default();
    let mut lost = BTreeSet::new();
    let mut is_first = true;
    loop {
        let mut round = Round {
            transfers,
            order,
            status,
            before: status.figures(),
            is_first,
            listing_time: Duration::ZERO,
        };
        // What a round has seen counts only if the round succeeds.
        let mut seen_after = seen.clone();
        match round.run(&mut seen_after, &mut lost).await {
            Ok(message) if !follows => {
                let reason = if order.spec.dry_run {
                    "DryRun"
                } else {
                    "Warmed"
                };
                status.set(Phase::Succeeded, reason, message);
                return;
            }
            Ok(_) => {
                seen = seen_after;
                is_first = false;
                status.set(Phase::Running, "Following", "waiting for new files");
            }
            Err(error) => {
                status.end_load();
                let failure = error.downcast_ref::<JobFailure>();
                let reason = failure.map(|failure| failure.reason);
                if !follows || is_first && failure.is_some_and(|failure| failure.is_lasting) {
                    status.set(
                        Phase::Failed,
                        reason.unwrap_or("Error"),
                        format!("{error:#}"),
                    );
                    return;
                }
                status.edit_figures(|figures| *figures = round.before.clone());
                status.set(
                    Phase::Running,
                    "Retrying",
                    format!("will try again: {error:#}"),
                );
            }
        }
        tokio::time::sleep(FOLLOW_INTERVAL.max(round.listing_time * 2)).await;
    }
}
