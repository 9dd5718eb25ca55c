//! Notices traffic that goes around a link's program or meets it twice, whatever the cause, by the devices' own counters.

use std::collections::HashMap;
use std::fs;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use router_kernel::datapath::{Direction, Totals};
use router_kernel::netlink::Interface;
use router_laws::units::Rate;

use crate::inner::Addressing;

/// Some drivers update their counters only this often.
const PERIOD: Duration = Duration::from_secs(2);
/// Devices count headers, tags and check sequences each in their own way. So less than this part of all that they
/// carried means nothing, and nor does less than this rate.
const LEAST_UNSEEN: (f64, Rate) = (1.0 / 3.0, Rate::from_bps(500e3));
/// A finding needs so many periods in a row. It then stands through idle ones.
const PERIODS: u32 = 2;
/// What a link may add to each packet for its line.
const MOST_FRAMING_BYTES: u64 = 100;
const MOST_NAMES: usize = 4;

/// The bytes that each device has received and sent, by its name.
pub(super) struct Counters {
    time: Instant,
    bytes: HashMap<String, [u64; 2]>,
}

/// Two readings in a row.
#[derive(Clone, Copy)]
pub(super) struct Period<'a>(pub [&'a Counters; 2]);

/// The devices whose counters tell of one link.
#[derive(Default, PartialEq)]
pub(super) struct Stack {
    own: String,
    below: Below,
}

#[derive(Default, PartialEq)]
enum Below {
    #[default]
    Nothing,
    /// A VLAN's device, which carries nothing but it and these others.
    Trunk {
        name: String,
        others: Vec<String>,
    },
    Ports(Vec<String>),
}

#[derive(Default)]
pub(super) struct Watch {
    stack: Stack,
    /// The link's own counts, when the period began.
    totals: Option<Box<Totals>>,
    suspect_periods: u32,
    problem: Option<String>,
}

impl Counters {
    /// Netlink would wait for a lock that a driver can hold for long.
    pub(super) fn read(time: Instant) -> Self {
        let table = fs::read("/proc/thread-self/net/dev").unwrap_or_default();
        let row = |line: &[u8]| {
            let (name, numbers) = line.split_at(line.iter().position(|byte| *byte == b':')?);
            let mut numbers = str::from_utf8(&numbers[1..]).ok()?.split_whitespace();
            let bytes = [numbers.next()?.parse().ok()?, numbers.nth(7)?.parse().ok()?];
            Some((Interface::spell_name(name.trim_ascii_start()), bytes))
        };
        Self { time, bytes: table.split(|byte| *byte == b'\n').filter_map(row).collect() }
    }

    pub(super) fn next_time(&self) -> Instant {
        self.time + PERIOD
    }
}

impl Period<'_> {
    /// In bits a second.
    fn rate_of(self, bytes: u64) -> f64 {
        bytes as f64 * 8.0 / (self.0[1].time - self.0[0].time).as_secs_f64()
    }

    fn rate(self, name: &str, direction: Direction) -> f64 {
        let [before, now] = self
            .0
            .map(|own| Some(own.bytes.get(name)?[usize::from(direction == Direction::Egress)]));
        self.rate_of(now.zip(before).map_or(0, |(now, before)| now.saturating_sub(before)))
    }

    fn sum(self, names: &[String], direction: Direction) -> f64 {
        names.iter().map(|name| self.rate(name, direction)).sum()
    }
}

impl Stack {
    pub(super) fn of(interface: &Interface, all: &[Interface], addressing: &Addressing) -> Self {
        let names = |is_it: &dyn Fn(&Interface) -> bool| {
            all.iter().filter(|other| is_it(other)).map(|other| other.name.clone()).collect()
        };
        let is_link_local = |own| matches!(own, IpAddr::V6(own) if own.is_unicast_link_local());
        let is_trunk = |lower: &&Interface| {
            interface.lower() == Some(lower.index)
                && lower.master.is_none()
                && addressing.on(lower).all(is_link_local)
        };
        let below = match interface.kind.as_str() {
            "vlan" => all.iter().find(is_trunk).map_or(Below::Nothing, |trunk| Below::Trunk {
                name: trunk.name.clone(),
                others: names(&|other| other != interface && other.lower() == Some(trunk.index)),
            }),
            "bridge" => Below::Ports(names(&|port| port.master == Some(interface.index))),
            _ => Below::Nothing,
        };
        Self { own: interface.name.clone(), below }
    }

    /// The devices below, the least that only they have carried, and all that they have.
    fn unseen_below(&self, period: Period<'_>, direction: Direction) -> (&[String], f64, f64) {
        let own = |direction| period.rate(&self.own, direction);
        match &self.below {
            Below::Nothing => (&[], 0.0, 0.0),
            Below::Trunk { name, others } => {
                let all = period.rate(name, direction);
                (
                    std::slice::from_ref(name),
                    all - own(direction) - period.sum(others, direction),
                    all,
                )
            }
            Below::Ports(ports) => {
                let all = period.sum(ports, direction);
                // A frame that is flooded arrives once, and leaves once by each port.
                let carried = match direction {
                    Direction::Ingress => all,
                    Direction::Egress => {
                        ports.iter().map(|port| period.rate(port, direction)).fold(0.0, f64::max)
                    }
                };
                let between_ports =
                    period.sum(ports, direction.opposite()) - own(direction.opposite());
                (ports, carried - own(direction) - between_ports.max(0.0), carried)
            }
        }
    }
}

impl Watch {
    pub(super) fn follow(&mut self, stack: Stack) {
        if stack != self.stack {
            *self = Self { stack, ..Self::default() };
        }
    }

    pub(super) fn problem(&self) -> Option<&String> {
        self.problem.as_ref()
    }

    /// Takes the link's own counts at the end of the `period`. Returns whether a problem has begun.
    pub(super) fn look(
        &mut self,
        period: Period<'_>,
        direction: Direction,
        totals: &Totals,
    ) -> bool {
        let Some(before) = self.totals.replace(Box::new(*totals)) else {
            return false;
        };
        let (new, own, least) = (totals.since(&before), &self.stack.own, LEAST_UNSEEN.1.bps());
        let (seen, on_own) =
            (period.rate_of(new.recorded.bytes + new.plain.bytes), period.rate(own, direction));
        let packets = new.recorded.packets + new.plain.packets;
        // A device may not count what XDP drops.
        let excused =
            new.recorded_dropped.bytes + new.plain_dropped.bytes + packets * MOST_FRAMING_BYTES;
        let twice = if direction == Direction::Ingress {
            seen - period.rate_of(excused) - on_own
        } else {
            0.0
        };
        let much = |unseen: f64, all: f64| {
            (unseen > least.max(all * LEAST_UNSEEN.0)).then(|| Rate::from_bps(unseen))
        };
        let (below, unseen_below, all_below) = self.stack.unseen_below(period, direction);
        let problem = if let Some(rate) = much(on_own - seen, on_own) {
            format!(
                "{own} carried {rate} that the link did not see, and so cannot control: look for an XDP or tc program that redirects before ours, or for offloading in hardware"
            )
        } else if let Some(rate) = much(unseen_below, all_below) {
            format!(
                "{rate} crossed {} below {own} and went around the link, so nothing controls it: turn off any flow offloading, such as an nftables flowtable, or control that device",
                below[..below.len().min(MOST_NAMES)].join(" or ")
            )
        } else if let Some(rate) = much(twice, on_own) {
            format!(
                "the link counts {rate} more than {own} receives, and so holds the line too low: IPsec does that, unless it has an xfrm device or the link uses --hook xdp"
            )
        } else if seen > least && 2 * new.unparsed > packets {
            format!(
                "most of what crosses {own} cannot be parsed, as with MPLS or what an xfrm or vti device receives, so nothing controls it: control an interface that has it as plain IP, or as ESP"
            )
        } else {
            self.suspect_periods = 0;
            self.problem.take_if(|_| seen > least);
            return false;
        };
        self.suspect_periods += 1;
        self.suspect_periods >= PERIODS && self.problem.replace(problem).is_none()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether three periods of these Mbit/s, received and sent, bring a warning in either direction. The link is on
    /// the first device, and sees all of its traffic.
    fn warns(below: impl Fn() -> Below, megabits: &[(&str, [u64; 2])]) -> bool {
        let start = Instant::now();
        let at = |step: u32| {
            let bytes = |(name, rates): &(&str, [u64; 2])| {
                ((*name).to_owned(), rates.map(|rate| rate * 250_000 * u64::from(step)))
            };
            Counters { time: start + PERIOD * step, bytes: megabits.iter().map(bytes).collect() }
        };
        [Direction::Ingress, Direction::Egress].into_iter().zip(0..).any(|(direction, column)| {
            let (mut watch, own) = (Watch::default(), megabits[0].0);
            watch.follow(Stack { own: own.to_owned(), below: below() });
            (1..=3).any(|step| {
                let mut totals = Totals::default();
                totals.plain.bytes = at(step).bytes[own][column];
                watch.look(Period([&at(step - 1), &at(step)]), direction, &totals)
            })
        })
    }

    #[test]
    fn floods_and_other_ways_of_counting_are_no_bypass() {
        let ports = || Below::Ports(["a", "b", "c"].map(str::to_owned).into());
        assert!(!warns(ports, &[("br", [0, 8]), ("a", [0, 8]), ("b", [0, 8]), ("c", [0, 8])]));
        assert!(!warns(ports, &[("br", [0, 0]), ("a", [8, 0]), ("b", [0, 8]), ("c", [0, 8])]));
        assert!(!warns(ports, &[("br", [0, 0]), ("a", [900, 9]), ("b", [9, 940])]));
        assert!(warns(ports, &[("br", [0, 0]), ("a", [1, 20])]));
        assert!(warns(ports, &[("br", [0, 0]), ("a", [20, 1])]));
        let trunk = || Below::Trunk { name: "eth".to_owned(), others: vec!["tv".to_owned()] };
        assert!(!warns(trunk, &[("wan", [0, 0]), ("tv", [900, 0]), ("eth", [915, 0])]));
        assert!(warns(trunk, &[("wan", [0, 0]), ("tv", [10, 0]), ("eth", [30, 0])]));
    }
}
