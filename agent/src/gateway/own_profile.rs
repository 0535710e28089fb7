//! `GET /?datacache-profile` gives a client its view of one of its own queries, for which it needs
//! no admin token.

use datacache_crds::Client;
use http::{HeaderValue, Method, header::CONTENT_TYPE, request::Parts};

use super::Gateway;
use crate::{
    admission::{QUERY_HEADER, RequestPolicy},
    body::{self, Reply},
    headers,
    s3::{Code, S3Error, Target},
    settings::Settings,
};

pub fn is_asked(head: &Parts, target: &Target) -> bool {
    target.bucket().is_empty()
        && head.method == Method::GET
        && matches!(&target.query[..], [(name, _)] if name == "datacache-profile")
}

pub fn answer(
    gateway: &Gateway,
    settings: &Settings,
    client: &Client,
    head: &Parts,
    target: &Target,
) -> Result<Reply, S3Error> {
    let policy = RequestPolicy::of(settings, &gateway.profiles, client, target, &head.headers)?;
    let own = policy
        .profile
        .filter(|profile| profile.query == policy.query);
    let Some((profile, id)) = own.zip(headers::text(&head.headers, QUERY_HEADER.as_str())) else {
        let message = format!("{QUERY_HEADER} must name a query of this client.");
        return Err(Code::AccessDenied.because(message));
    };
    let profile = profile.describe(id.into(), gateway.path.peers.node.clone());
    let mut reply = Reply::new(body::full(serde_json::json!(profile).to_string()));
    reply
        .headers_mut()
        .insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    Ok(reply)
}
