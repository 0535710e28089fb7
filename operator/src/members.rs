//! Decides who is in a cache's group.
//!
//! Invariant: a node stays a member while its pod is replaced, so a restart changes no ownership. It leaves as soon as the
//! DaemonSet no longer wants a pod there, which is while that pod can still hand over its blocks.

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    time::{Duration, Instant},
};

use datacache_crds::Member;

/// One agent pod.
#[derive(Clone, Debug, Default)]
pub struct Seat {
    pub node: String,
    pub address: Option<SocketAddr>,
    pub is_ready: bool,
    pub is_stopping: bool,
    /// Its node has stopped reporting, and the DaemonSet may or may not count it.
    pub is_lost: bool,
    /// Its node has a taint that leaves it running, and the DaemonSet does not count it.
    pub is_tainted: bool,
}

/// Since when members have had no pod. While some wanted node can get none at all, only time tells who has left.
#[derive(Default)]
pub struct Absences(BTreeMap<String, Instant>);

const ABSENCE_LIMIT: Duration = Duration::from_secs(120);

impl Absences {
    pub fn note(&mut self, members: &[Member], seats: &[Seat], now: Instant) {
        let mut absent: BTreeMap<_, _> = members
            .iter()
            .map(|member| {
                (
                    member.name.clone(),
                    *self.0.get(&member.name).unwrap_or(&now),
                )
            })
            .collect();
        seats
            .iter()
            .filter(|seat| !seat.is_stopping)
            .for_each(|seat| _ = absent.remove(&seat.node));
        self.0 = absent;
    }

    pub fn overdue(&self, now: Instant) -> Vec<String> {
        self.0
            .iter()
            .filter(|&(_, &since)| now - since > ABSENCE_LIMIT)
            .map(|(name, _)| name.clone())
            .collect()
    }
}

/// `desired` is how many nodes the DaemonSet wants a pod on. New members go at the end.
pub fn members(
    previous: &[Member],
    seats: &[Seat],
    desired: usize,
    overdue: &[String],
) -> Vec<Member> {
    let mut live: BTreeMap<_, _> = seats
        .iter()
        .filter(|seat| !seat.is_stopping)
        .map(|seat| (&*seat.node, seat))
        .collect();
    // With fewer pods than are wanted, a member without one is taken to be between two.
    let is_complete = live
        .values()
        .filter(|seat| !seat.is_lost && !seat.is_tainted)
        .count()
        >= desired;
    let address = |seat: &Seat| seat.address.map(|address| address.to_string());
    let keep = |member: &Member| match live.remove(&*member.name) {
        Some(seat) => Some(Member {
            name: member.name.clone(),
            address: address(seat).unwrap_or(member.address.clone()),
        }),
        None => (!is_complete && !overdue.contains(&member.name)).then(|| member.clone()),
    };
    let mut members: Vec<_> = previous.iter().filter_map(keep).collect();
    let new = live.values().filter(|seat| seat.is_ready);
    members.extend(new.filter_map(|seat| {
        Some(Member {
            name: seat.node.clone(),
            address: address(seat)?,
        })
    }));
    members
}

#[cfg(test)]
mod tests {
    use datacache_crds::{parse_peers, render_peers};

    use super::*;

    #[test]
    fn a_member_that_has_had_no_pod_for_two_minutes_leaves() {
        let (mut absences, known, now) = (
            Absences::default(),
            parse_peers(b"a h:1").unwrap(),
            Instant::now(),
        );
        for (seconds, expected) in [(0, 1), (100, 1), (130, 0)] {
            let now = now + Duration::from_secs(seconds);
            assert_eq!(
                members(&known, &[], 5, &absences.overdue(now)).len(),
                expected
            );
            absences.note(&known, &[], now);
        }
    }

    #[test]
    fn a_member_outlasts_its_pod_and_leaves_when_it_is_no_longer_wanted() {
        let ready = |node: &str, host| Seat {
            node: node.into(),
            address: Some(([10, 0, 0, host], 1).into()),
            is_ready: true,
            ..Seat::default()
        };
        let (b, c) = (ready("b", 2), ready("c", 3));
        let (stopping, lost) = (
            Seat {
                is_stopping: true,
                ..c.clone()
            },
            Seat {
                is_lost: true,
                is_ready: false,
                ..b.clone()
            },
        );
        let both = "c 10.0.0.3:1\nb 10.0.0.2:1\n";
        for (seats, desired, expected) in [
            (vec![b.clone(), stopping.clone()], 2, both),
            (vec![b.clone()], 2, both),
            (
                vec![
                    b.clone(),
                    Seat {
                        node: "c".into(),
                        ..Seat::default()
                    },
                ],
                2,
                both,
            ),
            (vec![lost, stopping.clone()], 1, both),
            (
                vec![
                    Seat {
                        is_tainted: true,
                        ..b.clone()
                    },
                    stopping.clone(),
                ],
                1,
                both,
            ),
            (
                vec![b.clone(), ready("c", 9)],
                2,
                "c 10.0.0.9:1\nb 10.0.0.2:1\n",
            ),
            (vec![b.clone(), stopping], 1, "b 10.0.0.2:1\n"),
            (
                vec![
                    Seat {
                        is_ready: false,
                        ..ready("a", 1)
                    },
                    b.clone(),
                    c.clone(),
                ],
                3,
                both,
            ),
            (
                vec![ready("a", 1), b, c],
                3,
                "c 10.0.0.3:1\nb 10.0.0.2:1\na 10.0.0.1:1\n",
            ),
        ] {
            assert_eq!(
                render_peers(&members(
                    &parse_peers(both.as_bytes()).unwrap(),
                    &seats,
                    desired,
                    &[]
                )),
                expected,
                "{seats:?}"
            );
        }
    }
}
