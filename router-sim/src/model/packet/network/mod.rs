//! Carries packets from host to host: through routers, queues and delays.

mod datapath;
mod echoes;
mod fq;
mod queue;
mod route;
mod router;

use std::time::Duration;

use crate::scenario::{Link, Scenario};
use crate::trace::{LinkSample, LinkTrace};

use self::datapath::Action;
use self::queue::Queue;
use self::route::{Radio, Route, Stage};
use self::router::Router;
use super::agenda::{Agenda, Event};
use super::wire::{BUFFER_BYTES, Heading, Packet};

const SAMPLE_PERIOD: Duration = Duration::from_millis(1);

pub(super) struct Network<'a> {
    scenario: &'a Scenario,
    /// For each link but the ways back.
    routers: Vec<Router<'a>>,
    /// Each link's line, and after them the routers' qdiscs.
    queues: Vec<Queue<'a>>,
    /// For each group of flows, by heading.
    routes: Vec<[Route; 2]>,
    radios: Vec<Radio>,
    traces: Vec<LinkTrace>,
    last_sample: Duration,
    buffer: Vec<u8>,
    random: fastrand::Rng,
}

pub(super) enum Fate {
    /// It waits somewhere, or is lost.
    Held,
    Delivered(Box<Packet>),
}

impl<'a> Network<'a> {
    pub(super) fn new(
        scenario: &'a Scenario,
        traces: Vec<LinkTrace>,
        agenda: &mut Agenda,
        mut random: fastrand::Rng,
    ) -> Result<Self, String> {
        let mut queues: Vec<Queue<'a>> = scenario.links.iter().map(Queue::line).collect();
        let mut routers = Vec::new();
        for number in (0..queues.len()).filter(|&link| scenario.links[link].reverses.is_none()) {
            routers.push(Router::new(scenario, number, &mut queues, &mut random)?);
            agenda.add(scenario.links[number].interval, Event::Step { router: number });
        }
        agenda.add(SAMPLE_PERIOD.min(scenario.duration), Event::Sample);
        let both_ways = |flow| {
            [Heading::Down, Heading::Up].map(|way| Route::new(scenario, flow, way, &routers))
        };
        let routes = scenario.flows.iter().map(both_ways).collect();
        let (last_sample, buffer) = (Duration::ZERO, vec![0; BUFFER_BYTES]);
        let radios = Radio::all(scenario);
        Ok(Self { scenario, routers, queues, routes, radios, traces, last_sample, buffer, random })
    }

    /// Takes `packet` as far as it can go now.
    pub(super) fn carry(&mut self, mut packet: Box<Packet>, agenda: &mut Agenda) -> Fate {
        let now = agenda.now();
        loop {
            let route = &mut self.routes[packet.group][packet.heading as usize];
            let Some(stage) = route.stages.get_mut(packet.stage) else {
                return Fate::Delivered(packet);
            };
            packet.stage += 1;
            let departure = match stage {
                Stage::Router(number) => {
                    match self.routers[*number].forward(now, &mut packet, &mut self.buffer) {
                        Action::LeaveAt(time) => time,
                        Action::Drop => return Fate::Held,
                    }
                }
                &mut Stage::Queue(queue) => {
                    if self.queues[queue].enqueue(packet) {
                        self.drain(queue, agenda);
                    }
                    return Fate::Held;
                }
                Stage::Cable(link) => {
                    match loses(&self.scenario.links[*link], now, &packet, &mut self.random) {
                        true => return Fate::Held,
                        false => now,
                    }
                }
                Stage::Delay(delay) => delay.departure(now),
                Stage::Radio(radio) => self.radios[*radio].departure(now, &mut self.random),
                Stage::Jitter(jitter) => jitter.departure(now, &mut self.random),
            };
            // Even one that is due now goes behind those that were given this time before.
            if departure > now
                || matches!(stage, Stage::Router(_) | Stage::Jitter(_) | Stage::Radio(_))
            {
                agenda.add(departure, Event::Arrive(packet));
                return Fate::Held;
            }
        }
    }

    pub(super) fn drain(&mut self, queue: usize, agenda: &mut Agenda) {
        let now = agenda.now();
        let next = self.queues[queue].drain(now, |packet| agenda.add(now, Event::Arrive(packet)));
        next.into_iter().for_each(|time| agenda.add(time, Event::Drain { queue }));
    }

    pub(super) fn step(&mut self, router: usize, agenda: &mut Agenda) -> Result<(), String> {
        let now = agenda.now();
        agenda.add(now + self.scenario.links[router].interval, Event::Step { router });
        let scenario = self.scenario;
        let echo = self.routers[router].echo(now, |heading| {
            let line =
                if heading == Heading::Down { Some(router) } else { scenario.opposite(router) };
            let queue = line
                .map(|line| self.queues[line].backlog().time_at(scenario.links[line].at(now).0));
            let slot =
                self.radios[Radio::on_line(router, heading)].departure(now, &mut self.random);
            let path = scenario.flows_on(router).next().map(|flow| flow.base_rtt_at(now));
            slot + queue.unwrap_or_default() + path.unwrap_or(scenario.links[router].delay * 2) / 2
        });
        self.routers[router].step((now, echo), &mut self.queues, &mut self.traces)
    }

    pub(super) fn sample(&mut self, agenda: &mut Agenda) {
        let span = std::mem::replace(&mut self.last_sample, agenda.now())..agenda.now();
        for (number, link) in self.scenario.links.iter().enumerate() {
            let counts = self.queues[number].take_counts();
            let router = &mut self.routers[link.reverses.unwrap_or(number)];
            let dropped = router.take_drops(number) as f64;
            self.traces[number].add(&LinkSample {
                span: span.clone(),
                arrived: counts.arrived,
                carried: counts.carried,
                capacity: link.at(span.start).0,
                backlog: self.queues[number].backlog(),
                // A queue upstream has counted what the router then drops.
                packets: counts.packets + if link.upstream { 0.0 } else { dropped },
                drops: counts.drops + dropped,
            });
        }
        if span.end < self.scenario.duration {
            agenda.add((span.end + SAMPLE_PERIOD).min(self.scenario.duration), Event::Sample);
        }
    }

    pub(super) fn finish(self) -> Vec<LinkTrace> {
        self.traces
    }
}

fn loses(link: &Link, now: Duration, packet: &Packet, random: &mut fastrand::Rng) -> bool {
    link.outages.iter().any(|outage| outage.contains(&now))
        || packet.heading == Heading::Down && random.f64() < link.loss.get()
}
