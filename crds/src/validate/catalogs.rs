//! The rules for catalogs, and for the tables that name them.

use std::collections::HashSet;

use super::origin::{is_endpoint, without_password};
use crate::{
    rules::{Invalid, allowed},
    spec::{Catalog, DataCache, Populate},
};

impl DataCache {
    pub(super) fn check_catalogs(&self, found: &mut Invalid) {
        found.count("spec.catalogs", self.spec.catalogs.len(), 0..=16);
        let mut names = HashSet::new();
        for (index, catalog) in self.spec.catalogs.iter().enumerate() {
            let path = format!("spec.catalogs[{index}]");
            let name = &catalog.name;
            let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
            let is_valid = (1..=63).contains(&name.len()) && name.bytes().all(is_plain);
            let allowed = "must be at most 63 letters, digits, dashes and underscores, \
                           and differ from the other catalogs' names";
            found.require(
                is_valid && names.insert(name),
                format!("{path}.name"),
                name,
                allowed,
            );
            catalog.check(&path, found);
        }
        for (index, table) in self.spec.tables.iter().enumerate() {
            let path = format!("spec.tables[{index}]");
            match (
                table.location.is_unknown(),
                &table.catalog,
                &table.identifier,
            ) {
                (false, None, None) => {}
                (true, Some(catalog), Some(identifier)) => {
                    let allowed = "must be the name of one of spec.catalogs";
                    found.require(
                        names.contains(catalog),
                        format!("{path}.catalog"),
                        catalog,
                        allowed,
                    );
                    // Reads do not wait to hear where the table is, and would fill until then.
                    let allowed = "needs a location, and not a catalog";
                    found.require(
                        table.populate != Populate::Never,
                        format!("{path}.populate"),
                        "Never",
                        allowed,
                    );
                    let is_valid =
                        identifier.contains('.') && !identifier.split('.').any(str::is_empty);
                    found.require(
                        is_valid,
                        format!("{path}.identifier"),
                        identifier,
                        allowed::IDENTIFIER,
                    );
                }
                _ => found.add(path, &table.name, allowed::ONE_WAY_TO_A_TABLE),
            }
        }
    }
}

impl Catalog {
    fn check(&self, path: &str, found: &mut Invalid) {
        match (&self.iceberg, &self.hive) {
            (Some(iceberg), None) => {
                let field = |name| format!("{path}.iceberg.{name}");
                let urls = [
                    ("uri", Some(&iceberg.uri)),
                    ("oauth2ServerUri", iceberg.oauth2_server_uri.as_ref()),
                ];
                for (name, url) in urls {
                    if let Some(url) = url.filter(|url| !is_web_url(url)) {
                        found.add(field(name), without_password(url), allowed::CATALOG_URL);
                    }
                }
                found.secret(
                    field("credentialsSecret"),
                    iceberg.credentials_secret.as_deref(),
                );
                found.secret(field("caSecret"), iceberg.ca_secret.as_deref());
            }
            (None, Some(hive)) => {
                let is_address = |address: &str| {
                    address.contains(':') && is_endpoint(&format!("http://{address}/"))
                };
                let is_valid = hive
                    .addresses()
                    .all(|address| address.is_some_and(is_address));
                let shown = without_password(&hive.uri);
                found.require(
                    is_valid,
                    format!("{path}.hive.uri"),
                    shown,
                    allowed::METASTORE,
                );
            }
            _ => found.add(path, &self.name, allowed::ONE_KIND_OF_CATALOG),
        }
    }
}

fn is_web_url(text: &str) -> bool {
    let has_host = text
        .parse::<http::Uri>()
        .is_ok_and(|url| url.host().is_some());
    has_host
        && (text.starts_with("http://") || text.starts_with("https://"))
        && !text.contains(['@', '?', '#'])
}
