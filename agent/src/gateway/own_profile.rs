//! `GET /?datacache-profile`: a client's view of one of its own queries, for which it needs no admin token.

use datacache_crds::Client;
use http::{HeaderValue, Method, header::CONTENT_TYPE, request::Parts};

use crate::{
    Agent,
    admission::{QUERY, Terms},
    body::{self, Reply},
    config::Settings,
    error::{Code, S3Error},
    target::Target,
};

pub fn is_asked(head: &Parts, target: &Target) -> bool {
    target.bucket().is_empty()
        && head.method == Method::GET
        && matches!(&target.query[..], [(name, _)] if name == "datacache-profile")
}

pub fn answer(
    agent: &Agent,
    settings: &Settings,
    client: &Client,
    head: &Parts,
    target: &Target,
) -> Result<Reply, S3Error> {
    let terms = Terms::of(agent, settings, client, target, &head.headers)?;
    let own = terms
        .profile
        .filter(|profile| profile.query == terms.query)
        .zip(head.headers.get(QUERY));
    let (profile, id) = own.ok_or_else(|| {
        Code::AccessDenied.because(format!("{QUERY} must name a query of this client."))
    })?;
    let profile = profile.describe(
        String::from_utf8_lossy(id.as_bytes()).into(),
        agent.environment.node.clone(),
    );
    let mut reply = Reply::new(body::full(serde_json::json!(profile).to_string()));
    reply
        .headers_mut()
        .insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    Ok(reply)
}
