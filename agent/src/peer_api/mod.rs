//! The front door for other agents: `/peer` on the admin port.

mod frames;
mod signed;

use std::{net::SocketAddr, sync::Arc, time::Duration};

use anyhow::{Context, ensure};
use axum::{Extension, Router, extract::State, response::Response, routing::post};
use datacache_store::{Label, NameHash, Quota};
use frames::{respond, respond_with};
use http::StatusCode;
use parking_lot::Mutex;
use signed::Signed;
use tokio::{sync::Semaphore, time::sleep};

use crate::{
    admission::{Opened, RequestPolicy, Role},
    cache::Object,
    coherence::{Coherence, Poll},
    peers::{
        MemberId, PeerReadRequest,
        wire::{
            BATCH_PATH, CHANGES_PATH, HOLDS_PATH, HOT_SET_PATH, PING_PATH, READ_PATH, RELEASE_PATH,
            VERSION_PATH,
        },
    },
    read::{self, RangeRead, ReadPath, Reader, VersionRequest},
    settings::{CurrentSettings, Settings},
    transfer::{
        Transfers,
        batch::{BatchProgress, BatchRequest},
        hot_set::{HotSetRequest, Selection},
        take_back::ReleaseRequest,
    },
};

/// This agent serves this many reads for others at once, and as many lookups. Past that, they go to
/// the origin themselves.
const MAX_READS: usize = 512;
const REPORT_INTERVAL: Duration = Duration::from_millis(250);
const HOT_ITEMS_IN_A_FRAME: usize = 2000;

/// What the routes for other agents work with.
struct PeerApi {
    path: Arc<ReadPath>,
    settings: CurrentSettings,
    transfers: Arc<Transfers>,
    coherence: Arc<Coherence>,
    reads: Arc<Semaphore>,
    lookups: Arc<Semaphore>,
}

pub fn router(
    path: Arc<ReadPath>,
    settings: CurrentSettings,
    transfers: Arc<Transfers>,
    coherence: Arc<Coherence>,
) -> Router {
    let api = PeerApi {
        path,
        settings,
        transfers,
        coherence,
        reads: Arc::new(Semaphore::new(MAX_READS)),
        lookups: Arc::new(Semaphore::new(MAX_READS)),
    };
    Router::new()
        .route(PING_PATH, post(ping))
        .route(READ_PATH, post(read))
        .route(VERSION_PATH, post(version))
        .route(HOLDS_PATH, post(holds))
        .route(CHANGES_PATH, post(changes))
        .route(BATCH_PATH, post(batch))
        .route(HOT_SET_PATH, post(hot_set))
        .route(RELEASE_PATH, post(release))
        .with_state(Arc::new(api))
}

async fn ping(Signed((), seal): Signed<()>) -> Response {
    respond_with(seal, &())
}

async fn changes(
    State(api): State<Arc<PeerApi>>,
    Extension(sender): Extension<SocketAddr>,
    Signed(poll, seal): Signed<Poll>,
) -> Response {
    let peer_timeout = api.settings.load().cache.spec.sharing.timeout();
    let answer = api.coherence.answer(&poll, sender.ip(), peer_timeout).await;
    respond_with(seal, &answer)
}

async fn version(
    State(api): State<Arc<PeerApi>>,
    Signed(request, seal): Signed<VersionRequest>,
) -> Result<Response, StatusCode> {
    let Ok(permit) = api.lookups.clone().try_acquire_owned() else {
        return Err(StatusCode::TOO_MANY_REQUESTS);
    };
    Ok(respond(seal, async move |frames| {
        let _permit = permit;
        let settings = api.settings_for(&request.name, &request.origin)?;
        let answer = read::look_up_for_peer(&api.path, &settings, request).await?;
        frames.send_json(&answer).await
    }))
}

/// Says whether this node has any block of the object with this name.
async fn holds(State(api): State<Arc<PeerApi>>, Signed(name, seal): Signed<String>) -> Response {
    respond_with(seal, &api.path.cache.holds(NameHash::of(&name)))
}

async fn read(
    State(api): State<Arc<PeerApi>>,
    Signed(request, seal): Signed<PeerReadRequest>,
) -> Result<Response, StatusCode> {
    let Ok(permit) = api.reads.clone().try_acquire_owned() else {
        return Err(StatusCode::TOO_MANY_REQUESTS);
    };
    Ok(respond(seal, async move |frames| {
        let _permit = permit;
        let mut reader = Reader::new(api.read_of(request)?);
        while !reader.is_done() {
            let (piece, source) = reader.next_piece().await?;
            api.path.metrics.peers.sent_bytes.inc_by(piece.len() as u64);
            frames.send_bytes(piece, source).await?;
        }
        Ok(())
    }))
}

impl PeerApi {
    fn settings_for(&self, name: &str, origin: &str) -> anyhow::Result<Arc<Settings>> {
        let settings = self.settings.load_full();
        ensure!(
            settings.caching && origin == settings.origins.of_name(name).identity(),
            "it caches another origin, or none"
        );
        Ok(settings)
    }

    fn read_of(&self, request: PeerReadRequest) -> anyhow::Result<RangeRead> {
        let settings = self.settings_for(&request.name, &request.origin)?;
        let range = request.range;
        ensure!(
            range.start < range.end && range.end <= request.size,
            "the range is not in the object"
        );
        let label = Label {
            name: request.name,
            version: request.version,
            size: request.size,
        };
        let object = Object::of_label(&settings, label, request.written_unix_seconds)
            .context("the label is not valid")?;
        let opened = request.opener.and_then(|(name, bytes)| {
            let by = self.path.peers.group().sharer(MemberId::of(&name))?.clone();
            Some(Arc::new(Opened {
                by,
                bytes,
                is_miss: false,
            }))
        });
        let policy = RequestPolicy {
            opened,
            role: Role::Peer,
            populate: request.populate,
            quota: request
                .quota
                .map(|(query, percent)| Quota { query, percent }),
            ..RequestPolicy::default()
        };
        Ok(RangeRead {
            path: self.path.clone(),
            settings,
            policy,
            object: Arc::new(object),
            range,
        })
    }
}

/// Works on a batch for as long as the request stays open, and reports its progress meanwhile.
async fn batch(
    State(api): State<Arc<PeerApi>>,
    Signed(request, seal): Signed<BatchRequest>,
) -> Response {
    respond(seal, async move |frames| {
        let progress = Mutex::new(BatchProgress::default());
        let report = async {
            loop {
                sleep(REPORT_INTERVAL).await;
                let latest = progress.lock().clone();
                frames.send_json(&latest).await?;
            }
        };
        tokio::select! {
            outcome = api.transfers.accept(&request, &progress) => outcome?,
            broken = report => return broken,
        }
        frames.send_json(&progress.into_inner()).await
    })
}

async fn hot_set(
    State(api): State<Arc<PeerApi>>,
    Signed(request, seal): Signed<HotSetRequest>,
) -> Response {
    respond(seal, async move |frames| {
        ensure!(
            request.origin == api.settings.load().origins.default().identity(),
            "it caches another origin"
        );
        let _turn = api.transfers.await_ranking_turn().await;
        let selection = match &request.owner {
            Some(owner) => Selection::OwnedBy(MemberId::of(owner)),
            None => Selection::All,
        };
        let mut items = api.transfers.own_hot_set(selection).await;
        items.truncate(request.max_items);
        for frame in items.chunks(HOT_ITEMS_IN_A_FRAME) {
            frames.send_json(&frame).await?;
        }
        Ok(())
    })
}

async fn release(
    State(api): State<Arc<PeerApi>>,
    Signed(request, seal): Signed<ReleaseRequest>,
) -> Response {
    respond(seal, async move |frames| {
        api.transfers.release(&request).await;
        frames.send_json(&()).await
    })
}
