//! Has one agent, this or another, work on a batch.

use std::{sync::Arc, time::Duration};

use axum::{extract::State, response::Response};
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use super::{
    batch::{Order, Tally},
    worker,
};
use crate::{
    Agent,
    sharing::{
        BATCH, Peer, PeerError,
        serve::{Signed, respond},
    },
};

const REPORT_EVERY: Duration = Duration::from_millis(250);
const PATIENCE: Duration = Duration::from_secs(5);
const REPORT_LIMIT: Duration = Duration::from_secs(30);

/// `peer` is `None` for this agent. Dropping the future stops the work, wherever it is.
pub async fn assign(
    agent: &Arc<Agent>,
    peer: Option<&Peer>,
    order: &Order,
    tally: &Mutex<Tally>,
) -> anyhow::Result<()> {
    *tally.lock() = Tally::default();
    let Some(peer) = peer else {
        return worker::work(agent, order, tally).await;
    };
    let mut answer = peer
        .post(BATCH, serde_json::to_vec(order)?.into(), PATIENCE)
        .await?;
    while let Some(latest) = timeout(REPORT_LIMIT, answer.next_json()).await?? {
        *tally.lock() = latest;
    }
    if tally.lock().is_done {
        Ok(())
    } else {
        Err(PeerError::Broken("its answer ended early".into()).into())
    }
}

pub async fn serve_batch(
    State(agent): State<Arc<Agent>>,
    Signed(order, seal): Signed<Order>,
) -> Response {
    respond(seal, async move |mut sink| {
        let _place = agent
            .warm_ups
            .batches
            .try_acquire()
            .map_err(|_| anyhow::anyhow!("it has too many batches"))?;
        let tally = Mutex::new(Tally::default());
        let report = async {
            loop {
                sleep(REPORT_EVERY).await;
                let latest = tally.lock().clone();
                sink.json(&latest).await?;
            }
        };
        tokio::select! {
            done = worker::work(&agent, &order, &tally) => done?,
            broken = report => return broken,
        }
        sink.json(&tally.into_inner()).await
    })
}
