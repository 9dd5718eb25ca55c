//! One group of flows: when it starts what, and its results.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use crate::scenario::{CALL_PERIOD, Flow, Scenario, Transport};
use crate::trace::FlowTrace;
use router_common::packet::Ecn;
use router_laws::units::Bytes;

use super::connection::{ENDLESS, Progress};
use crate::model::packet::wire::{Body, Heading, Packet};

/// That of a full frame.
const FLOOD_PAYLOAD_BYTES: u32 = 1472;
const ROUND_TRIP_PERIOD: Duration = Duration::from_millis(10);

pub(super) struct Group<'a> {
    pub flow: &'a Flow,
    scenario: &'a Scenario,
    number: usize,
    trace: FlowTrace,
    /// How often it has begun something.
    turns: u64,
    /// The starts and sizes that are yet to come.
    arrivals: VecDeque<(Duration, u64)>,
    connections: Vec<usize>,
    /// When each transfer that is under way began.
    open: Vec<Duration>,
    pages: Vec<Range<Duration>>,
    /// When each of a call's datagrams was sent, and what it waited.
    heard: Vec<(Duration, Duration)>,
    last_round_trip: Duration,
    /// From `omit` on.
    payload: Bytes,
    sent_packets: u64,
    repeated_packets: u64,
}

pub(super) enum Work {
    Datagram(Packet),
    Transfers { count: usize, bytes: u64 },
}

impl<'a> Group<'a> {
    pub(super) fn new(
        scenario: &'a Scenario,
        number: usize,
        mut trace: FlowTrace,
        seed: u64,
    ) -> Self {
        let flow = &scenario.flows[number];
        let draw = |(rate, size)| flow.sizes.draw(size, rate, flow.stop - flow.start, seed);
        let arrivals = flow.arrivals.zip(flow.size).map(draw).unwrap_or_default().into();
        trace.members = vec![Bytes::ZERO; flow.count as usize];
        Self {
            flow,
            scenario,
            number,
            trace,
            turns: 0,
            arrivals,
            connections: Vec::new(),
            open: Vec::new(),
            pages: Vec::new(),
            heard: Vec::new(),
            last_round_trip: Duration::ZERO,
            payload: Bytes::ZERO,
            sent_packets: 0,
            repeated_packets: 0,
        }
    }

    pub(super) fn first_start(&self) -> Duration {
        self.flow.start + self.arrivals.front().map_or(Duration::ZERO, |(start, _)| *start)
    }

    /// Returns what to start now, and when to be asked again.
    pub(super) fn begin(&mut self, now: Duration) -> (Work, Option<Duration>) {
        self.turns += 1;
        if matches!(self.flow.transport, Transport::Call | Transport::Constant) {
            return self.send_datagram(now);
        }
        if let Some((_, bytes)) = self.arrivals.pop_front() {
            self.open.push(now);
            let next = self.arrivals.front().map(|_| self.first_start());
            return (Work::Transfers { count: 1, bytes }, next);
        }
        let count = self.flow.count as usize;
        self.open.extend(std::iter::repeat_n(now, count));
        let bytes = self.flow.size.map_or(ENDLESS, |size| size.get() as u64);
        (Work::Transfers { count, bytes }, None)
    }

    pub(super) fn kept_connection(&self, member: usize) -> Option<usize> {
        self.connections.get(member).copied().filter(|_| self.flow.keep_alive)
    }

    pub(super) fn add_connection(&mut self, number: usize) {
        self.connections.push(number);
    }

    pub(super) fn take_connections(&mut self) -> Vec<usize> {
        std::mem::take(&mut self.connections)
    }

    pub(super) fn awaits_transfers(&self) -> bool {
        self.flow.arrivals.is_some() && !self.open.is_empty()
    }

    pub(super) fn awaits_datagrams(&self) -> bool {
        self.flow.transport == Transport::Call && (self.heard.len() as u64) < self.turns
    }

    pub(super) fn pages(&self) -> impl Iterator<Item = Range<Duration>> {
        self.pages.iter().filter(|page| page.start >= self.scenario.omit).cloned()
    }

    pub(super) fn count_arrival(&mut self, now: Duration, packet: &Packet) {
        let FlowTrace { delivered, returned, .. } = &mut self.trace;
        let is_data = (packet.heading == Heading::Up) == self.flow.reverse;
        (if is_data { delivered } else { returned }).add_at(now, packet.wire_bytes().get());
    }

    pub(super) fn count_payload(&mut self, now: Duration, member: usize, bytes: u64) {
        if (self.scenario.omit..self.scenario.duration).contains(&now) {
            self.payload += Bytes::new(bytes as f64);
            self.trace.members[member] += Bytes::new(bytes as f64);
        }
    }

    /// Returns the echo, if there is to be one.
    pub(super) fn hear_call(
        &mut self,
        now: Duration,
        packet: &Packet,
        sent: Duration,
    ) -> Option<Packet> {
        if (packet.heading == Heading::Up) == self.flow.reverse {
            self.count_payload(now, packet.flow, packet.payload_bytes.into());
        }
        if packet.heading == Heading::Up {
            return Some(Packet { heading: Heading::Down, stage: 0, hash: None, ..packet.clone() });
        }
        let path = match self.is_echoed() {
            true => self.flow.base_rtt_at(sent),
            false => self.scenario.delay_between_routers(self.flow),
        };
        self.heard.push((sent, now.saturating_sub(sent + path)));
        None
    }

    /// Returns when its next page is due, if this ends one.
    pub(super) fn count_progress(
        &mut self,
        now: Duration,
        member: usize,
        progress: &Progress,
    ) -> Option<Duration> {
        self.count_payload(now, member, progress.received_bytes);
        if now >= self.scenario.omit {
            self.sent_packets += progress.sent_packets;
            self.repeated_packets += progress.repeated_packets;
            if now >= self.last_round_trip + ROUND_TRIP_PERIOD {
                self.last_round_trip = now;
                self.trace.round_trips.extend(progress.round_trip);
            }
        }
        let began = progress.finished?;
        self.open.swap_remove(self.open.iter().position(|start| *start == began)?);
        self.trace.running.add(&(began..now), (now - began).as_secs_f64());
        let Some(period) = self.flow.every else {
            self.trace.completions.push(now - began);
            return None;
        };
        if !self.open.is_empty() {
            return None;
        }
        self.pages.push(began..now);
        let due = (self.flow.start + period * self.turns as u32).max(now);
        (due < self.flow.stop).then_some(due)
    }

    /// Beside `pages`, a call counts only while one loads.
    pub(super) fn finish(mut self, pages: &[Range<Duration>]) -> FlowTrace {
        let Scenario { omit, duration, .. } = *self.scenario;
        let flow = self.flow;
        if matches!(flow.transport, Transport::Call | Transport::Constant) {
            let end = (flow.start + self.datagram_time(self.turns)).min(flow.stop);
            let seconds = (end - flow.start).as_secs_f64() * f64::from(flow.count);
            self.trace.running.add(&(flow.start..end), seconds);
        }
        for &start in self.open.iter().filter(|start| **start < flow.stop) {
            self.trace.running.add(&(start..flow.stop), (flow.stop - start).as_secs_f64());
        }
        let page_times: Vec<_> = self.pages().map(|page| page.end - page.start).collect();
        self.trace.completions.extend(page_times);
        self.trace.unfinished = flow.size.map_or(0, |_| self.open.len() as u64);
        self.heard.retain(|(sent, _)| *sent >= omit);
        let lost = match flow.transport {
            Transport::Call => self.sent_packets - self.heard.len() as u64,
            _ => self.repeated_packets,
        };
        let has_loss = self.sent_packets > 0 && flow.transport != Transport::Constant;
        self.trace.loss = has_loss.then(|| lost as f64 / self.sent_packets as f64);
        let counts = |sent| pages.is_empty() || pages.iter().any(|page| page.contains(sent));
        self.trace.queue_delays =
            self.heard.iter().filter(|(sent, _)| counts(sent)).map(|(_, wait)| *wait).collect();
        let on_the_wire = Bytes::new(self.trace.delivered.sum(omit..duration));
        self.trace.efficiency = (self.payload / on_the_wire).min(1.0);
        self.trace
    }

    /// The group's flows take turns.
    fn send_datagram(&mut self, now: Duration) -> (Work, Option<Duration>) {
        let flow = self.flow;
        let (body, payload_bytes, is_up) = match flow.transport {
            Transport::Call => {
                (Body::Call { sent: now }, flow.call_payload_bytes() as u32, self.is_echoed())
            }
            _ => (Body::Flood { has_record: flow.records }, FLOOD_PAYLOAD_BYTES, flow.reverse),
        };
        self.sent_packets += u64::from(now >= self.scenario.omit);
        let packet = Packet {
            group: self.number,
            flow: ((self.turns - 1) % u64::from(flow.count)) as usize,
            heading: if is_up { Heading::Up } else { Heading::Down },
            stage: 0,
            ecn: Ecn::NotEct,
            hash: None,
            was_held: false,
            payload_bytes,
            segment_bytes: payload_bytes,
            body,
        };
        let each = Bytes::FULL_FRAME * (self.turns / u64::from(flow.count)) as f64;
        let next = flow.start + self.datagram_time(self.turns);
        let goes_on = next < flow.stop && flow.size.is_none_or(|size| each < size);
        (Work::Datagram(packet), goes_on.then_some(next))
    }

    /// How long it takes to send so many.
    fn datagram_time(&self, datagrams: u64) -> Duration {
        let each = datagrams as f64 / f64::from(self.flow.count);
        match self.flow.transport {
            Transport::Call => CALL_PERIOD.mul_f64(each),
            _ => (Bytes::FULL_FRAME * each).time_at(self.flow.peak_rate.unwrap_or_default()),
        }
    }

    /// A call that can wait in both directions goes to the server and back.
    fn is_echoed(&self) -> bool {
        self.flow.path.iter().all(|&link| self.scenario.opposite(link).is_some())
    }
}
