//! Who owns a stripe, and who did before.
//!
//! This is rendezvous hashing on names, so a member that comes or goes moves only its own stripes.
//! Every release must compute the same.

use std::cmp::Reverse;

use datacache_store::{NameHash, mix};

/// How many earlier owners are asked.
const MAX_PREVIOUS: usize = 4;

/// One stripe of every version of one object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stripe(u64);

/// The hash of a member's name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MemberId(u64);

impl MemberId {
    pub fn of(name: &str) -> Self {
        Self(NameHash::of(name).bits())
    }
}

impl Stripe {
    pub fn new(object: NameHash, number: u32) -> Self {
        Self(mix(object.bits() ^ u64::from(number)))
    }

    /// The member with the highest score owns the stripe.
    pub fn score(self, member: MemberId) -> u64 {
        mix(self.0 ^ member.0)
    }

    /// Returns the position of the owner among `members`.
    pub fn owner(self, members: &[MemberId]) -> Option<usize> {
        (0..members.len()).max_by_key(|&at| self.score(members[at]))
    }

    /// Returns the positions of those that may hold what `me` now owns, likeliest first.
    ///
    /// `members` are in the order in which they joined, so the past owners are the best of each
    /// shorter list. The runner-up is among them, and also stands in when an owner is down.
    pub fn previous_owners(self, members: &[MemberId], me: MemberId) -> Vec<usize> {
        let mut ranked: Vec<_> = (0..members.len()).filter(|&at| members[at] != me).collect();
        ranked.sort_unstable_by_key(|&at| Reverse(self.score(members[at])));
        let mut owners = Vec::new();
        for at in ranked {
            if owners.last().is_none_or(|&later_owner| at < later_owner) {
                owners.push(at);
            }
        }
        // The oldest always stays, since it holds everything when a small group has grown a lot at
        // once.
        if owners.len() > MAX_PREVIOUS {
            owners.drain(1..=owners.len() - MAX_PREVIOUS);
        }
        owners
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn members(count: usize) -> Vec<MemberId> {
        (0..count)
            .map(|number| MemberId::of(&format!("node-{number}")))
            .collect()
    }

    fn stripes() -> impl Iterator<Item = Stripe> {
        (0..6000)
            .map(|number| Stripe::new(NameHash::of(&format!("lake/{}", number / 20)), number % 20))
    }

    #[test]
    fn stripes_spread_evenly_and_as_they_always_have() {
        let members = members(3);
        let mut counts = [0; 3];
        for stripe in stripes() {
            counts[stripe.owner(&members).unwrap()] += 1;
        }
        assert_eq!(counts, [2045, 1895, 2060]);
    }

    #[test]
    fn a_new_owner_finds_the_old_one_however_many_have_joined() {
        for (before, after) in [(3, 4), (2, 5), (1, 30)] {
            let members = members(after);
            for stripe in stripes() {
                let old = stripe.owner(&members[..before]).unwrap();
                let new = stripe.owner(&members).unwrap();
                assert!(
                    new == old
                        || new >= before
                            && stripe
                                .previous_owners(&members, members[new])
                                .contains(&old)
                );
            }
        }
    }
}
