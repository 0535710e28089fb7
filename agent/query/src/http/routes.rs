//! The routes, and who may use each.

use std::sync::Arc;

use axum::{
    Json, Router,
    body::to_bytes,
    extract::{Query, Request, State},
    middleware::map_response,
    response::{IntoResponse, Response},
    routing::{get, post, put},
};
use base64::{Engine, prelude::BASE64_STANDARD};
use datacache_crds::{Populate, admin::QueryCacheStat};
use http::{HeaderMap, HeaderValue, StatusCode, header};
use serde::Deserialize;
use subtle::ConstantTimeEq;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::{QUIET_LIMIT, answer, encode::Format};
use crate::{failure::Failure, metrics, query::Terms, s3::S3, service::Service, sql};

pub const QUERY_ID: &str = "x-datacache-query";

pub fn router(service: Arc<Service>, draining: CancellationToken) -> Router {
    Router::new()
        .route("/api/query", post(query))
        .route("/api/query_cache/stat", get(stat))
        .route("/api/query_cache/invalidate_all", put(invalidate))
        .route("/healthz", get(async || "ok\n"))
        .route(
            "/metrics",
            get(async |State(service): State<Arc<Service>>| {
                (
                    [(
                        header::CONTENT_TYPE,
                        datacache_common::telemetry::OPEN_METRICS,
                    )],
                    metrics::encode(&service),
                )
            }),
        )
        .with_state(service)
        // Clients move to another node before this one closes a connection under them.
        .layer(map_response(move |mut response: Response| {
            if draining.is_cancelled() {
                response
                    .headers_mut()
                    .insert(header::CONNECTION, HeaderValue::from_static("close"));
            }
            async { response }
        }))
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let scheme = if self.message.contains("Bearer") {
            "Bearer"
        } else {
            "Basic realm=\"datacache\""
        };
        let challenge = (self.status == StatusCode::UNAUTHORIZED)
            .then_some([(header::WWW_AUTHENTICATE, scheme)]);
        (self.status, challenge, Json(self)).into_response()
    }
}

fn credential<'a>(headers: &'a HeaderMap, scheme: &str) -> Option<&'a str> {
    let (given, value) = headers
        .get(header::AUTHORIZATION)?
        .to_str()
        .ok()?
        .split_once(' ')?;
    given.eq_ignore_ascii_case(scheme).then_some(value.trim())
}

fn require_token(service: &Service, headers: &HeaderMap) -> Result<(), Failure> {
    match (&service.admin_token, credential(headers, "Bearer")) {
        (Some(token), Some(given)) if token.as_bytes().ct_eq(given.as_bytes()).into() => Ok(()),
        _ => Err(Failure::new(
            StatusCode::UNAUTHORIZED,
            "send what DATACACHE_ADMIN_TOKEN holds, as Authorization: Bearer TOKEN",
        )),
    }
}

async fn stat(
    State(service): State<Arc<Service>>,
    headers: HeaderMap,
) -> Result<Json<QueryCacheStat>, Failure> {
    require_token(&service, &headers).map(|()| Json(service.results.stat()))
}

async fn invalidate(
    State(service): State<Arc<Service>>,
    headers: HeaderMap,
) -> Result<Json<QueryCacheStat>, Failure> {
    require_token(&service, &headers)?;
    service.results.entries.clear();
    service.pages.clear();
    service.catalog.clear();
    Ok(Json(service.results.stat()))
}

/// A misspelt `cache` must not pass for the default.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Parameters {
    cache: Option<bool>,
}

async fn query(State(service): State<Arc<Service>>, request: Request) -> Result<Response, Failure> {
    let (settings, (head, body)) = (service.settings.load_full(), request.into_parts());
    let keys = credential(&head.headers, "Basic")
        .and_then(|it| String::from_utf8(BASE64_STANDARD.decode(it).ok()?).ok());
    let caller = keys.and_then(|keys| {
        keys.match_indices(':')
            .find_map(|(at, _)| settings.caller(&keys[..at], &keys[at + 1..]))
    });
    let caller = caller.ok_or_else(|| {
        Failure::new(
            StatusCode::UNAUTHORIZED,
            "send a client's access key id and secret key, by Basic authentication",
        )
    })?;
    let Query(Parameters { cache }) =
        Query::try_from_uri(&head.uri).map_err(|refusal| Failure::bad(refusal.body_text()))?;
    let text = |name: &str| {
        head.headers
            .get(name)
            .map(|value| value.to_str().unwrap_or("\u{fffd}"))
    };
    let format = Format::negotiate(text("accept").unwrap_or("*/*"))?;
    let populate = text("x-datacache-populate").map_or(Some(Populate::Auto), Populate::from_header);
    let populate = populate
        .ok_or_else(|| Failure::bad("x-datacache-populate must be always, disposable or never"))?;
    let query_id = match text(QUERY_ID).filter(|id| !id.is_empty()) {
        Some(id) if id.len() > 128 || !id.is_ascii() => {
            return Err(Failure::bad(
                "x-datacache-query must be at most 128 ASCII characters",
            ));
        }
        Some(id) => id.into(),
        None => {
            let mut random = [0; 12];
            getrandom::fill(&mut random).expect("the kernel supplies random bytes");
            hex::encode(random).into()
        }
    };

    let body = timeout(QUIET_LIMIT, to_bytes(body, sql::MAX_BYTES)).await;
    let body = body.map_err(|_| {
        Failure::new(
            StatusCode::REQUEST_TIMEOUT,
            "the query's text did not arrive in time",
        )
    })?;
    let body = body.map_err(|_| {
        Failure::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            format_args!("a query may have {} KiB at most", sql::MAX_BYTES >> 10),
        )
    })?;
    let sql = str::from_utf8(&body)
        .map_err(|error| Failure::bad(format_args!("the query must be UTF-8: {error}")))?;
    let spec = &settings.cache.spec;
    let bypass = [
        (cache == Some(false), "the request has cache=false"),
        (!spec.enabled, "spec.enabled is false"),
    ];
    let bypass = bypass
        .into_iter()
        .find_map(|(holds, why)| holds.then_some(why));
    let s3 = S3 {
        agent: settings.agent.clone(),
        caller,
        query_id,
        populate: populate.header(),
    };
    answer::run(
        service,
        Terms {
            settings,
            s3,
            populate,
            bypass,
        },
        sql.trim_start_matches('\u{feff}').into(),
        format,
    )
    .await
}
