//! The rules that types alone do not enforce. The agent and the operator both apply them, so a
//! manifest that `check` accepts is one that a cluster accepts.

mod catalogs;
mod disks;
mod origin;
mod security;

use std::collections::HashSet;

use crate::{
    rules::{Invalid, allowed},
    spec::DataCache,
};

impl DataCache {
    /// Checks every rule, and returns all the problems at once.
    pub fn validate(&self) -> Result<(), Invalid> {
        let mut found = Invalid::default();
        let name = self.name();
        let namespace = self.namespace_or_default();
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
        self.check_origins(&mut found);
        self.check_clients(&mut found);
        self.check_domains(&mut found);
        self.check_variables(&mut found);
        self.spec.agent.check_security(&mut found);
        self.spec.block_cache.check_disks(&mut found);
        self.check_page_caches(&mut found);
        self.check_eviction(&mut found);
        self.check_tables(&mut found);
        self.check_catalogs(&mut found);
        self.check_query_cache(&mut found);
        found.secret(
            "spec.tls.secret",
            self.spec.tls.as_ref().map(|tls| tls.secret.as_str()),
        );
        found.into_result()
    }

    fn check_domains(&self, found: &mut Invalid) {
        found.count("spec.domains", self.spec.domains.len(), 0..=32);
        for (index, domain) in self.spec.domains.iter().enumerate() {
            let (name, port) = domain.split_once(':').unwrap_or((domain, "80"));
            let is_valid = name.len() <= 253
                && name.split('.').all(is_label)
                && port.bytes().all(|byte| byte.is_ascii_digit())
                && port.parse::<u16>().is_ok();
            let field = format!("spec.domains[{index}]");
            found.require(is_valid, field, domain, allowed::DOMAIN);
        }
    }

    /// A variable's value may be a secret, so only its name is ever quoted.
    fn check_variables(&self, found: &mut Invalid) {
        let variables = &self.spec.agent.env;
        found.count("spec.agent.env", variables.len(), 0..=64);
        let mut names = HashSet::new();
        for (index, variable) in variables.iter().enumerate() {
            let name = variable.name.as_str();
            let mut require = |holds, allowed| {
                let field = format!("spec.agent.env[{index}].name");
                found.require(holds, field, name, allowed);
            };
            require(
                !name.is_empty() && !name.contains('='),
                "must not be empty or hold =",
            );
            let is_reserved = name == "NODE_NAME" || name.starts_with("DATACACHE_");
            require(!is_reserved, allowed::VARIABLE);
            require(
                names.insert(name),
                "must differ from the other variables' names",
            );
        }
    }

    fn check_clients(&self, found: &mut Invalid) {
        found.count("spec.clients", self.spec.clients.len(), 1..=64);
        let mut names = HashSet::new();
        let mut secrets = HashSet::new();
        let mut has_anonymous = false;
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
            let is_new_name = names.insert(&client.name);
            found.require(
                is_new_name,
                field("name"),
                &client.name,
                "must differ from the other clients' names",
            );
            let accounts = &client.service_accounts;
            found.count(&field("serviceAccounts"), accounts.len(), 0..=64);
            for account in accounts {
                let is_valid = account.split_once('/').is_some_and(|(namespace, name)| {
                    is_label(namespace) && (name == "*" || is_object_name(name))
                });
                let allowed = "must be NAMESPACE/NAME or NAMESPACE/*";
                found.require(is_valid, field("serviceAccounts"), account, allowed);
            }
            if client.anonymous {
                found.require(
                    accounts.is_empty(),
                    field("anonymous"),
                    true,
                    allowed::WITHOUT_PODS,
                );
                let only_reads =
                    client.secret.is_none() && client.write.is_empty() && !client.manage_buckets;
                found.require(only_reads, field("anonymous"), true, allowed::ONLY_READS);
                found.require(
                    !has_anonymous,
                    field("anonymous"),
                    true,
                    allowed::ONE_ANONYMOUS,
                );
                has_anonymous = true;
                continue;
            }
            let secret = self.client_secret(client);
            let is_new_secret = secrets.insert(secret.clone()) || !is_new_name;
            found.require(
                is_new_secret,
                field("secret"),
                secret,
                "must differ from the other clients' Secrets",
            );
        }
    }

    fn check_page_caches(&self, found: &mut Invalid) {
        let overrides = &self.spec.node_overrides;
        found.count("spec.nodeOverrides", overrides.len(), 0..=64);
        let mut page_sizes = vec![("spec.pageCache.size".to_owned(), &self.spec.page_cache.size)];
        for (index, entry) in overrides.iter().enumerate() {
            found.count(
                &format!("spec.nodeOverrides[{index}].nodeSelector"),
                entry.node_selector.len(),
                1..=16,
            );
            if let Some(size) = &entry.page_cache_size {
                page_sizes.push((format!("spec.nodeOverrides[{index}].pageCacheSize"), size));
            }
        }
        if let Some(limit) = self.spec.agent.resources.memory_limit()
            && let Some(bytes) = limit.bytes()
            && self.spec.page_cache.enabled
        {
            let allowed =
                format!("must be less than spec.agent.resources.limits.memory, which is {limit}");
            for (field, size) in page_sizes {
                found.require(size.of(bytes) < bytes, field, size, &allowed);
            }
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

        let start = blocks.evict_ahead.start_percent;
        let stop = blocks.evict_ahead.stop_percent;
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
            let field = |name| format!("spec.tables[{index}].{name}");
            let location = &table.location;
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
            if location.is_unknown() {
                continue;
            }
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
                found.add(field("location"), location, &allowed);
            }
        }
    }
}

impl Invalid {
    /// Requires that a name, if there is one, can be that of a Secret.
    fn secret(&mut self, field: impl Into<String>, name: Option<&str>) {
        if let Some(name) = name {
            self.require(is_object_name(name), field, name, allowed::SECRET);
        }
    }
}

fn is_object_name(text: &str) -> bool {
    text.len() <= 253 && text.split('.').all(is_dns_word)
}

fn is_dns_word(text: &str) -> bool {
    !text.is_empty()
        && !text.starts_with('-')
        && !text.ends_with('-')
        && text
            .bytes()
            .all(|b| b.is_ascii_lowercase() || b.is_ascii_digit() || b == b'-')
}

/// Whether a text can be one label of a DNS name, as Kubernetes has them.
pub fn is_label(text: &str) -> bool {
    text.len() <= 63 && is_dns_word(text)
}
