//! Learns from listings. A listing is a free revalidation: it confirms the objects that it shows
//! unchanged, and expires those that it shows changed or leaves out.

use std::time::{Duration, Instant};

use datacache_tables::{Listed, Listing, is_directory_bucket};

use super::{
    Object,
    versions::{Entry, Versions},
};
use crate::s3::{Target, is_same_etag, storage::Storage};

const MAX_PAGE_ENDS: usize = 1024;
/// A listing shows no metadata. So listings extend the trust in a HEAD or GET for this long only,
/// and never restore it.
const MAX_RENEWAL: Duration = Duration::from_secs(300);
/// This sorts after every key.
const LAST_KEY: &str = "\u{10ffff}";

#[derive(Debug, PartialEq, Eq)]
enum Verdict {
    Unchanged,
    Changed,
    /// The page says nothing of this key.
    Silent,
}

/// A page, and the keys that it speaks for.
struct Page<'a> {
    listing: &'a Listing,
    prefix: &'a str,
    delimiter: Option<&'a str>,
    /// The page speaks for the keys after this one.
    after: &'a str,
    /// The last key that it speaks for. The last page has none.
    through: Option<&'a str>,
}

/// Whether a listing shows the same bytes as `object` has.
pub(super) fn has_bytes_of(listed: &Listed, object: &Object) -> bool {
    is_same_etag(&listed.etag, &object.etag) && listed.size == object.size()
}

/// A later time under the same ETag is a new write of the same bytes, whose metadata may differ.
fn is_unchanged(listed: &Listed, object: &Object) -> bool {
    // Headers have whole seconds only.
    let margin = Duration::from_secs(1);
    let is_rewritten = listed
        .modified
        .zip(object.modified)
        .is_some_and(|(listed, known)| listed > known + margin);
    has_bytes_of(listed, object) && !is_rewritten
}

impl<'a> Page<'a> {
    /// `previous_end` is the last key of the page before, if that went through this agent.
    fn new(request: &'a Target, listing: &'a Listing, previous_end: Option<&'a str>) -> Self {
        let names = || {
            listing
                .objects
                .keys()
                .chain(&listing.directories)
                .map(String::as_str)
        };
        let is_continued = request.parameter("continuation-token").is_some();
        // Pages that are in no order say nothing of a key by leaving it out.
        let after = if is_directory_bucket(request.bucket()) && (is_continued || listing.truncated)
        {
            LAST_KEY
        } else if is_continued {
            previous_end.or_else(|| names().min()).unwrap_or(LAST_KEY)
        } else {
            request
                .parameter("start-after")
                .or(request.parameter("marker"))
                .unwrap_or_default()
        };
        let is_partial = listing.truncated || request.parameter("max-keys") == Some("0");
        Self {
            listing,
            prefix: request.parameter("prefix").unwrap_or_default(),
            delimiter: request
                .parameter("delimiter")
                .filter(|delimiter| !delimiter.is_empty()),
            after,
            through: is_partial.then(|| names().max().unwrap_or(after)),
        }
    }

    fn verdict(&self, key: &str, matches: impl FnOnce(&Listed) -> bool) -> Verdict {
        if let Some(listed) = self.listing.objects.get(key) {
            return if matches(listed) {
                Verdict::Unchanged
            } else {
                Verdict::Changed
            };
        }
        let shown_as = self.shown_as(key);
        let is_due =
            shown_as > self.after && self.through.is_none_or(|through| shown_as <= through);
        if is_due && !self.listing.directories.contains(shown_as) {
            Verdict::Changed
        } else {
            Verdict::Silent
        }
    }

    /// Returns the name under which a key would show. One below a delimiter shows as its directory.
    fn shown_as<'k>(&self, key: &'k str) -> &'k str {
        if let Some(delimiter) = self.delimiter
            && let Some(at) = key[self.prefix.len()..].find(delimiter)
        {
            return &key[..self.prefix.len() + at + delimiter.len()];
        }
        key
    }
}

impl Versions {
    /// Takes in the answer to the listing `request`, which was sent at `sent_at`. Returns the names
    /// of the objects whose bytes it shows to be gone.
    pub fn learn_listing(
        &self,
        request: &Target,
        listing: &Listing,
        sent_at: Instant,
    ) -> Vec<String> {
        let previous_end = request
            .parameter("continuation-token")
            .and_then(|token| self.page_ends.lock().get(&self.hash(token)).cloned());
        let page = Page::new(request, listing, previous_end.as_deref());
        if let Some((token, end)) = listing.next_token.as_ref().zip(page.through) {
            self.remember_page_end(token, end);
        }

        let key_start = request.bucket().len() + 1;
        let now = Instant::now();
        let mut replaced = Vec::new();
        self.each_under(request.listed_prefix().current_name(), |name, entry| {
            let key = &name[key_start..];
            let known = entry.object.as_deref();
            let is_newer = entry.validated_at.is_some() && entry.accepts(sent_at);
            match page.verdict(key, |listed| {
                known.is_some_and(|known| is_unchanged(listed, known))
            }) {
                Verdict::Unchanged if is_newer && may_renew(entry, now) => {
                    entry.validated_at = Some(sent_at)
                }
                Verdict::Changed => {
                    let is_gone = |known| {
                        listing
                            .objects
                            .get(key)
                            .is_none_or(|listed| !has_bytes_of(listed, known))
                    };
                    if is_newer && known.is_some_and(is_gone) {
                        replaced.push(name.to_owned());
                    }
                    entry.expire(now);
                }
                Verdict::Unchanged | Verdict::Silent => {}
            }
        });
        replaced
    }

    fn remember_page_end(&self, token: &str, end: &str) {
        let mut ends = self.page_ends.lock();
        if ends.len() >= MAX_PAGE_ENDS {
            ends.clear();
        }
        ends.insert(self.hash(token), end.to_owned());
    }
}

/// A listing does not show whether an object's bytes can be had.
fn may_renew(entry: &Entry, now: Instant) -> bool {
    entry.object.as_ref().is_some_and(|object| {
        let is_plain = object.storage == Storage::Plain && !object.is_withheld();
        is_plain && now - object.learnt_at < MAX_RENEWAL
    })
}

#[cfg(test)]
mod tests {
    use super::{Verdict::*, *};

    #[test]
    fn a_page_speaks_only_for_the_keys_that_it_would_have_shown() {
        let listed = |key: &str| {
            (
                key.to_owned(),
                Listed {
                    etag: String::new(),
                    size: 0,
                    modified: None,
                },
            )
        };
        let listing = Listing {
            objects: [listed("t/c"), listed("t/m")].into(),
            directories: ["t/d/".into()].into(),
            ..Default::default()
        };
        let page = Page {
            listing: &listing,
            prefix: "t/",
            delimiter: Some("/"),
            after: "t/b/",
            through: Some("t/m"),
        };
        for (key, expected) in [
            ("t/a", Silent),
            ("t/b/x", Silent),
            ("t/c", Unchanged),
            ("t/d/x", Silent),
            ("t/e", Changed),
            ("t/e/x", Changed),
            ("t/n", Silent),
        ] {
            assert_eq!(page.verdict(key, |_| true), expected, "{key}");
        }
        assert_eq!(page.verdict("t/c", |_| false), Changed);
        assert_eq!(
            Page {
                through: None,
                ..page
            }
            .verdict("t/n", |_| true),
            Changed
        );
    }
}
