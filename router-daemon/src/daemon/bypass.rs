//! Notices traffic that goes around a link's program, whatever the cause, by the devices' own counters.

use std::collections::HashMap;
use std::fs;
use std::time::{Duration, Instant};

use router_kernel::datapath::Direction;
use router_kernel::netlink::Interface;
use router_laws::units::Rate;

/// Some drivers update their counters only this often.
pub(super) const PERIOD: Duration = Duration::from_secs(2);
/// Devices count tags and check sequences too, and drop stray frames. So less than this part of what the link
/// has seen means nothing, and nor does less than this rate.
const LEAST_UNSEEN: (f64, Rate) = (0.5, Rate::from_bps(500e3));
/// A finding needs so many periods in a row. It then stands through idle ones.
const PERIODS: u32 = 2;

/// The bytes that each device has received and sent, by its name.
pub(super) struct Counters(HashMap<String, [u64; 2]>);

/// The devices whose counters tell of one link.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Stack {
    own: String,
    below: Vec<String>,
    /// The others on those below, whose traffic is not the link's.
    beside: Vec<String>,
    /// Its ports also carry what passes between them, which arrives as much as it leaves.
    is_bridge: bool,
}

#[derive(Default)]
pub(super) struct Watch {
    stack: Stack,
    last: Option<Reading>,
    suspect_periods: u32,
    problem: Option<String>,
}

/// In bytes. All three wrap.
#[derive(Clone, Copy)]
struct Reading {
    time: Instant,
    seen: u64,
    on_own: u64,
    /// Beyond what the devices above have counted.
    only_below: u64,
}

impl Counters {
    /// Netlink would wait for a lock that a driver can hold for long.
    pub(super) fn read() -> Self {
        let table = fs::read("/proc/thread-self/net/dev").unwrap_or_default();
        let row = |line: &[u8]| {
            let (name, numbers) = line.split_at(line.iter().position(|byte| *byte == b':')?);
            let mut numbers = str::from_utf8(&numbers[1..]).ok()?.split_whitespace();
            let bytes = [numbers.next()?.parse().ok()?, numbers.nth(7)?.parse().ok()?];
            Some((Interface::spell_name(name.trim_ascii_start()), bytes))
        };
        Self(table.split(|byte| *byte == b'\n').filter_map(row).collect())
    }

    fn sum<'a>(
        &self,
        names: impl IntoIterator<Item = &'a String>,
        direction: Direction,
    ) -> Option<u64> {
        let column = usize::from(direction == Direction::Egress);
        names
            .into_iter()
            .try_fold(0_u64, |sum, name| Some(sum.wrapping_add(self.0.get(name)?[column])))
    }
}

impl Stack {
    pub(super) fn of(interface: &Interface, all: &[Interface]) -> Self {
        let names = |is_it: &dyn Fn(&Interface) -> bool| {
            all.iter().filter(|other| is_it(other)).map(|other| other.name.clone()).collect()
        };
        let is_bridge = interface.kind == "bridge";
        // A device may also carry macvlans of other namespaces, whose counters are out of reach.
        let (below, beside) = match interface.lower().filter(|_| interface.kind == "vlan") {
            Some(index) => (
                names(&|other| other.index == index),
                names(&|other| other.index != interface.index && other.lower() == Some(index)),
            ),
            None if is_bridge => (names(&|port| port.master == Some(interface.index)), Vec::new()),
            None => Default::default(),
        };
        Self { own: interface.name.clone(), below, beside, is_bridge }
    }

    fn only_below(&self, counters: &Counters, direction: Direction) -> Option<u64> {
        let excess = |direction| {
            let above = counters.sum(self.beside.iter().chain([&self.own]), direction)?;
            Some(counters.sum(&self.below, direction)?.wrapping_sub(above))
        };
        match (self.below.is_empty(), self.is_bridge) {
            (true, _) => Some(0),
            (false, true) => Some(excess(direction)?.wrapping_sub(excess(direction.opposite())?)),
            (false, false) => excess(direction),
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

    /// `seen` is the link's own count of bytes. Returns whether a problem has begun.
    pub(super) fn look(
        &mut self,
        counters: &Counters,
        direction: Direction,
        seen: u64,
        time: Instant,
    ) -> bool {
        let counts = counters
            .sum([&self.stack.own], direction)
            .zip(self.stack.only_below(counters, direction));
        let reading = counts.map(|(on_own, only_below)| Reading { time, seen, on_own, only_below });
        let Some((before, now)) = std::mem::replace(&mut self.last, reading).zip(reading) else {
            return false;
        };
        let rate = |of: fn(Reading) -> u64| {
            let bytes = of(now).wrapping_sub(of(before)).cast_signed().max(0);
            Rate::from_bps(bytes as f64 * 8.0 / (now.time - before.time).as_secs_f64())
        };
        let (seen, least) = (rate(|reading| reading.seen), LEAST_UNSEEN.1);
        let is_much = |unseen: &Rate| *unseen > least.max(seen * LEAST_UNSEEN.0);
        let on_own = rate(|reading| reading.on_own.wrapping_sub(reading.seen));
        let below = rate(|reading| reading.only_below);
        let Stack { own, below: lower, .. } = &self.stack;
        let problem = if is_much(&on_own) {
            format!(
                "{own} carried {on_own} that the link did not see, and so cannot control: look for an XDP or tc program that redirects before ours, or for offloading in hardware"
            )
        } else if is_much(&below) {
            format!(
                "{below} crossed {} below {own} and went around the link, so nothing controls it: turn off any flow offloading, such as an nftables flowtable, or control that device",
                lower[..lower.len().min(4)].join(" or ")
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
