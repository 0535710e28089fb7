//! The audit's line for a request on the S3 port.
//!
//! Invariant: it holds only what is named here. A URL's query and a request's headers may hold
//! signatures, tokens and encryption keys, so neither is ever written whole.

use std::{
    net::IpAddr,
    sync::{Arc, OnceLock},
};

use datacache_common::audit::{self, Recorded};
use http::{HeaderMap, request::Parts};
use serde::Serialize;

use super::{Gateway, SOURCE_HEADER};
use crate::{
    admission::QUERY_HEADER,
    auth::Caller,
    body::Reply,
    headers,
    s3::{Code, Operation, Target},
};

/// What has been found out about a request, as far as it got.
#[derive(Default)]
pub struct Trace {
    pub target: Option<Target>,
    pub operation: Option<Operation>,
    client: Option<String>,
    service_account: Option<String>,
}

/// A DeleteObjects carries this, for the keys that its body names.
#[derive(Clone, Default)]
pub struct NamedKeys(pub Arc<OnceLock<Vec<String>>>);

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Entry<'a> {
    from: Option<IpAddr>,
    method: &'a str,
    status: u16,
    #[serde(skip_serializing_if = "Option::is_none")]
    keys: Option<&'a [String]>,
    #[serde(skip_serializing_if = "Option::is_none")]
    bytes: Option<u64>,
    #[serde(flatten, serialize_with = "those_present")]
    texts: [(&'static str, Option<&'a str>); 13],
}

fn those_present<S: serde::Serializer>(
    texts: &[(&str, Option<&str>)],
    to: S,
) -> Result<S::Ok, S::Error> {
    let present = texts.iter().filter_map(|&(name, text)| Some((name, text?)));
    to.collect_map(present.filter(|(_, text)| !text.is_empty()))
}

fn length_in(headers: &HeaderMap) -> Option<u64> {
    let decoded = headers::text(headers, "x-amz-decoded-content-length");
    decoded
        .or(headers::text(headers, "content-length"))?
        .parse()
        .ok()
}

impl Trace {
    pub fn note_caller(&mut self, caller: &Caller<'_>) {
        self.client = Some(caller.client.name.clone());
        let lease = caller.temporary.as_ref().map(|keys| &keys.lease);
        self.service_account = lease.map(|lease| lease.service_account.clone());
    }

    /// There is no reply if the client left first.
    pub fn record(
        &self,
        gateway: &Gateway,
        head: &Parts,
        from: Option<IpAddr>,
        reply: Option<&Reply>,
        error: Option<Code>,
    ) {
        let target = self.target.as_ref();
        let parameter = |name| target?.parameter(name);
        let header = |name| headers::text(&head.headers, name);
        let operation = self.operation.map(|operation| format!("{operation:?}"));
        let error = error.map(|code| format!("{code:?}"));
        let copy_source = header("x-amz-copy-source").and_then(|source| source.split('?').next());
        let success = reply.filter(|reply| reply.status().is_success());
        let carrier = success.map(|reply| {
            if head.method.is_safe() {
                reply.headers()
            } else {
                &head.headers
            }
        });
        let source = reply.and_then(|reply| reply.headers().get(SOURCE_HEADER)?.to_str().ok());
        let keys = head.extensions.get().and_then(|NamedKeys(keys)| keys.get());
        let entry = Entry {
            from,
            method: head.method.as_str(),
            status: reply.map_or(audit::CLIENT_LEFT, |reply| reply.status().as_u16()),
            keys: keys.map(|keys| &keys[..]),
            bytes: carrier.and_then(length_in),
            texts: [
                ("client", self.client.as_deref()),
                ("serviceAccount", self.service_account.as_deref()),
                ("operation", operation.as_deref()),
                ("path", target.is_none().then(|| head.uri.path())),
                ("bucket", target.map(Target::bucket)),
                ("key", target.map(Target::key)),
                ("prefix", parameter("prefix")),
                ("versionId", parameter("versionId")),
                ("copySource", copy_source),
                ("range", header("range")),
                (
                    "query",
                    head.headers
                        .get(QUERY_HEADER)
                        .and_then(|id| id.to_str().ok()),
                ),
                ("error", error.as_deref()),
                ("source", source),
            ],
        };
        gateway.record("s3", &entry);
    }
}

impl Gateway {
    pub(super) fn record(&self, kind: &'static str, entry: &impl Serialize) {
        if audit::record(kind, entry) == Recorded::Dropped {
            self.path.metrics.dropped_audit_lines.inc();
        }
    }
}
