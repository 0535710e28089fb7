//! The wording of the rules for a spec, and the list of those that a spec breaks.

use std::{fmt, ops::RangeInclusive};

/// What each rule allows, worded once for the CRD and for `validate`.
pub(crate) mod allowed {
    pub const NAME: &str = "must be at most 63 lower-case letters, digits and dashes, \
        and start with a letter, because it names a Service";
    pub const CLIENT: &str = "must be at most 63 lower-case letters, digits and dashes";
    pub const SECRET: &str =
        "must be the name of a Secret: lower-case letters, digits, dashes and dots";
    pub const ENDPOINT: &str =
        "must be http://HOST[:PORT] or https://HOST[:PORT], with no path or user";
    pub const ENDPOINT_WITH_PATH: &str =
        "must be http://HOST[:PORT][/PATH] or https://HOST[:PORT][/PATH], with no query or user";
    pub const BUCKET: &str =
        "must be letters, digits, dots, dashes and underscores, and start with a letter or digit";
    pub const ONE_KIND_OF_ORIGIN: &str = "must have exactly one of s3, hdfs, azure and gcs";
    pub const NAME_NODE: &str = "must be HOST:PORT, with no scheme";
    pub const HDFS_PATH: &str = "must be an absolute path, with no scheme, colon, // or ..";
    pub const ACCOUNT: &str = "must be a storage account's name: lower-case letters and digits";
    pub const WITHOUT_SECRET: &str = "cannot be combined with credentialsSecret";
    pub const PROXY: &str =
        "must be http://HOST[:PORT], with no path; a user and a password go in proxySecret";
    pub const WITH_PROXY: &str = "needs proxy to be set too";
    pub const WITHOUT_ACCOUNT: &str = "cannot be combined with credentialsSecret or requesterPays";
    pub const ONLY_AWS: &str = "chooses one of AWS's endpoints, so endpoint must be omitted";
    pub const HOST_NAME: &str = "needs an endpoint with a host name, and not an IP address";
    pub const DOMAIN: &str =
        "must be a host name in lower case, or NAME:PORT, with no scheme, path or wildcard";
    pub const ONLY_READS: &str = "cannot be combined with secret, write or manageBuckets";
    pub const WITHOUT_PODS: &str = "cannot be combined with serviceAccounts";
    pub const ONE_KIND_OF_CATALOG: &str = "must have exactly one of iceberg and hive";
    pub const CATALOG_URL: &str = "must be an http:// or https:// URL, with no query or user";
    pub const METASTORE: &str = "must be thrift://HOST:PORT, or several with commas";
    pub const ONE_WAY_TO_A_TABLE: &str = "must have either location, or catalog and identifier";
    pub const IDENTIFIER: &str = "must be NAMESPACE.TABLE";
    pub const ONE_ANONYMOUS: &str = "at most one client may be anonymous";
    pub const VARIABLE: &str =
        "must not be NODE_NAME or start with DATACACHE_, as the operator sets those";
    pub const RESTRICTED: &str = "must stay within Pod Security's restricted level: no root, \
        no privilege, no added capability, no unconfined profile and no unsafe sysctl";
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
    pub const NEW_PATH: &str = "must differ from the other disks' paths";
    pub const ONE_KIND_OF_DISK: &str = "must have exactly one of path, claim and emptyDir";
    pub const VOLUME_SIZE: &str = "must be at least 32Mi, and not a percentage";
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

/// Every problem of one resource.
#[derive(Clone, Debug, Default, PartialEq, Eq, thiserror::Error)]
#[error("{}", .0.iter().map(Problem::to_string).collect::<Vec<_>>().join("; "))]
pub struct Invalid(pub Vec<Problem>);

impl Invalid {
    /// Adds a problem unless the rule `holds`.
    pub(crate) fn require(
        &mut self,
        holds: bool,
        field: impl Into<String>,
        value: impl fmt::Display,
        allowed: &str,
    ) {
        if !holds {
            self.add(field, value, allowed);
        }
    }

    pub(crate) fn add(
        &mut self,
        field: impl Into<String>,
        value: impl fmt::Display,
        allowed: &str,
    ) {
        self.0.push(Problem {
            field: field.into(),
            value: value.to_string(),
            allowed: allowed.to_owned(),
        });
    }

    /// Requires that the number of a list's entries is in `range`.
    pub(crate) fn count(&mut self, field: &str, entries: usize, range: RangeInclusive<usize>) {
        let allowed = format!("must have {} to {} entries", range.start(), range.end());
        self.require(
            range.contains(&entries),
            field,
            format_args!("{entries} entries"),
            &allowed,
        );
    }

    /// Requires that a percentage is from `least` to 100.
    pub(crate) fn percent(&mut self, field: impl Into<String>, value: u8, least: u8) {
        self.require(
            (least..=100).contains(&value),
            field,
            value,
            &format!("must be from {least} to 100"),
        );
    }

    pub(crate) fn into_result(self) -> Result<(), Self> {
        if self.0.is_empty() { Ok(()) } else { Err(self) }
    }
}
