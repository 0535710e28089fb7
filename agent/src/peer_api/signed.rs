//! Lets in only the requests that are signed with the group's key.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use axum::{
    body::to_bytes,
    extract::{FromRequest, Request},
};
use bytes::Bytes;
use http::StatusCode;
use serde::de::DeserializeOwned;
use tokio::time::timeout;

use super::PeerApi;
use crate::{
    headers,
    peers::wire::{BATCH_PATH, SIGNATURE, Seal},
};

const MAX_BATCH_BYTES: usize = 8 << 20;
const MAX_OTHER_BYTES: usize = 16 << 10;
const BODY_TIMEOUT: Duration = Duration::from_secs(20);

/// A request whose signature holds, and the seal for its answer.
pub struct Signed<T>(pub T, pub Seal);

impl<T: DeserializeOwned> FromRequest<Arc<PeerApi>> for Signed<T> {
    type Rejection = (StatusCode, String);

    async fn from_request(request: Request, api: &Arc<PeerApi>) -> Result<Self, Self::Rejection> {
        let Some((body, seal)) = verify(request, api).await else {
            let why = "this route is for the agents of the same group\n";
            return Err((StatusCode::UNAUTHORIZED, why.into()));
        };
        match serde_json::from_slice(&body) {
            Ok(request) => Ok(Self(request, seal)),
            Err(error) => Err((StatusCode::BAD_REQUEST, format!("{error}\n"))),
        }
    }
}

async fn verify(request: Request, api: &PeerApi) -> Option<(Bytes, Seal)> {
    let (head, body) = request.into_parts();
    let now = SystemTime::now();
    let client = api.path.peers.group().client.clone()?;
    let signature = headers::text(&head.headers, SIGNATURE.as_str())
        .filter(|signature| Seal::is_timely(signature, now))?;
    let path = head.uri.path();
    let max_bytes = if path == BATCH_PATH {
        MAX_BATCH_BYTES
    } else {
        MAX_OTHER_BYTES
    };
    let body = timeout(BODY_TIMEOUT, to_bytes(body, max_bytes))
        .await
        .ok()?
        .ok()?;
    let seal = Seal::verify(&client.key, signature, path, &body, now)?;
    Some((body, seal))
}
