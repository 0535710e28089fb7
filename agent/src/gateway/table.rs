//! `GET /?datacache-table=NAME` gives a client what the catalog now says of one of the spec's tables.
//! The query cache asks this, and so needs neither the catalogs nor their keys.

use datacache_crds::{Client, Location};
use datacache_tables::Pin;
use http::{Method, request::Parts};

use crate::{
    body::{self, Reply},
    catalog::CatalogError,
    s3::{Code, S3Error, Target},
    settings::Settings,
};

pub fn asked_for<'a>(head: &Parts, target: &'a Target) -> Option<&'a str> {
    let is_of_service = target.bucket().is_empty() && head.method == Method::GET;
    target
        .parameter("datacache-table")
        .filter(|_| is_of_service)
}

pub async fn answer(settings: &Settings, client: &Client, name: &str) -> Result<Reply, S3Error> {
    let cache = &settings.cache;
    let spec = cache.spec.tables.iter().find(|table| table.name == name);
    let named = spec.and_then(|spec| spec.catalog.as_ref().zip(spec.identifier.as_ref()));
    let found = named.and_then(|(name, id)| Some((name, settings.catalogs.get(name)?, id)));
    let Some((catalog_name, catalog, identifier)) = found else {
        return Err(Code::InvalidArgument.because("No table of a catalog has this name."));
    };
    let may_read = |place: &Location| {
        let mut grants = client.read.iter();
        grants.any(|grant| grant.covers(place.bucket(), place.prefix()))
    };
    let denied = || {
        Code::AccessDenied.because(format!(
            "Client {} may not read all of the table {name}",
            client.name
        ))
    };
    // A client that is known to have no business with the table cannot keep its catalog busy.
    if spec.is_some_and(|spec| !spec.location.is_unknown() && !may_read(&spec.location)) {
        return Err(denied());
    }
    let table = catalog.load(cache, identifier).await.map_err(|error| {
        let code = match error {
            CatalogError::Unavailable(_) => Code::ServiceUnavailable,
            _ => Code::InvalidRequest,
        };
        // The cause may name places and servers, and it is not known that this client may read there.
        if spec.is_some_and(|spec| spec.location.is_unknown())
            && !client.read.iter().any(Location::is_everything)
        {
            return code.because(format!(
                "The catalog has not given the table {name}; see the DataCache's status."
            ));
        }
        code.because(format!(
            "The catalog {catalog_name}, for {identifier}: {error}"
        ))
    })?;
    let partitions = match &table.pin {
        Pin::Hive { partitions, .. } => &partitions[..],
        _ => &[],
    };
    if !may_read(&table.location) || !partitions.iter().all(|it| may_read(&it.location)) {
        return Err(denied());
    }
    Ok(Reply::new(body::full(serde_json::json!(table).to_string())))
}
