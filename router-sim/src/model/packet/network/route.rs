//! The stages between a group's two hosts. As in the testbed, most of the round trip lies between the
//! first router and the server.

use std::time::Duration;

use crate::scenario::{Flow, Scenario, Slots};

use super::router::Router;
use crate::model::packet::wire::Heading;

pub(super) struct Route {
    pub stages: Vec<Stage>,
}

/// Each number is a place in the network's list of such things.
pub(super) enum Stage {
    Router(usize),
    Queue(usize),
    /// Where a link has its outages and its random loss.
    Cable(usize),
    Delay(Delay),
    Jitter(Jitter),
    Radio(usize),
}

pub(super) struct Delay {
    /// Its length from each time on, in order.
    lengths: Vec<(Duration, Duration)>,
    last_departure: Duration,
}

/// A wait that is drawn anew each time that `most` has passed.
#[derive(Default)]
pub(super) struct Jitter {
    most: Duration,
    wait: Duration,
    next_draw: Duration,
    last_departure: Duration,
}

/// One direction of a radio, which all flows share.
pub(super) struct Radio {
    slots: Option<Slots>,
    next_slot: Duration,
}

impl Route {
    pub(super) fn new(
        scenario: &Scenario,
        flow: &Flow,
        heading: Heading,
        routers: &[Router<'_>],
    ) -> Self {
        let (links, mut stages) = (scenario.routers_of(flow), Vec::new());
        let has_jitter = !flow.jitter.is_zero() && flow.reverse == (heading == Heading::Up);
        let jitter = has_jitter.then(|| Jitter { most: flow.jitter, ..Jitter::default() });
        let cross = |link: usize| crossing(scenario, link, heading, &routers[link]);
        if heading == Heading::Down {
            for (hop, &link) in links.iter().enumerate() {
                stages.extend(cross(link));
                if hop + 1 < links.len() {
                    stages.push(delay(vec![(Duration::ZERO, scenario.links[link].delay)]));
                }
            }
            stages.extend(jitter.map(Stage::Jitter));
        } else {
            stages.extend(jitter.map(Stage::Jitter));
            stages.extend(links.iter().rev().flat_map(|&link| cross(link)));
            let changes = flow.changes.iter().map(|change| (change.at, change.base_rtt));
            let round_trips = [(Duration::ZERO, flow.base_rtt)].into_iter().chain(changes);
            let inner = scenario.delay_between_routers(flow);
            stages.push(delay(
                round_trips.map(|(at, all)| (at, all.saturating_sub(inner))).collect(),
            ));
        }
        Self { stages }
    }
}

impl Delay {
    /// No packet overtakes another.
    pub(super) fn departure(&mut self, now: Duration) -> Duration {
        let length = self.lengths.iter().rfind(|(from, _)| *from <= now);
        let due = now + length.map_or(Duration::ZERO, |(_, length)| *length);
        self.last_departure = self.last_departure.max(due);
        self.last_departure
    }
}

impl Jitter {
    pub(super) fn departure(&mut self, now: Duration, random: &mut fastrand::Rng) -> Duration {
        if now >= self.next_draw {
            (self.wait, self.next_draw) = (self.most.mul_f64(random.f64()), now + self.most);
        }
        self.last_departure = self.last_departure.max(now + self.wait);
        self.last_departure
    }
}

impl Radio {
    /// Those of each link in turn: on its line and then near its users, each by heading.
    pub(super) fn all(scenario: &Scenario) -> Vec<Self> {
        let slots = scenario.links.iter().flat_map(|link| [link.slots, link.local_slots]);
        slots
            .flat_map(|slots| [slots; 2])
            .map(|slots| Self { slots, next_slot: Duration::ZERO })
            .collect()
    }

    pub(super) fn on_line(link: usize, heading: Heading) -> usize {
        4 * link + heading as usize
    }

    pub(super) fn departure(&mut self, now: Duration, random: &mut fastrand::Rng) -> Duration {
        let Some(Slots { shortest, longest }) = self.slots else {
            return now;
        };
        while self.next_slot < now {
            self.next_slot += shortest + (longest - shortest).mul_f64(random.f64());
        }
        self.next_slot
    }
}

fn delay(lengths: Vec<(Duration, Duration)>) -> Stage {
    Stage::Delay(Delay { lengths, last_departure: Duration::ZERO })
}

/// A link's router and its line.
fn crossing(scenario: &Scenario, link: usize, heading: Heading, router: &Router<'_>) -> Vec<Stage> {
    let inside = [Some(Stage::Router(link)), router.qdisc(heading).map(Stage::Queue)];
    let line = if heading == Heading::Down { Some(link) } else { scenario.opposite(link) };
    let (line, cable) = (line.map(Stage::Queue), Some(Stage::Cable(link)));
    let [programs, qdisc] = inside;
    let (own, number) = (&scenario.links[link], Radio::on_line(link, heading));
    let radio = own.slots.map(|_| Stage::Radio(number));
    let local_radio = own.local_slots.map(|_| Stage::Radio(number + 2));
    let stages = match (heading, own.upstream) {
        (Heading::Down, true) => [line, cable, radio, programs, qdisc, local_radio],
        (Heading::Down, false) => [programs, qdisc, line, cable, radio, local_radio],
        (Heading::Up, true) => [local_radio, programs, qdisc, line, cable, radio],
        (Heading::Up, false) => [local_radio, radio, cable, programs, qdisc, line],
    };
    stages.into_iter().flatten().collect()
}
