//! The agent's place in its group.

use std::sync::Arc;

use anyhow::{Context, ensure};
use arc_swap::Guard;
use datacache_crds::{Manifest, parse_peers, peer_key};

use super::{Environment, Settings};
use crate::{
    Agent,
    sharing::{Group, Link},
    warm_up,
};

/// `None` without an admin token, or if `current` is still right.
pub fn link(
    manifest: &Manifest,
    environment: &Environment,
    current: Option<&Link>,
) -> anyhow::Result<Option<Arc<Link>>> {
    let certificate = manifest
        .tls_certificate()
        .and_then(Result::ok)
        .map(<[u8]>::to_vec);
    let token = environment
        .admin_token
        .as_ref()
        .filter(|_| current.is_none_or(|link| link.certificate != certificate));
    token
        .map(|token| {
            Ok(Arc::new(
                Link::new(peer_key(token), certificate).context("spec.tls.secret")?,
            ))
        })
        .transpose()
}

impl Agent {
    /// Takes the members from a peers file. If this node was one and no longer is, it hands over what is hot.
    pub fn set_peers(self: &Arc<Self>, file: &[u8]) -> anyhow::Result<()> {
        let members = parse_peers(file)?;
        ensure!(
            self.environment.admin_token.is_some(),
            "agents need the same DATACACHE_ADMIN_TOKEN to trust each other, and it is not set"
        );
        let (count, is_member) = (
            members.len(),
            members
                .iter()
                .any(|member| member.name == self.environment.node),
        );
        let before = self.sharing.change(Some(members), None);
        if before.digest != self.sharing.group().digest {
            tracing::info!(members = count, is_member, "the group has changed");
        }
        if let Some(me) = before
            .own_entry()
            .filter(|_| !is_member && self.group(&self.settings.load()).is_some())
        {
            self.handovers
                .spawn(warm_up::leave(self.clone(), me.member.clone()));
        }
        Ok(())
    }

    /// `None` if this node caches for itself.
    pub(crate) fn group(&self, settings: &Settings) -> Option<Guard<Arc<Group>>> {
        Some(self.sharing.group())
            .filter(|group| settings.cache.spec.sharing.enabled && group.has_others())
    }
}
