//! The routes, and who may use each.

use std::sync::Arc;

use axum::{
    Json, Router,
    body::{Body, to_bytes},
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

use super::{
    READ_TIMEOUT,
    answer::{self, QUERY_ID_HEADER},
    encode::Format,
};
use crate::{
    audit::Audited,
    context::{QueryOptions, random_query_id},
    failure::Failure,
    s3::Caller,
    service::Service,
    settings::Settings,
    sql,
};

const MAX_QUERY_ID_BYTES: usize = 128;

pub fn router(service: Arc<Service>, draining: CancellationToken) -> Router {
    Router::new()
        .route("/api/query", post(query))
        .route("/api/query_cache/stat", get(stat))
        .route("/api/query_cache/invalidate_all", put(invalidate))
        .route("/healthz", get(async || "ok\n"))
        .route("/metrics", get(metrics))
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

async fn metrics(State(service): State<Arc<Service>>) -> impl IntoResponse {
    let content_type = datacache_common::telemetry::OPEN_METRICS;
    (
        [(header::CONTENT_TYPE, content_type)],
        service.metrics_page(),
    )
}

/// Returns what follows `scheme` in the Authorization header.
fn credential<'a>(headers: &'a HeaderMap, scheme: &str) -> Option<&'a str> {
    let (given, value) = headers
        .get(header::AUTHORIZATION)?
        .to_str()
        .ok()?
        .split_once(' ')?;
    given.eq_ignore_ascii_case(scheme).then_some(value.trim())
}

fn require_token(service: &Service, headers: &HeaderMap) -> Result<(), Failure> {
    let settings = service.settings.load();
    match (&settings.admin_token, credential(headers, "Bearer")) {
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
    require_token(&service, &headers)?;
    Ok(Json(service.shared.results.stat()))
}

async fn invalidate(
    State(service): State<Arc<Service>>,
    headers: HeaderMap,
) -> Result<Json<QueryCacheStat>, Failure> {
    require_token(&service, &headers)?;
    service.clear_caches();
    Ok(Json(service.shared.results.stat()))
}

/// The query string. Unknown names are refused, so that a misspelt `cache` does not pass for the
/// default.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Parameters {
    cache: Option<bool>,
}

async fn query(State(service): State<Arc<Service>>, request: Request) -> Response {
    let settings = service.settings.load_full();
    let mut audited = Audited::new(&settings, request.extensions().get().copied());
    let response = run(service, settings, request, &mut audited)
        .await
        .into_response();
    audited.note_status(response.status());
    response
}

async fn run(
    service: Arc<Service>,
    settings: Arc<Settings>,
    request: Request,
    audited: &mut Audited,
) -> Result<Response, Failure> {
    let (head, body) = request.into_parts();
    let caller = authenticate(&settings, &head.headers).ok_or_else(|| {
        Failure::new(
            StatusCode::UNAUTHORIZED,
            "send a client's access key id and secret key, by Basic authentication, \
             and with temporary keys their token as x-amz-security-token",
        )
    })?;
    audited.note_caller(&caller);
    let Query(Parameters { cache }) = Query::try_from_uri(&head.uri)
        .map_err(|refusal| Failure::bad_request(refusal.body_text()))?;
    let format = Format::negotiate(header_text(&head.headers, "accept").unwrap_or("*/*"))?;
    let populate = populate_of(&head.headers)?;
    let query_id = query_id_of(&head.headers)?;
    let sql = read_sql(body).await?;
    audited.note_query(&query_id, &sql);

    let mut options = QueryOptions::new(settings, caller, query_id, populate);
    if cache == Some(false) {
        options.bypass = Some("the request has cache=false");
    }
    answer::run(service, options, sql, format).await
}

/// Finds the client whose keys the request has. Either key may hold a colon, so every split is
/// tried.
fn authenticate(settings: &Settings, headers: &HeaderMap) -> Option<Arc<Caller>> {
    let decoded = BASE64_STANDARD.decode(credential(headers, "Basic")?).ok()?;
    let keys = String::from_utf8(decoded).ok()?;
    let token = header_text(headers, "x-amz-security-token");
    keys.match_indices(':')
        .find_map(|(colon, _)| settings.caller(&keys[..colon], &keys[colon + 1..], token))
}

/// Returns a header's value. One that is not text becomes a character that no check accepts.
fn header_text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    let value = headers.get(name)?;
    Some(value.to_str().unwrap_or("\u{fffd}"))
}

fn populate_of(headers: &HeaderMap) -> Result<Populate, Failure> {
    let Some(text) = header_text(headers, "x-datacache-populate") else {
        return Ok(Populate::Auto);
    };
    Populate::from_header(text).ok_or_else(|| {
        Failure::bad_request("x-datacache-populate must be always, disposable or never")
    })
}

/// Returns the id that the caller has given the query, or else a random one.
fn query_id_of(headers: &HeaderMap) -> Result<Arc<str>, Failure> {
    let Some(id) = header_text(headers, QUERY_ID_HEADER).filter(|id| !id.is_empty()) else {
        return Ok(random_query_id());
    };
    if id.len() > MAX_QUERY_ID_BYTES || !id.is_ascii() {
        return Err(Failure::bad_request(format_args!(
            "{QUERY_ID_HEADER} must be at most {MAX_QUERY_ID_BYTES} ASCII characters"
        )));
    }
    Ok(id.into())
}

/// Reads the query's text, without a byte order mark.
async fn read_sql(body: Body) -> Result<String, Failure> {
    let Ok(received) = timeout(READ_TIMEOUT, to_bytes(body, sql::MAX_BYTES)).await else {
        return Err(Failure::new(
            StatusCode::REQUEST_TIMEOUT,
            "the query's text did not arrive in time",
        ));
    };
    let Ok(bytes) = received else {
        return Err(Failure::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            format_args!("a query may have {} KiB at most", sql::MAX_BYTES >> 10),
        ));
    };
    let text = str::from_utf8(&bytes)
        .map_err(|error| Failure::bad_request(format_args!("the query must be UTF-8: {error}")))?;
    Ok(text.trim_start_matches('\u{feff}').into())
}
