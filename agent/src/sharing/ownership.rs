//! Who owns a stripe, and who did before. It is rendezvous hashing on names, so a member that comes or goes moves only its
//! own stripes. Every release must compute the same.

use datacache_store::{NameHash, mix};

/// How many earlier owners are asked.
const MAX_PREVIOUS: usize = 4;

/// One stripe of every version of one object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stripe(u64);

/// Stands for a member's name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Seat(u64);

impl Seat {
    pub fn of(name: &str) -> Self {
        Self(NameHash::of(name).bits())
    }
}

impl Stripe {
    pub fn new(object: NameHash, number: u32) -> Self {
        Self(mix(object.bits() ^ u64::from(number)))
    }

    /// The highest claim owns the stripe.
    pub fn claim(self, seat: Seat) -> u64 {
        mix(self.0 ^ seat.0)
    }

    /// The position of the owner among `seats`.
    pub fn owner(self, seats: &[Seat]) -> Option<usize> {
        (0..seats.len()).max_by_key(|&at| self.claim(seats[at]))
    }

    /// The positions of those that may hold what `me` now owns, likeliest first. `seats` are in the order in which they
    /// joined, so the past owners are the best of each shorter list. The runner-up also stands in when an owner is down.
    pub fn previous_owners(self, seats: &[Seat], me: Seat) -> Vec<usize> {
        let mut ranked: Vec<_> = (0..seats.len()).filter(|&at| seats[at] != me).collect();
        ranked.sort_unstable_by_key(|&at| std::cmp::Reverse(self.claim(seats[at])));
        let mut oldest = usize::MAX;
        ranked.retain(|&at| at < oldest && std::mem::replace(&mut oldest, at) > at);
        // The oldest holds everything when a small group has grown many times at once.
        if ranked.len() > MAX_PREVIOUS {
            ranked.drain(1..=ranked.len() - MAX_PREVIOUS);
        }
        ranked
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn seats(count: usize) -> Vec<Seat> {
        (0..count)
            .map(|number| Seat::of(&format!("node-{number}")))
            .collect()
    }

    fn stripes() -> impl Iterator<Item = Stripe> {
        (0..6000)
            .map(|number| Stripe::new(NameHash::of(&format!("lake/{}", number / 20)), number % 20))
    }

    #[test]
    fn stripes_spread_evenly_and_as_they_always_have() {
        let (seats, mut counts) = (seats(3), [0; 3]);
        stripes().for_each(|stripe| counts[stripe.owner(&seats).unwrap()] += 1);
        assert_eq!(counts, [2045, 1895, 2060]);
    }

    #[test]
    fn a_new_owner_finds_the_old_one_however_many_have_joined() {
        for (before, after) in [(3, 4), (2, 5), (1, 30)] {
            let seats = seats(after);
            for stripe in stripes() {
                let (old, new) = (
                    stripe.owner(&seats[..before]).unwrap(),
                    stripe.owner(&seats).unwrap(),
                );
                assert!(
                    new == old
                        || new >= before
                            && stripe.previous_owners(&seats, seats[new]).contains(&old)
                );
            }
        }
    }
}
