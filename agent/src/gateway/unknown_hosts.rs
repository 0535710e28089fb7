//! Keeps a request that names its bucket in an unknown host from being read as a path.
//!
//! A host that the spec does not list may be another name of the cache, such as an ingress's, and
//! then the path names the bucket. But if the host begins with the name of a bucket, the request
//! can be read in two ways that lead to different objects, so it is refused.

use std::{
    num::NonZeroUsize,
    time::{Duration, Instant},
};

use datacache_crds::Location;
use futures::future::try_join_all;
use lru::LruCache;
use parking_lot::Mutex;

use crate::{
    origin::{Origin, OriginError},
    s3::{Code, S3Error},
    settings::Settings,
};

const MAX_HOSTS: NonZeroUsize = NonZeroUsize::new(256).unwrap();
const MAX_HOST_BYTES: usize = 253;
/// The origin is asked about buckets with up to this many labels.
const MAX_ASKED_LABELS: usize = 4;
const ASK_INTERVAL: Duration = Duration::from_secs(60);

/// What the origin last said of one host.
struct Finding {
    /// The bucket that the host begins with, if there is one.
    bucket: Option<String>,
    asked_at: Instant,
}

/// The unknown hosts that requests have come with.
pub struct UnknownHosts(Mutex<LruCache<String, Finding>>);

impl Default for UnknownHosts {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(MAX_HOSTS)))
    }
}

/// Returns the starts of a host that could be buckets, shortest first.
fn fronts(host: &str) -> impl Iterator<Item = &str> {
    host.match_indices('.')
        .map(|(at, _)| &host[..at])
        .filter(|front| front.len() >= 3 && Location::is_bucket_name(front))
}

impl UnknownHosts {
    /// Fails unless a request with this host may be read as a path.
    pub async fn check(&self, settings: &Settings, host: &str) -> Result<(), S3Error> {
        if host.len() > MAX_HOST_BYTES {
            let message = format!("A host may have {MAX_HOST_BYTES} bytes at most.");
            return Err(Code::InvalidArgument.because(message));
        }
        let bucket = match fronts(host).find(|front| settings.hosts.is_named(front)) {
            Some(named) => Some(named.to_owned()),
            None if !settings.cache.uses_default_origin() => None,
            None => {
                self.bucket_at_origin(&**settings.origins.default(), host)
                    .await?
            }
        };
        let Some(bucket) = bucket else {
            return Ok(());
        };
        let domain = &host[bucket.len() + 1..];
        Err(Code::InvalidRequest.because(format!(
            "The host {host} begins with the bucket {bucket}, but {domain} is not in the \
             DataCache's spec.domains. Add it there, or set the client to path style. \
             If the client uses path style already, add {host}."
        )))
    }

    /// Only the first requests with a host need the origin to be up. After that one request in each
    /// interval asks again, and the last finding stands in for a failure.
    async fn bucket_at_origin(
        &self,
        origin: &dyn Origin,
        host: &str,
    ) -> Result<Option<String>, OriginError> {
        let mut last = None;
        if let Some(finding) = self.0.lock().get_mut(host) {
            if finding.asked_at.elapsed() < ASK_INTERVAL {
                return Ok(finding.bucket.clone());
            }
            finding.asked_at = Instant::now();
            last = Some(finding.bucket.clone());
        }
        let candidates: Vec<_> = fronts(host).take(MAX_ASKED_LABELS).collect();
        let asks: Vec<_> = candidates
            .iter()
            .map(|name| origin.has_bucket(name))
            .collect();
        let exist = match try_join_all(asks).await {
            Ok(exist) => exist,
            Err(error) => return last.ok_or(error),
        };
        let first = exist.iter().position(|&exists| exists);
        let bucket = first.map(|index| candidates[index].to_owned());
        let finding = Finding {
            bucket: bucket.clone(),
            asked_at: Instant::now(),
        };
        self.0.lock().put(host.to_owned(), finding);
        Ok(bucket)
    }
}
