//! The audit's line for one query, on either port.

use std::net::IpAddr;

use datacache_common::audit;
use http::StatusCode;
use serde::Serialize;

use crate::{s3::Caller, settings::Settings};

const MAX_AUDITED_CHARS: usize = 4096;

/// This is written when it is dropped, so also for a client that leaves first.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Audited {
    #[serde(skip)]
    is_enabled: bool,
    from: Option<IpAddr>,
    client: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    service_account: Option<String>,
    query: Option<String>,
    sql: Option<String>,
    status: u16,
}

impl Audited {
    pub fn new(settings: &Settings, from: Option<IpAddr>) -> Self {
        Self {
            is_enabled: settings.cache.spec.audit.enabled,
            from,
            client: None,
            service_account: None,
            query: None,
            sql: None,
            status: audit::CLIENT_LEFT,
        }
    }

    pub fn note_caller(&mut self, caller: &Caller) {
        self.client = Some(caller.spec.name.clone());
        self.service_account.clone_from(&caller.service_account);
    }

    pub fn note_query(&mut self, id: &str, sql: &str) {
        self.query = Some(id.into());
        self.sql = Some(sql.chars().take(MAX_AUDITED_CHARS).collect());
    }

    pub fn note_status(&mut self, status: StatusCode) {
        self.status = status.as_u16();
    }
}

impl Drop for Audited {
    fn drop(&mut self) {
        if self.is_enabled {
            audit::record("query", self);
        }
    }
}
