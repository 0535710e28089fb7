//! Signs one request, sends it, and waits for the start of its answer.

use std::{
    sync::{
        Arc,
        atomic::{AtomicI64, Ordering::Relaxed},
    },
    time::{Duration, Instant, SystemTime},
};

use aws_credential_types::Credentials;
use datacache_common::signing::{SignableBody, Signer, sign_as};
use http::{HeaderValue, Request};
use sha2::{Digest, Sha256};

use super::{S3Config, endpoints::Route, response::S3Response};
use crate::{
    body::{self, Body},
    clock::unix_seconds,
    metrics::OriginMetrics,
    origin::{OriginError, Pace, Payload, RawRequest, net::Http},
    s3::{CONTENT_SHA256, SESSION_TOKEN},
};

/// A request with all that has been decided about it.
pub struct Outgoing<'a> {
    pub request: RawRequest<'a>,
    pub route: &'a Route,
    /// A request without keys is not signed.
    pub keys: Option<&'a Credentials>,
    pub signed_at: SystemTime,
    pub pace: Pace,
}

/// The connections to one origin.
pub struct Transport {
    pub metrics: OriginMetrics,
    pub http: Http,
    pays: bool,
    /// How far the origin's clock is ahead of this node's, as far as it has complained of that.
    skew_seconds: AtomicI64,
}

impl Transport {
    pub fn new(config: &S3Config, metrics: OriginMetrics) -> anyhow::Result<Self> {
        Ok(Self {
            metrics,
            http: Http::new(&config.access)?,
            pays: config.spec.requester_pays,
            skew_seconds: 0.into(),
        })
    }

    /// Returns the time by the origin's clock.
    pub fn now(&self) -> SystemTime {
        let skew = self.skew_seconds.load(Relaxed);
        let distance = Duration::from_secs(skew.unsigned_abs());
        if skew < 0 {
            SystemTime::now() - distance
        } else {
            SystemTime::now() + distance
        }
    }

    /// Signs later requests by a clock that shows `origin_time` now.
    pub fn follow_clock(&self, origin_time: SystemTime) {
        let [theirs, ours] = [origin_time, SystemTime::now()].map(unix_seconds);
        let skew_seconds = i64::from(theirs) - i64::from(ours);
        self.skew_seconds.store(skew_seconds, Relaxed);
        tracing::warn!(
            skew_seconds,
            "the node's clock differs from the origin's; signing by the origin's"
        );
    }

    pub async fn send(
        &self,
        outgoing: &Outgoing<'_>,
        payload: Payload,
    ) -> Result<S3Response, OriginError> {
        let (body, content_sha256, sent_bytes) = match payload {
            Payload::Whole(bytes) => {
                let content_sha256 = hex::encode(Sha256::digest(&bytes));
                (body::full(bytes), content_sha256, Arc::default())
            }
            Payload::Streamed {
                body,
                content_sha256,
                sent_bytes,
            } => (body, content_sha256, sent_bytes),
        };
        let request = self
            .signed(outgoing, body, content_sha256)
            .map_err(|error| {
                OriginError::Misconfigured(format!("cannot sign the request: {error}"))
            })?;
        self.metrics.count_request();
        let sent_at = Instant::now();
        let mut outcome = match self.http.send(request, outgoing.pace, &sent_bytes).await {
            Ok(response) => Ok(S3Response::read(response).await),
            Err(error) => Err(error),
        };
        if outgoing.request.method.is_safe() {
            self.metrics.count_read_wait(sent_at.elapsed());
        }
        let url = &outgoing.route.url;
        if let Ok(S3Response::Error(error)) = &outcome
            && let Some(refusal) = self
                .http
                .proxy_refusal(url, error.status(), error.is_foreign())
        {
            outcome = Err(refusal);
        }
        if outcome.as_ref().map_or(true, S3Response::is_transient) {
            self.metrics.count_failure();
        }
        outcome
    }

    fn signed(
        &self,
        outgoing: &Outgoing<'_>,
        body: Body,
        content_sha256: String,
    ) -> anyhow::Result<Request<Body>> {
        let route = outgoing.route;
        let mut request = Request::new(body);
        *request.method_mut() = outgoing.request.method.clone();
        *request.uri_mut() = route.url.clone();
        let headers = request.headers_mut();
        *headers = outgoing.request.headers.clone();
        if self.pays {
            headers.insert("x-amz-request-payer", HeaderValue::from_static("requester"));
        }
        if let Some(keys) = outgoing.keys {
            let mut credentials = keys.clone();
            // A session's token has a header of its own.
            if route.needs_session {
                let mut token = HeaderValue::try_from(keys.session_token().unwrap_or_default())?;
                token.set_sensitive(true);
                headers.insert(SESSION_TOKEN, token);
                let secret = keys.secret_access_key();
                credentials = Credentials::new(keys.access_key_id(), secret, None, None, "session");
            }
            let signer = Signer {
                credentials,
                region: &route.region,
                service: &route.service,
                time: outgoing.signed_at,
            };
            sign_as(
                &mut request,
                signer,
                SignableBody::Precomputed(content_sha256),
            )?;
        } else if !outgoing.request.method.is_safe() {
            // Even without a signature, this header says how the body is framed.
            headers.insert(CONTENT_SHA256, content_sha256.try_into()?);
        }
        Ok(request)
    }
}
