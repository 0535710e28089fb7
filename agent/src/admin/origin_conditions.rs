//! `/api/origin_conditions` finds out whether the origin honours conditional requests, by sending
//! conditions that do not hold. A GET only reads. A POST also writes an object, and deletes it.
//!
//! Invariant: the probe has a new, random name, and lies where some client may write.

use std::{sync::Arc, time::Duration};

use axum::{
    Json,
    extract::{Query, State},
};
use bytes::Bytes;
use datacache_crds::{
    DataCache, Location,
    admin::{ConditionCheck, OriginConditions},
};
use datacache_tables::Resume;
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use serde::Deserialize;
use tokio::time::timeout;

use super::ApiError;
use crate::{
    agent::Agent,
    origin::{Answer, Origin, OriginError, Pace, Payload, RawRequest, ReadRequest},
    s3::Target,
    settings::Settings,
};

const STEP_TIMEOUT: Duration = Duration::from_secs(4);
const MAX_LISTED_LOCATIONS: usize = 8;
const NO_OBJECTS_ETAG: &str = "\"0123456789abcdef0123456789abcdef\"";
const PROBE: &[u8] = b"datacache doctor";

#[derive(Deserialize)]
pub struct Parameters {
    /// The directory for the probe.
    url: Option<Location>,
}

pub async fn read_only(State(agent): State<Arc<Agent>>) -> Json<OriginConditions> {
    let settings = agent.settings.load_full();
    let check = async {
        let target = match agent.cache.versions.any_readable() {
            Some(object) => Some(object.target.clone()),
            None => some_listed_object(&settings).await?,
        };
        match target {
            Some(target) => check_if_match(&**settings.origins.of(target.bucket()), &target).await,
            None => Ok(ConditionCheck::Unknown(
                "no object to read was found".into(),
            )),
        }
    };
    Json(OriginConditions {
        if_match: in_time(check).await,
        if_none_match: None,
    })
}

pub async fn with_probe(
    State(agent): State<Arc<Agent>>,
    Query(parameters): Query<Parameters>,
) -> Result<Json<OriginConditions>, ApiError> {
    let settings = agent.settings.load_full();
    let probe = probe_target(&settings.cache, parameters.url.as_ref())?;
    // This has a task of its own, so that the probe is deleted even if the caller leaves.
    let checks = tokio::spawn(async move {
        let origin = &**settings.origins.of(probe.bucket());
        let if_none_match = in_time(check_if_none_match(origin, &probe)).await;
        let if_match = in_time(check_if_match(origin, &probe)).await;
        let deletion = send(origin, Method::DELETE, &probe, HeaderMap::new(), b"");
        let is_deleted =
            matches!(timeout(STEP_TIMEOUT, deletion).await, Ok(Ok(status)) if status.is_success());
        if !is_deleted {
            tracing::warn!(%probe, "the doctor's probe may be left at the origin");
        }
        OriginConditions {
            if_match,
            if_none_match: Some(if_none_match),
        }
    });
    let conditions = checks.await;
    Ok(Json(conditions.map_err(|error| {
        ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, error)
    })?))
}

fn probe_target(cache: &DataCache, chosen: Option<&Location>) -> Result<Target, ApiError> {
    let grants = || cache.spec.clients.iter().flat_map(|client| &client.write);
    let refuse = |why| ApiError::new(StatusCode::BAD_REQUEST, why);
    let directory = chosen
        .into_iter()
        .chain(grants())
        .find(|location| !location.is_everything())
        .ok_or_else(|| {
            refuse("no client's write grant names a bucket; name a directory for the probe")
        })?;
    // Engines pass over files whose names begin with a dot.
    let key = format!(
        "{}.datacache-probe-{:032x}",
        directory.prefix(),
        fastrand::u128(..)
    );
    if !grants().any(|grant| grant.covers(directory.bucket(), &key)) {
        return Err(refuse(
            "the probe's directory must be one that some client may write to",
        ));
    }
    Ok(Target::new(directory.bucket(), &key))
}

async fn in_time(
    check: impl Future<Output = Result<ConditionCheck, OriginError>>,
) -> ConditionCheck {
    match timeout(STEP_TIMEOUT, check).await {
        Ok(Ok(outcome)) => outcome,
        Ok(Err(error)) => ConditionCheck::Unknown(error.to_string()),
        Err(_) => ConditionCheck::Unknown("the origin does not answer in time".into()),
    }
}

async fn some_listed_object(settings: &Settings) -> Result<Option<Target>, OriginError> {
    let spec = &settings.cache.spec;
    let grants = spec.clients.iter().flat_map(|client| &client.read);
    let locations: Vec<_> = grants
        .chain(spec.tables.iter().map(|table| &table.location))
        .filter(|location| !location.is_everything() && !location.is_unknown())
        .take(MAX_LISTED_LOCATIONS)
        .collect();
    for location in locations {
        let page = settings.origins.of(location.bucket()).list(
            location.bucket(),
            location.prefix(),
            Resume::After(""),
        );
        if let Some(file) = page.await?.files.iter().find(|file| file.size > 0) {
            return Ok(Some(Target::new(&file.bucket, &file.key)));
        }
    }
    Ok(None)
}

async fn check_if_match(
    origin: &dyn Origin,
    target: &Target,
) -> Result<ConditionCheck, OriginError> {
    let request = ReadRequest {
        target,
        range: (0..1).into(),
        expected_etag: Some(&HeaderValue::from_static(NO_OBJECTS_ETAG)),
        pace: Pace::Client,
    };
    match origin.read(request).await? {
        Answer::Changed => Ok(ConditionCheck::Honoured),
        Answer::Found(_) | Answer::Unversioned | Answer::OutOfRange => Ok(ConditionCheck::Ignored),
        Answer::Missing(refusal) | Answer::Refused(refusal) => Err(refusal.into_error()),
    }
}

/// Writes the probe twice, each time only if it does not exist.
async fn check_if_none_match(
    origin: &dyn Origin,
    probe: &Target,
) -> Result<ConditionCheck, OriginError> {
    let headers = HeaderMap::from_iter([(header::IF_NONE_MATCH, HeaderValue::from_static("*"))]);
    let mut status = send(origin, Method::PUT, probe, headers.clone(), PROBE).await?;
    if status.is_success() {
        status = send(origin, Method::PUT, probe, headers, PROBE).await?;
        if status.is_success() {
            return Ok(ConditionCheck::Ignored);
        }
        if status == StatusCode::PRECONDITION_FAILED {
            return Ok(ConditionCheck::Honoured);
        }
    }
    let cause = format!("the origin answered {status} to a conditional PUT of {probe}");
    Ok(ConditionCheck::Unknown(cause))
}

async fn send(
    origin: &dyn Origin,
    method: Method,
    target: &Target,
    mut headers: HeaderMap,
    body: &'static [u8],
) -> Result<StatusCode, OriginError> {
    headers.insert(header::CONTENT_LENGTH, body.len().into());
    let request = RawRequest {
        method: &method,
        target,
        headers: &headers,
    };
    let reply = origin
        .write(request, Payload::Whole(Bytes::from_static(body)))
        .await?;
    Ok(reply.status())
}
