//! The settings of a session, which SET changes and SHOW tells.
//!
//! Invariant: a setting that would change a result in PostgreSQL is either obeyed or refused.

use std::{
    collections::{BTreeMap, HashMap},
    time::Duration,
};

use datacache_crds::Populate;

use super::error::{Error, INVALID_VALUE, LIMIT_EXCEEDED, Result, UNSUPPORTED};

/// Clients choose their catalog queries by this.
pub const SERVER_VERSION: &str = "14.0";
const SESSION_TOKEN: &str = "datacache.session_token";
const MAX_VARIABLES: usize = 64;
const MAX_VARIABLE_BYTES: usize = 1024;

/// Each entry is a name, its only value, and other spellings of that in the form of [`plain`]. They
/// are told to a client when it connects.
const FIXED: [(&str, &str, &[&str]); 9] = [
    ("server_version", SERVER_VERSION, &[]),
    ("server_encoding", "UTF8", &[]),
    ("client_encoding", "UTF8", &["unicode"]),
    ("DateStyle", "ISO, MDY", &["iso", "isoymd", "isodmy"]),
    ("IntervalStyle", "postgres", &[]),
    (
        "TimeZone",
        "UTC",
        &["etcutc", "gmt", "etcgmt", "z", "0", "0000", "local"],
    ),
    ("integer_datetimes", "on", &[]),
    ("standard_conforming_strings", "on", &[]),
    ("is_superuser", "off", &[]),
];

const DEFAULTS: [(&str, &str); 11] = [
    ("application_name", ""),
    ("datacache.cache", "on"),
    ("datacache.populate", "auto"),
    ("default_transaction_isolation", "read committed"),
    ("extra_float_digits", "1"),
    ("max_identifier_length", "63"),
    ("search_path", "public"),
    ("server_version_num", "140000"),
    ("statement_timeout", "0"),
    ("transaction_isolation", "read committed"),
    ("transaction_read_only", "on"),
];

/// The values that differ from the defaults, by their names in lower case.
#[derive(Clone, Default)]
pub struct Variables {
    at_startup: HashMap<String, String>,
    of_session: HashMap<String, String>,
    of_transaction: HashMap<String, String>,
}

/// Keeps only letters and digits, in lower case.
fn plain(text: &str) -> String {
    let kept = text.chars().filter(char::is_ascii_alphanumeric);
    kept.map(|letter| letter.to_ascii_lowercase()).collect()
}

fn fixed(name: &str) -> Option<(&'static str, &'static str, &'static [&'static str])> {
    FIXED
        .into_iter()
        .find(|(known, ..)| known.eq_ignore_ascii_case(name))
}

impl Variables {
    /// Takes the settings of a startup message, and the session token if it has one. Drivers send
    /// their machine's zone and encoding there, and are then told those of the server.
    pub fn at_startup(parameters: &BTreeMap<String, String>) -> Result<(Self, Option<String>)> {
        let options = parameters.get("options").map_or("", String::as_str);
        let in_options = options.split_whitespace().filter_map(|word| {
            word.trim_start_matches("-c")
                .trim_start_matches("--")
                .split_once('=')
        });
        let named = parameters.iter().map(|(name, value)| (&**name, &**value));
        let mut variables = Self::default();
        let mut token = None;
        for (name, value) in named.chain(in_options) {
            match name {
                "user" | "database" | "options" => {}
                SESSION_TOKEN => token = Some(value.into()),
                _ if fixed(name).is_some() => {}
                _ => variables.set(name, Some(value), false)?,
            }
        }
        variables.at_startup = variables.of_session.drain().collect();
        Ok((variables, token))
    }

    pub fn reported(&self, user: &str) -> HashMap<String, String> {
        let application = self.get("application_name").unwrap_or_default();
        let own = [
            ("application_name", application),
            ("session_authorization", user),
        ];
        let all = FIXED
            .iter()
            .map(|&(name, value, _)| (name, value))
            .chain(own);
        all.map(|(name, value)| (name.into(), value.into()))
            .collect()
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        let name = name.to_ascii_lowercase();
        let layers = [&self.of_transaction, &self.of_session, &self.at_startup];
        let set = layers.into_iter().find_map(|layer| layer.get(&name));
        let default = DEFAULTS.iter().find(|(known, _)| *known == name);
        (set.map(String::as_str))
            .or(default.map(|(_, value)| *value))
            .or(fixed(&name).map(|(_, value, _)| value))
    }

    pub fn show(&self, name: &str) -> Result<&str> {
        self.get(name)
            .ok_or_else(|| Error::new("42704", format_args!("there is no setting {name:?}")))
    }

    /// Sets a variable, or with `None` resets it. A local value ends with the transaction.
    pub fn set(&mut self, name: &str, value: Option<&str>, is_local: bool) -> Result<()> {
        let name = name.to_ascii_lowercase();
        self.of_transaction.remove(&name);
        let layer = match is_local {
            true => &mut self.of_transaction,
            false => &mut self.of_session,
        };
        let Some(value) = value else {
            layer.remove(&name);
            return Ok(());
        };
        if let Some((name, only, spellings)) = fixed(&name) {
            if plain(value) == plain(only) || spellings.contains(&&*plain(value)) {
                return Ok(());
            }
            return Err(Error::new(
                UNSUPPORTED,
                format_args!("{name} can only be {only}"),
            ));
        }
        check(&name, value)?;
        let is_full = layer.len() >= MAX_VARIABLES && !layer.contains_key(&name);
        if is_full || name.len() + value.len() > MAX_VARIABLE_BYTES {
            let message = format!(
                "a session may have {MAX_VARIABLES} settings of {MAX_VARIABLE_BYTES} bytes"
            );
            return Err(Error::new(LIMIT_EXCEEDED, message));
        }
        layer.insert(name, value.into());
        Ok(())
    }

    pub fn reset_all(&mut self) {
        self.of_session.clear();
        self.end_transaction();
    }

    pub fn end_transaction(&mut self) {
        self.of_transaction.clear();
    }

    pub fn uses_cache(&self) -> bool {
        self.get("datacache.cache").and_then(switch) != Some(false)
    }

    pub fn populate(&self) -> Populate {
        let chosen = self
            .get("datacache.populate")
            .and_then(Populate::from_header);
        chosen.unwrap_or(Populate::Auto)
    }

    pub fn statement_timeout(&self) -> Option<Duration> {
        let timeout = self.get("statement_timeout").and_then(duration);
        timeout.filter(|timeout| !timeout.is_zero())
    }
}

fn check(name: &str, value: &str) -> Result<()> {
    let (is_valid, expected) = match name {
        "datacache.cache" => (switch(value).is_some(), "on or off"),
        "datacache.populate" => (
            value == "auto" || Populate::from_header(value).is_some(),
            "auto, always, disposable or never",
        ),
        "statement_timeout" => (
            duration(value).is_some(),
            "a time such as 500ms, 30s or 2min",
        ),
        _ if name.starts_with("datacache.") => {
            return Err(Error::new(
                "42704",
                format_args!("there is no setting {name:?}"),
            ));
        }
        _ => return Ok(()),
    };
    match is_valid {
        true => Ok(()),
        false => Err(Error::new(
            INVALID_VALUE,
            format_args!("{name} must be {expected}"),
        )),
    }
}

fn switch(text: &str) -> Option<bool> {
    match &*text.to_ascii_lowercase() {
        "on" | "true" | "1" => Some(true),
        "off" | "false" | "0" => Some(false),
        _ => None,
    }
}

fn duration(text: &str) -> Option<Duration> {
    let unit = text.trim_start_matches(|it: char| it.is_ascii_digit());
    let count: u32 = text[..text.len() - unit.len()].parse().ok()?;
    let millis = match unit.trim() {
        "" | "ms" => 1,
        "s" => 1000,
        "min" => 60_000,
        "h" => 3_600_000,
        _ => return None,
    };
    Some(Duration::from_millis(u64::from(count) * millis))
}
