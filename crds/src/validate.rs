//! The rules that types alone do not enforce. The agent and the operator both apply them, so a manifest that `check`
//! accepts is one that a cluster accepts.

use std::{
    collections::HashSet,
    fmt,
    ops::RangeInclusive,
    path::{Component, Path},
};

use crate::DataCache;

/// What each rule allows, worded once for the CRD and for `validate`.
pub(crate) mod allowed {
    pub const NAME: &str = "must be at most 63 lower-case letters, digits and dashes, and start with a letter, because it names a Service";
    pub const CLIENT: &str = "must be at most 63 lower-case letters, digits and dashes";
    pub const SECRET: &str =
        "must be the name of a Secret: lower-case letters, digits, dashes and dots";
    pub const ENDPOINT: &str =
        "must be http://HOST[:PORT] or https://HOST[:PORT], with no path or user";
    pub const REGION: &str = "must be a region name such as us-east-1";
    pub const BLOCK_SIZE: &str = "must be from 64Ki to 16Mi";
    pub const SHARES: &str = "the four shares must total 100";
    pub const AHEAD: &str = "stopPercent must be below startPercent";
    pub const LEVELS: &str =
        "must have lowPercent < safePercent < highPercent, where unset levels are 60, 80 and 90";
    pub const TABLE: &str = "must be at most 63 letters, digits, dots, dashes and underscores";
    pub const IN_A_BUCKET: &str =
        "must be s3://BUCKET/ or s3://BUCKET/PREFIX/, of at most 400 characters";
    pub const DISJOINT: &str = "must not lie in or around another table's";
    pub const PATH: &str = "must be an absolute path without ..";
}

/// One field that breaks a rule.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem {
    pub field: String,
    pub value: String,
    pub allowed: String,
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{}: {:?} is not valid: {}",
            self.field, self.value, self.allowed
        )
    }
}

/// Every problem of one DataCache.
#[derive(Clone, Debug, Default, PartialEq, Eq, thiserror::Error)]
#[error("{}", .0.iter().map(Problem::to_string).collect::<Vec<_>>().join("; "))]
pub struct Invalid(pub Vec<Problem>);

impl Invalid {
    pub(crate) fn require(
        &mut self,
        holds: bool,
        field: impl Into<String>,
        value: impl fmt::Display,
        allowed: &str,
    ) {
        if !holds {
            self.0.push(Problem {
                field: field.into(),
                value: value.to_string(),
                allowed: allowed.to_owned(),
            });
        }
    }

    pub(crate) fn count(&mut self, field: &str, entries: usize, range: RangeInclusive<usize>) {
        let allowed = format!("must have {} to {} entries", range.start(), range.end());
        self.require(
            range.contains(&entries),
            field,
            format_args!("{entries} entries"),
            &allowed,
        );
    }

    fn percent(&mut self, field: impl Into<String>, value: u8, least: u8) {
        self.require(
            (least..=100).contains(&value),
            field,
            value,
            &format!("must be from {least} to 100"),
        );
    }

    fn secret(&mut self, field: impl Into<String>, name: Option<&str>) {
        if let Some(name) = name {
            let holds = name.len() <= 253 && name.split('.').all(is_dns_word);
            self.require(holds, field, name, allowed::SECRET);
        }
    }
}

impl DataCache {
    pub fn validate(&self) -> Result<(), Invalid> {
        let mut found = Invalid::default();
        let (name, namespace) = (self.name(), self.namespace_or_default());
        let starts_with_letter = name.starts_with(|c: char| c.is_ascii_lowercase());
        found.require(
            is_label(name) && starts_with_letter,
            "metadata.name",
            name,
            allowed::NAME,
        );
        found.require(
            is_label(namespace),
            "metadata.namespace",
            namespace,
            allowed::CLIENT,
        );
        self.check_origin(&mut found);
        self.check_clients(&mut found);
        self.check_tiers(&mut found);
        self.check_eviction(&mut found);
        self.check_tables(&mut found);
        self.check_query_cache(&mut found);
        found.secret(
            "spec.tls.secret",
            self.spec.tls.as_ref().map(|tls| tls.secret.as_str()),
        );
        if found.0.is_empty() {
            Ok(())
        } else {
            Err(found)
        }
    }

    fn check_origin(&self, found: &mut Invalid) {
        let origin = &self.spec.origin;
        if let Some(endpoint) = &origin.endpoint {
            // What stands before an @ may be a password.
            let shown = endpoint
                .rsplit_once('@')
                .map_or(endpoint.clone(), |(_, host)| format!("…@{host}"));
            found.require(
                is_endpoint(endpoint),
                "spec.origin.endpoint",
                shown,
                allowed::ENDPOINT,
            );
        }
        found.require(
            crate::Origin::is_region(&origin.region),
            "spec.origin.region",
            &origin.region,
            allowed::REGION,
        );
        found.secret(
            "spec.origin.credentialsSecret",
            origin.credentials_secret.as_deref(),
        );
        found.secret("spec.origin.caSecret", origin.ca_secret.as_deref());
    }

    fn check_clients(&self, found: &mut Invalid) {
        found.count("spec.clients", self.spec.clients.len(), 1..=64);
        let (mut names, mut secrets) = (HashSet::new(), HashSet::new());
        for (index, client) in self.spec.clients.iter().enumerate() {
            let field = |name| format!("spec.clients[{index}].{name}");
            found.require(
                is_label(&client.name),
                field("name"),
                &client.name,
                allowed::CLIENT,
            );
            found.secret(field("secret"), client.secret.as_deref());
            found.count(&field("read"), client.read.len(), 0..=64);
            found.count(&field("write"), client.write.len(), 0..=64);
            found.percent(field("queryQuotaPercent"), client.query_quota_percent, 1);
            let new_name = names.insert(&client.name);
            found.require(
                new_name,
                field("name"),
                &client.name,
                "must differ from the other clients' names",
            );
            let secret = self.client_secret(client);
            let new_secret = secrets.insert(secret.clone()) || !new_name;
            found.require(
                new_secret,
                field("secret"),
                secret,
                "must differ from the other clients' Secrets",
            );
        }
    }

    fn check_tiers(&self, found: &mut Invalid) {
        let blocks = &self.spec.block_cache;
        let in_range = blocks
            .block_size
            .bytes()
            .is_some_and(|bytes| (64 << 10..=16 << 20).contains(&bytes));
        found.require(
            in_range,
            "spec.blockCache.blockSize",
            &blocks.block_size,
            allowed::BLOCK_SIZE,
        );
        found.count("spec.blockCache.disks", blocks.disks.len(), 1..=32);
        let mut paths = HashSet::new();
        for (index, disk) in blocks.disks.iter().enumerate() {
            let (field, path) = (
                format!("spec.blockCache.disks[{index}].path"),
                Path::new(&disk.path),
            );
            let plain =
                path.has_root() && path.components().all(|part| part != Component::ParentDir);
            found.require(
                plain && !disk.path.contains(char::is_control),
                &field,
                &disk.path,
                allowed::PATH,
            );
            found.require(
                paths.insert(path),
                field,
                &disk.path,
                "must differ from the other disks' paths",
            );
        }

        let overrides = &self.spec.node_overrides;
        found.count("spec.nodeOverrides", overrides.len(), 0..=64);
        let mut page_sizes = vec![("spec.pageCache.size".to_owned(), &self.spec.page_cache.size)];
        for (index, entry) in overrides.iter().enumerate() {
            found.count(
                &format!("spec.nodeOverrides[{index}].nodeSelector"),
                entry.node_selector.len(),
                1..=16,
            );
            page_sizes.extend(
                entry
                    .page_cache_size
                    .iter()
                    .map(|size| (format!("spec.nodeOverrides[{index}].pageCacheSize"), size)),
            );
        }
        if let Some(limit) = self.spec.agent.resources.memory_limit()
            && let Some(bytes) = limit.bytes()
            && self.spec.page_cache.enabled
        {
            let allowed =
                format!("must be less than spec.agent.resources.limits.memory, which is {limit}");
            page_sizes.into_iter().for_each(|(field, size)| {
                found.require(size.of(bytes) < bytes, field, size, &allowed)
            });
        }
    }

    fn check_eviction(&self, found: &mut Invalid) {
        let blocks = &self.spec.block_cache;
        let shares = blocks.queues.percents().map(u32::from);
        let sum = shares.map(|share| share.to_string()).join(" + ");
        found.require(
            shares.iter().sum::<u32>() == 100,
            "spec.blockCache.queues",
            sum,
            allowed::SHARES,
        );

        let (start, stop) = (
            blocks.evict_ahead.start_percent,
            blocks.evict_ahead.stop_percent,
        );
        found.percent("spec.blockCache.evictAhead.startPercent", start, 1);
        found.percent("spec.blockCache.evictAhead.stopPercent", stop, 1);
        found.require(
            stop < start,
            "spec.blockCache.evictAhead",
            format_args!("start {start}, stop {stop}"),
            allowed::AHEAD,
        );

        let [high, safe, low] = blocks.auto_scale.levels();
        found.percent("spec.blockCache.autoScale.highPercent", high, 1);
        found.percent("spec.blockCache.autoScale.lowPercent", low, 1);
        let levels = format_args!("low {low}, safe {safe}, high {high}");
        found.require(
            low < safe && safe < high,
            "spec.blockCache.autoScale",
            levels,
            allowed::LEVELS,
        );
    }

    fn check_query_cache(&self, found: &mut Invalid) {
        let spec = &self.spec.query_cache;
        if let Some(limit) = &spec.memory_limit {
            let is_enough = limit.bytes().is_some_and(|bytes| bytes >= 256 << 20);
            found.require(
                is_enough,
                "spec.queryCache.memoryLimit",
                limit,
                "must be at least 256Mi, and not a percentage",
            );
        }
        let fits = (4 << 20..=spec.memory_limit_bytes() / 2).contains(&spec.size_bytes());
        found.require(
            fits,
            "spec.queryCache.size",
            &spec.size,
            "must be at least 4Mi, and at most half of memoryLimit",
        );
    }

    fn check_tables(&self, found: &mut Invalid) {
        let tables = &self.spec.tables;
        found.count("spec.tables", tables.len(), 0..=100);
        for (index, table) in tables.iter().enumerate().take(100) {
            let (field, location) = (
                |name| format!("spec.tables[{index}].{name}"),
                &table.location,
            );
            let is_plain = table
                .name
                .bytes()
                .all(|b| b.is_ascii_alphanumeric() || b"._-".contains(&b));
            found.require(
                is_plain && (1..=63).contains(&table.name.len()),
                field("name"),
                &table.name,
                allowed::TABLE,
            );
            let is_new = tables[..index].iter().all(|other| other.name != table.name);
            found.require(
                is_new,
                field("name"),
                &table.name,
                "must differ from the other tables' names",
            );
            let is_bounded =
                !location.is_everything() && location.to_string().chars().count() <= 401;
            found.require(
                is_bounded,
                field("location"),
                location,
                allowed::IN_A_BUCKET,
            );
            if let Some(other) = tables[..index]
                .iter()
                .find(|other| other.location.overlaps(location))
            {
                let allowed = format!(
                    "{}, and {:?} is at {}",
                    allowed::DISJOINT,
                    other.name,
                    other.location
                );
                found.require(false, field("location"), location, &allowed);
            }
        }
    }
}

impl crate::Origin {
    /// Whether `name` can be a region, and so is safe in a host name and a signature's scope.
    pub fn is_region(name: &str) -> bool {
        (1..=63).contains(&name.len())
            && name
                .bytes()
                .all(|b| b.is_ascii_alphanumeric() || b == b'-' || b == b'_')
    }
}

fn is_dns_word(text: &str) -> bool {
    !text.is_empty()
        && !text.starts_with('-')
        && !text.ends_with('-')
        && text
            .bytes()
            .all(|b| b.is_ascii_lowercase() || b.is_ascii_digit() || b == b'-')
}

fn is_label(text: &str) -> bool {
    text.len() <= 63 && is_dns_word(text)
}

fn is_endpoint(text: &str) -> bool {
    let Ok(uri) = text.parse::<http::Uri>() else {
        return false;
    };
    let Some(authority) = uri.authority() else {
        return false;
    };
    (text.starts_with("http://") || text.starts_with("https://"))
        && !text.contains(['@', '?', '#'])
        && uri.path() == "/"
        && !authority.host().is_empty()
        && (authority.port_u16().is_some() || authority.as_str() == authority.host())
}
