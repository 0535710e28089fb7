//! The model: an origin that remembers every version of every key, misbehaves at random, and counts
//! each time that it does.

use std::{
    ops::Range,
    sync::{
        Arc, LazyLock,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};

use axum::{
    Router,
    body::Body,
    extract::{Path, State},
    response::{IntoResponse, Response},
    routing::{any, get},
};
use bytes::Bytes;
use futures::{StreamExt, stream};
use http::{HeaderMap, Method, StatusCode, header};
use parking_lot::Mutex;

pub const KEYS: usize = 6;
pub const MAX_SIZE: usize = 400_000;

/// Returns bytes that differ by key, version and offset. Versions come in pairs of one size, so the
/// size tells nothing.
pub fn content(key: usize, version: usize) -> Bytes {
    static POOL: LazyLock<Bytes> = LazyLock::new(|| {
        let mut pool = vec![0; 2 * MAX_SIZE];
        fastrand::Rng::with_seed(0).fill(&mut pool);
        pool.into()
    });
    let start = version * KEYS + key;
    let size = fastrand::Rng::with_seed((version / 2 * KEYS + key) as u64).usize(1..MAX_SIZE);
    POOL.slice(start..start + size)
}

pub fn version_in(headers: &HeaderMap) -> usize {
    headers[header::ETAG]
        .to_str()
        .unwrap()
        .trim_matches('"')
        .parse()
        .unwrap()
}

pub struct Version {
    pub exists: bool,
    pub written_at: Instant,
}

pub struct Origin {
    pub versions: [Mutex<Vec<Version>>; KEYS],
    /// For each key, how many answers have been refused or cut short on purpose.
    faults: [AtomicUsize; KEYS],
    random: Mutex<fastrand::Rng>,
}

impl Origin {
    pub fn new(seed: u64) -> Arc<Self> {
        let origin = Self {
            versions: Default::default(),
            faults: Default::default(),
            random: fastrand::Rng::with_seed(seed).into(),
        };
        for key in 0..KEYS {
            origin.write(key, true);
        }
        Arc::new(origin)
    }

    pub fn router(self: &Arc<Self>) -> Router {
        Router::new()
            .route("/lake", get(list))
            .route("/lake/{key}", any(object))
            .with_state(self.clone())
    }

    pub fn write(&self, key: usize, exists: bool) -> usize {
        let mut versions = self.versions[key].lock();
        versions.push(Version {
            exists,
            written_at: Instant::now(),
        });
        versions.len() - 1
    }

    /// Returns the newest version, and whether it is an object or a deletion.
    pub fn current(&self, key: usize) -> (usize, bool) {
        let versions = self.versions[key].lock();
        (versions.len() - 1, versions[versions.len() - 1].exists)
    }

    pub fn faults(&self, key: usize) -> usize {
        self.faults[key].load(SeqCst)
    }

    /// Decides whether to inject a fault for `key`, and counts it.
    fn fails_one_in(&self, key: usize, chances: u32) -> bool {
        let fails = self.one_in(chances);
        if fails {
            self.faults[key].fetch_add(1, SeqCst);
        }
        fails
    }

    fn one_in(&self, chances: u32) -> bool {
        self.random.lock().u32(..chances) == 0
    }

    async fn dawdle(&self) {
        if self.one_in(4) {
            let millis = self.random.lock().u64(..15);
            tokio::time::sleep(Duration::from_millis(millis)).await;
        }
    }
}

async fn list(State(origin): State<Arc<Origin>>) -> Response {
    let current: Vec<_> = (0..KEYS).map(|key| origin.current(key)).collect();
    let entry = |(key, &(version, exists)): (usize, &(usize, bool))| {
        let size = content(key, version).len();
        exists.then(|| {
            format!(
                "<Contents><Key>{key}</Key><ETag>\"{version}\"</ETag><Size>{size}</Size></Contents>"
            )
        })
    };
    let entries: String = current.iter().enumerate().filter_map(entry).collect();
    let shown: Vec<_> = current
        .iter()
        .map(|(version, _)| version.to_string())
        .collect();
    origin.dawdle().await;
    format!(
        "<ListBucketResult>{entries}<Versions>{}</Versions></ListBucketResult>",
        shown.join(",")
    )
    .into_response()
}

async fn object(
    State(origin): State<Arc<Origin>>,
    Path(key): Path<usize>,
    method: Method,
    headers: HeaderMap,
) -> Response {
    origin.dawdle().await;
    let answer = match method {
        Method::PUT | Method::DELETE => [(
            header::ETAG,
            origin.write(key, method == Method::PUT).to_string(),
        )]
        .into_response(),
        _ => read(&origin, key, &headers),
    };
    // The answer is out of date by the time that it arrives, and a write may succeed and still
    // report a failure.
    origin.dawdle().await;
    if origin.fails_one_in(key, 40) {
        StatusCode::SERVICE_UNAVAILABLE.into_response()
    } else {
        answer
    }
}

fn read(origin: &Origin, key: usize, headers: &HeaderMap) -> Response {
    let (version, true) = origin.current(key) else {
        return StatusCode::NOT_FOUND.into_response();
    };
    let data = content(key, version);
    let etag = format!("\"{version}\"");
    if headers
        .get(header::IF_MATCH)
        .is_some_and(|wanted| *wanted != etag)
        && !origin.one_in(4)
    {
        return StatusCode::PRECONDITION_FAILED.into_response();
    }
    let asked = headers.get(header::RANGE).map(|range| -> Range<usize> {
        let (first, last) = range.to_str().unwrap()["bytes=".len()..]
            .split_once('-')
            .unwrap();
        first.parse().unwrap()..data.len().min(last.parse::<usize>().unwrap() + 1)
    });
    let Some(range) = asked else {
        return ([(header::ETAG, etag)], data).into_response();
    };
    if range.is_empty() {
        return StatusCode::RANGE_NOT_SATISFIABLE.into_response();
    }
    let content_range = format!("bytes {}-{}/{}", range.start, range.end - 1, data.len());
    let about = [
        (header::ETAG, etag),
        (header::CONTENT_RANGE, content_range),
        (header::CONTENT_LENGTH, range.len().to_string()),
    ];
    let body = if origin.fails_one_in(key, 20) {
        let cut = stream::once(tokio::time::sleep(Duration::from_millis(1))).map(|()| Err("cut"));
        Body::from_stream(
            stream::iter([Ok(data.slice(range.start..range.start + range.len() / 2))]).chain(cut),
        )
    } else {
        data.slice(range).into()
    };
    (StatusCode::PARTIAL_CONTENT, about, body).into_response()
}
