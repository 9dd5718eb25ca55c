//! One router, set up from the configuration file that its daemon would be given.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::scenario::{Scenario, daemon_config};
use crate::trace::LinkTrace;
use router_common::maps::pacing;
use router_daemon::config::{self, Capacity, LinkConfig};
use router_daemon::daemon::control_loop::{ControlLoop, Surroundings};
use router_daemon::input::{Document, QueueSource};
use router_kernel::datapath::{DEFAULT_MOST_FLOWS, Direction, GroupTable};
use router_kernel::shaping::BACKLOG_PERIOD;
use router_laws::link::{Condition, Echo};
use router_laws::units::RateRange;

use super::datapath::{Action, Datapath};
use super::echoes::Echoes;
use super::queue::Queue;
use crate::model::packet::wire::{Heading, Packet};

pub(super) struct Router<'a> {
    scenario: &'a Scenario,
    /// Its link's, in the scenario.
    number: usize,
    /// By heading. Without a law there are none.
    links: Vec<ControlledLink>,
    echoes: Echoes,
    changes_made: usize,
    /// What the control loops take for the run's start.
    origin: Instant,
}

struct ControlledLink {
    /// In the scenario. Its line has the same among the queues.
    number: usize,
    config: LinkConfig,
    datapath: Datapath,
    control: ControlLoop,
    /// Its `fq` among the queues, if it paces what leaves.
    qdisc: Option<usize>,
    /// Whether its line's queue is the interface's own, which the daemon reads.
    reads_line: bool,
    last_reading: Duration,
    last_packets: u64,
    last_drops: u64,
}

impl<'a> Router<'a> {
    /// Adds its qdiscs to the `queues`.
    pub(super) fn new(
        scenario: &'a Scenario,
        number: usize,
        queues: &mut Vec<Queue<'a>>,
        random: &mut fastrand::Rng,
    ) -> Result<Self, String> {
        let (origin, mut links) = (Instant::now(), Vec::new());
        let numbers = [number].into_iter().chain(scenario.opposite(number));
        for (config, own) in configs(scenario, number, Duration::ZERO)?.into_iter().zip(numbers) {
            let leaves = config.direction == Direction::Egress;
            let qdisc = (leaves && config.would_pace()).then(|| {
                queues.push(Queue::qdisc(range(&config).highest()));
                queues.len() - 1
            });
            let mut control = ControlLoop::new(&config, range(&config).highest());
            let datapath =
                attach(&config, &mut control, table_size(scenario, own), origin, random)?;
            links.push(ControlledLink {
                number: own,
                reads_line: leaves && qdisc.is_none() && !scenario.links[number].upstream,
                config,
                datapath,
                control,
                qdisc,
                last_reading: Duration::ZERO,
                last_packets: 0,
                last_drops: 0,
            });
        }
        Ok(Self { scenario, number, links, echoes: Echoes::default(), changes_made: 0, origin })
    }

    pub(super) fn qdisc(&self, heading: Heading) -> Option<usize> {
        self.links.get(heading as usize)?.qdisc
    }

    /// Runs the programs. The kernel runs those that were attached last first.
    pub(super) fn forward(
        &mut self,
        now: Duration,
        packet: &mut Packet,
        buffer: &mut [u8],
    ) -> Action {
        let mut departure = now;
        for (way, link) in self.links.iter_mut().enumerate().rev() {
            if way == packet.heading as usize {
                match link.datapath.forward(now, packet, buffer) {
                    Action::LeaveAt(time) => departure = departure.max(time),
                    Action::Drop => return Action::Drop,
                }
            } else if link.config.needs_answers() {
                departure = departure.max(link.datapath.answer(now, packet, buffer));
            }
        }
        packet.was_held = departure > now;
        Action::LeaveAt(departure)
    }

    /// As [`Echoes::step`].
    pub(super) fn echo(
        &mut self,
        now: Duration,
        crossing: impl FnMut(Heading) -> Duration,
    ) -> Option<Echo> {
        let period =
            self.links.iter().filter_map(|link| link.control.controller.echo_period()).min();
        self.echoes.step(now, period, crossing)
    }

    /// Runs each link's control loop once.
    pub(super) fn step(
        &mut self,
        (now, echo): (Duration, Option<Echo>),
        queues: &mut [Queue<'_>],
        traces: &mut [LinkTrace],
    ) -> Result<(), String> {
        let link = &self.scenario.links[self.number];
        while link.changes.get(self.changes_made).is_some_and(|change| change.at <= now) {
            self.changes_made += 1;
            for (own, config) in
                self.links.iter_mut().zip(configs(self.scenario, self.number, now)?)
            {
                own.reconfigure(config);
            }
        }
        for way in 0..self.links.len() {
            let opposite =
                self.links.get(1 - way).map(|other| other.control.controller.condition());
            let own = &mut self.links[way];
            let around = own.surroundings(now, opposite.unwrap_or_default(), queues);
            own.step(self.origin + now, Surroundings { echo, ..around });
            let splitting_rate = if link.is_inside {
                RateRange::ANY.highest()
            } else {
                own.control.splitting_rate()
            };
            own.qdisc.iter().for_each(|&fq| queues[fq].set_rate(splitting_rate));
            let (span, trace) = (now - link.interval..now, &mut traces[own.number]);
            let believed = own.control.controller.capacity();
            trace.add_signal(&span, &own.control.controller.signal(), believed);
            trace.believed_capacity.add(&span, believed.over(link.interval).get());
            trace.is_paced = around.is_paced;
        }
        Ok(())
    }

    /// What the link with this number has dropped since the last call.
    pub(super) fn take_drops(&mut self, number: usize) -> u64 {
        self.links.iter_mut().find(|link| link.number == number).map_or(0, |link| {
            let all = link.datapath.dropped_packets();
            all - std::mem::replace(&mut link.last_drops, all)
        })
    }
}

impl ControlledLink {
    fn surroundings(
        &mut self,
        now: Duration,
        opposite: Condition,
        queues: &[Queue<'_>],
    ) -> Surroundings {
        let backlog = self.reads_line.then(|| queues[self.number].backlog());
        let is_read = now - self.last_reading >= BACKLOG_PERIOD;
        self.last_reading = if is_read { now } else { self.last_reading };
        Surroundings {
            elapsed: self.config.interval,
            backlog: backlog.filter(|_| self.config.queue == QueueSource::Qdisc),
            qdisc_backlog: backlog.filter(|_| self.config.queue == QueueSource::Auto && is_read),
            opposite,
            echo: None,
            is_paced: self.config.would_pace(),
            wait: self.qdisc.map_or(Duration::ZERO, |_| self.datapath.wait(now)),
            sees_answers: self.config.needs_answers(),
        }
    }

    fn step(&mut self, now: Instant, around: Surroundings) {
        let totals = self.datapath.totals();
        self.control.step(&self.config, (&self.datapath.state, &totals), around);
        let packets = totals.plain.packets + totals.recorded.packets;
        let has_traffic = std::mem::replace(&mut self.last_packets, packets) != packets;
        self.control.step_groups(&self.config, now, has_traffic);
    }

    /// A scenario changes only a link's capacity and its law's parameters.
    fn reconfigure(&mut self, config: LinkConfig) {
        let before = std::mem::replace(&mut self.config, config);
        if before.law != self.config.law {
            self.control.controller.retune(&self.config.law, self.config.buffer);
        }
        if before.capacity != self.config.capacity {
            self.control.search(&self.config, range(&self.config));
            self.control.controller.forget_findings();
        }
    }
}

fn configs(scenario: &Scenario, number: usize, time: Duration) -> Result<Vec<LinkConfig>, String> {
    let Some(text) = daemon_config::text(scenario, number, time) else {
        return Ok(Vec::new());
    };
    let name = format!("the daemon of link {:?}", scenario.links[number].name);
    let document =
        Document::from_bytes(&name, text.as_bytes()).map_err(|error| error.to_string())?;
    Ok(config::parse(&document).map_err(|faults| faults.to_string())?.links)
}

/// Does what the daemon does when a link's programs are attached.
fn attach(
    config: &LinkConfig,
    control: &mut ControlLoop,
    flows: u32,
    origin: Instant,
    random: &mut fastrand::Rng,
) -> Result<Datapath, String> {
    let groups = match control.room_for(config) {
        0 => None,
        room => Some(Arc::new(GroupTable::private(room).map_err(|error| error.to_string())?)),
    };
    let datapath = Datapath::new(flows, groups.clone(), random);
    datapath.state.pacing.set(match config.direction {
        _ if !config.would_pace() => pacing::NONE,
        Direction::Egress => pacing::DATA,
        Direction::Ingress => pacing::ANSWERS,
    });
    datapath.state.has_own_fq.set(1);
    ControlLoop::configure(config, &datapath.state);
    control.search(config, range(config));
    groups.into_iter().for_each(|table| control.bind(config, table, origin));
    control.edit_table().map_err(|error| error.to_string())?;
    control.start(config, (&datapath.state, &datapath.totals()), config.needs_answers());
    Ok(datapath)
}

/// The daemon's default, unless a far smaller table is as roomy for the flows of this link.
fn table_size(scenario: &Scenario, link: usize) -> u32 {
    let both_ways = [link].into_iter().chain(scenario.opposite(link));
    let flows: f64 =
        both_ways.flat_map(|way| scenario.flows_on(way)).map(|flow| flow.connections()).sum();
    (4.0 * flows + 256.0).min(DEFAULT_MOST_FLOWS.into()) as u32
}

fn range(config: &LinkConfig) -> RateRange {
    match config.capacity {
        Capacity::Given(range) => range,
        Capacity::Auto => unreachable!("a scenario gives every capacity"),
    }
}
