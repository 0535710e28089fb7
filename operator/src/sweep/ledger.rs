//! Where one cache has files, and which of them nothing uses any more. It takes facts and touches nothing.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::disks::Mount;

/// What a DataCache uses now.
#[derive(Clone, Debug, Default)]
pub struct Claim {
    /// Nodes with an agent pod.
    pub seated: BTreeSet<String>,
    /// Nodes that are between two pods are among these.
    pub members: BTreeSet<String>,
    pub mounts: BTreeSet<Mount>,
    /// Until then, some pods may have the paths of an earlier spec.
    pub is_rolled_out: bool,
}

impl Claim {
    fn has(&self, mount: &Mount) -> bool {
        self.mounts.iter().any(|own| own.path() == mount.path())
    }
}

/// By node. Its stored form names each set of directories once, so that a ConfigMap holds any number of nodes in use.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "Vec<Entry>", into = "Vec<Entry>")]
pub struct Ledger(BTreeMap<String, BTreeSet<Mount>>);

#[derive(Serialize, Deserialize)]
struct Entry {
    directories: BTreeSet<Mount>,
    nodes: Vec<String>,
}

impl From<Vec<Entry>> for Ledger {
    fn from(entries: Vec<Entry>) -> Self {
        let of_entry = |entry: Entry| {
            entry
                .nodes
                .into_iter()
                .map(move |node| (node, entry.directories.clone()))
        };
        Self(entries.into_iter().flat_map(of_entry).collect())
    }
}

impl From<Ledger> for Vec<Entry> {
    fn from(ledger: Ledger) -> Self {
        let mut by_directories = BTreeMap::<_, Vec<_>>::new();
        ledger.0.into_iter().for_each(|(node, directories)| {
            by_directories.entry(directories).or_default().push(node)
        });
        by_directories
            .into_iter()
            .map(|(directories, nodes)| Entry { directories, nodes })
            .collect()
    }
}

impl Ledger {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn record(&mut self, claim: &Claim) {
        for node in claim.seated.iter().filter(|_| !claim.mounts.is_empty()) {
            let mounts = self.0.entry(node.clone()).or_default();
            mounts.retain(|mount| !claim.has(mount));
            mounts.extend(claim.mounts.iter().cloned());
        }
    }

    /// By node, the directories to remove.
    pub fn unused(&self, claim: &Claim) -> Vec<(String, Vec<Mount>)> {
        let of_node = |(node, mounts): (&String, &BTreeSet<Mount>)| {
            let has_agent = claim.seated.contains(node) || claim.members.contains(node);
            let is_unused = |mount: &&Mount| !has_agent || claim.is_rolled_out && !claim.has(mount);
            (
                node.clone(),
                mounts.iter().filter(is_unused).cloned().collect::<Vec<_>>(),
            )
        };
        self.0
            .iter()
            .map(of_node)
            .filter(|(_, unused)| !unused.is_empty())
            .collect()
    }

    pub fn strike(&mut self, node: &str, removed: &[Mount]) {
        if let Some(mounts) = self.0.get_mut(node) {
            mounts.retain(|mount| !removed.contains(mount));
        }
        self.0.retain(|_, mounts| !mounts.is_empty());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mount(root: &str) -> Mount {
        Mount {
            root: root.into(),
            below: "lake_analytics".into(),
        }
    }

    fn claim(seated: &[&str], members: &[&str], root: &str, is_rolled_out: bool) -> Claim {
        let [seated, members] =
            [seated, members].map(|nodes| nodes.iter().map(ToString::to_string).collect());
        Claim {
            seated,
            members,
            mounts: [mount(root)].into(),
            is_rolled_out,
        }
    }

    #[test]
    fn files_go_only_when_no_agent_has_them_or_will_come_back_to_them() {
        let mut ledger = Ledger::default();
        ledger.record(&claim(&["a", "b"], &[], "/old", false));
        for (claim, expected) in [
            (claim(&["a"], &["a", "b"], "/old", false), &[][..]),
            (claim(&["a", "b"], &["a"], "/old", true), &[]),
            (claim(&["a"], &["a"], "/old", true), &["b"]),
            (claim(&["a", "b"], &["a", "b"], "/new", false), &[]),
            (claim(&["a", "b"], &["a", "b"], "/new", true), &["a", "b"]),
            (
                Claim {
                    mounts: [Mount {
                        root: "/".into(),
                        below: "old/lake_analytics".into(),
                    }]
                    .into(),
                    ..claim(&["a", "b"], &[], "", true)
                },
                &[],
            ),
            (Claim::default(), &["a", "b"]),
        ] {
            let expected: Vec<_> = expected
                .iter()
                .map(|node| (node.to_string(), vec![mount("/old")]))
                .collect();
            assert_eq!(ledger.unused(&claim), expected, "{claim:?}");
        }
    }

    #[test]
    fn the_stored_form_is_stable() {
        let stored =
            r#"[{"directories":[{"root":"/mnt","below":"lake_analytics"}],"nodes":["a","b"]}]"#;
        let mut ledger: Ledger = serde_json::from_str(stored).unwrap();
        assert_eq!(serde_json::to_string(&ledger).unwrap(), stored);
        ["a", "b"]
            .iter()
            .for_each(|node| ledger.strike(node, &[mount("/mnt")]));
        assert!(ledger.is_empty());
    }
}
