//! The sessions that requests to directory buckets are signed with.

use std::{
    num::NonZeroUsize,
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use aws_credential_types::Credentials;
use lru::LruCache;
use parking_lot::Mutex;

use super::sdk::Sdk;
use crate::origin::OriginError;

const MAX_BUCKETS: NonZeroUsize = NonZeroUsize::new(1000).unwrap();
/// A session lasts five minutes. It is replaced this long before its end.
const RENEW_MARGIN: Duration = Duration::from_secs(30);
/// Those who wait for a session that then fails share that failure for this long.
const FAILURE_HOLDS_FOR: Duration = Duration::from_secs(1);

/// The latest outcome of asking for one bucket's session.
struct Session {
    keys: Result<Credentials, OriginError>,
    usable_until: Instant,
}

/// The lock is held while a session is being created, so that a bucket has one at a time.
type Slot = Arc<tokio::sync::Mutex<Option<Session>>>;

/// One session for each directory bucket in use.
pub struct Sessions(Mutex<LruCache<String, Slot>>);

impl Default for Sessions {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(MAX_BUCKETS)))
    }
}

impl Sessions {
    /// Returns the keys of a bucket's session. `origin_time` gives the time by the origin's clock.
    pub async fn keys(
        &self,
        sdk: &Sdk,
        bucket: &str,
        origin_time: impl Fn() -> SystemTime,
    ) -> Result<Credentials, OriginError> {
        let slot = self.slot(bucket);
        let mut session = slot.lock().await;
        if let Some(session) = &*session
            && Instant::now() < session.usable_until
        {
            return session.keys.clone();
        }
        // The SDK's future is large, and few requests need it.
        let keys = Box::pin(sdk.create_session(bucket)).await;
        let expiry = keys.as_ref().ok().and_then(Credentials::expiry);
        let left = expiry.and_then(|expiry| expiry.duration_since(origin_time()).ok());
        let lifetime = left.unwrap_or_default().saturating_sub(RENEW_MARGIN);
        *session = Some(Session {
            keys: keys.clone(),
            usable_until: Instant::now() + lifetime.max(FAILURE_HOLDS_FOR),
        });
        keys
    }

    /// Ends a bucket's session, if it still has the keys that the origin has refused.
    pub async fn discard(&self, bucket: &str, refused: &Credentials) {
        let slot = self.slot(bucket);
        let is_refused = |session: &mut Session| session.keys.as_ref().ok() == Some(refused);
        slot.lock().await.take_if(is_refused);
    }

    fn slot(&self, bucket: &str) -> Slot {
        self.0
            .lock()
            .get_or_insert_ref(bucket, Slot::default)
            .clone()
    }
}
