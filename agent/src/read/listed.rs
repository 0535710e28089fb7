//! A listing is a free revalidation: it confirms the objects that it shows unchanged, and expires those that it shows
//! changed or leaves out.

use std::time::{Duration, Instant};

use datacache_tables::{Listed, Listing};

use super::{
    object::Object,
    objects::{Entry, Objects},
    plan::unquoted,
};
use crate::target::Target;

const MAX_PAGE_ENDS: usize = 1024;
/// A listing shows no metadata, so listings extend the trust in a HEAD or GET for this long only, and never restore it.
const RENEWAL_LIMIT: Duration = Duration::from_secs(300);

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
    /// Exclusive.
    after: &'a str,
    /// Inclusive; `None` on the last page.
    through: Option<&'a str>,
}

pub(super) fn has_bytes_of(listed: &Listed, object: &Object) -> bool {
    unquoted(listed.etag.as_bytes()) == unquoted(object.etag.as_bytes())
        && listed.size == object.size()
}

/// A later time under the same ETag is a new write of the same bytes, whose metadata may differ. Headers have whole
/// seconds only, hence the margin.
fn is_unchanged(listed: &Listed, object: &Object) -> bool {
    has_bytes_of(listed, object)
        && listed
            .modified
            .zip(object.modified)
            .is_none_or(|(listed, known)| listed <= known + Duration::from_secs(1))
}

impl Page<'_> {
    fn verdict(&self, key: &str, matches: impl FnOnce(&Listed) -> bool) -> Verdict {
        if let Some(listed) = self.listing.objects.get(key) {
            return if matches(listed) {
                Verdict::Unchanged
            } else {
                Verdict::Changed
            };
        }
        // A key below a delimiter would show as its directory.
        let end = self.delimiter.and_then(|mark| {
            Some(self.prefix.len() + key[self.prefix.len()..].find(mark)? + mark.len())
        });
        let shown_as = &key[..end.unwrap_or(key.len())];
        let is_due =
            shown_as > self.after && self.through.is_none_or(|through| shown_as <= through);
        if is_due && !self.listing.directories.contains(shown_as) {
            Verdict::Changed
        } else {
            Verdict::Silent
        }
    }
}

impl Objects {
    /// Takes in the answer to the listing `request`. Where it could not be read, everything under its prefix expires.
    /// Returns the names of the objects whose bytes it shows to be gone.
    pub fn learn_listing(
        &self,
        request: &Target,
        listing: Option<&Listing>,
        sent_at: Instant,
    ) -> Vec<String> {
        let prefix = request.parameter("prefix").unwrap_or_default();
        let resumed = request
            .parameter("continuation-token")
            .map(|token| self.page_ends.lock().get(&self.hash(token)).cloned());
        let page = listing.map(|listing| {
            let names = || {
                listing
                    .objects
                    .keys()
                    .chain(&listing.directories)
                    .map(String::as_str)
            };
            let after = match &resumed {
                None => request
                    .parameter("start-after")
                    .or(request.parameter("marker"))
                    .unwrap_or_default(),
                Some(Some(end)) => end,
                // The page before went through another agent, so where it ended is not known.
                Some(None) => names().min().unwrap_or("\u{10ffff}"),
            };
            let is_partial = listing.truncated || request.parameter("max-keys") == Some("0");
            let through = is_partial.then(|| names().max().unwrap_or(after));
            Page {
                listing,
                prefix,
                delimiter: request
                    .parameter("delimiter")
                    .filter(|mark| !mark.is_empty()),
                after,
                through,
            }
        });
        if let Some(Page {
            listing:
                Listing {
                    next_token: Some(token),
                    ..
                },
            through: Some(end),
            ..
        }) = page
        {
            let mut ends = self.page_ends.lock();
            if ends.len() >= MAX_PAGE_ENDS {
                ends.clear();
            }
            ends.insert(self.hash(token), end.to_owned());
        }

        let under = Target::new(request.bucket(), prefix);
        let (under, key_start, now) = (
            under.current_name(),
            request.bucket().len() + 1,
            Instant::now(),
        );
        let judge = |key: &str, entry: &Entry| {
            let matches = |listed: &Listed| {
                entry
                    .object
                    .as_deref()
                    .is_some_and(|object| is_unchanged(listed, object))
            };
            page.as_ref()
                .map_or(Verdict::Changed, |page| page.verdict(key, matches))
        };
        let may_renew = |entry: &Entry| {
            let is_recent = entry
                .object
                .as_ref()
                .is_some_and(|object| now - object.learnt_at < RENEWAL_LIMIT);
            is_recent && entry.validated_at.is_some() && entry.accepts(sent_at)
        };
        let mut replaced = Vec::new();
        self.each_under(under, |name, entry| {
            match judge(&name[key_start..], entry) {
                Verdict::Unchanged if may_renew(entry) => entry.validated_at = Some(sent_at),
                Verdict::Changed => {
                    let shown = listing.map(|listing| listing.objects.get(&name[key_start..]));
                    let known = entry
                        .object
                        .as_deref()
                        .filter(|_| entry.validated_at.is_some() && entry.accepts(sent_at));
                    if known.zip(shown).is_some_and(|(known, shown)| {
                        shown.is_none_or(|listed| !has_bytes_of(listed, known))
                    }) {
                        replaced.push(name.to_owned());
                    }
                    entry.expire(now);
                }
                _ => {}
            }
        });
        replaced
    }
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
