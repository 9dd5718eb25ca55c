//! A group of identical flows in the fluid model.

use std::ops::Range;
use std::time::Duration;

use router_laws::link::groups::GroupId;
use router_laws::source::{MarkEstimator, Path, Source};
use router_scenario::fair::news_delay;
use router_scenario::scenario::{Flow, Scenario, Transport};
use router_scenario::trace::FlowTrace;
use router_units::{Bytes, Price, Rate};

use super::Clock;
use super::member::Member;
use super::wire::Wire;

/// Times are in steps.
pub(super) struct Group {
    hops: Vec<Hop>,
    count: f64,
    kind: Kind,
    start: usize,
    /// When the first data leaves.
    sending_from: usize,
    stop: usize,
    rtt: usize,
    delay: Duration,
    /// Of one flow.
    bytes_left: f64,
    completed: Option<usize>,
    /// Bytes and flow-seconds since they were last recorded.
    delivered: f64,
    running: f64,
    charge: f64,
}

struct Hop {
    link: usize,
    forward: usize,
    feedback: usize,
}

enum Kind {
    Constant(Rate),
    Following(Box<Following>),
    Member(Member),
}

struct Following {
    source: Source,
    estimator: Option<MarkEstimator>,
    /// The estimate of the path's exponent, and how much of it survives a step.
    exponent: f64,
    kept: f64,
    /// The price in each flow's request so far.
    requests: Vec<Price>,
    /// The mean of the rates that the requests were granted.
    first_rate: Option<Rate>,
}

impl Group {
    /// `place` is theirs among their link's groups, if it has any.
    pub(super) fn new(
        scenario: &Scenario,
        flow: &Flow,
        place: Option<GroupId>,
        clock: Clock,
    ) -> Self {
        let source = flow.source.start(scenario.terms(flow));
        let delay = news_delay(scenario, flow, &source);
        let hops: Vec<Hop> = (flow.path.iter().zip(&flow.delays))
            .map(|(&link, delays)| {
                let forward = clock.steps(delays.forward);
                Hop {
                    link,
                    forward,
                    feedback: clock.steps(delays.forward + delays.feedback) - forward,
                }
            })
            .collect();
        // The papers' marking sources know the price from the start, and ask nobody.
        let asks =
            flow.transport != Transport::Constant && !flow.source.reads_marks() && place.is_none();
        let kind = match (place, flow.transport) {
            (Some(group), _) => Kind::Member(Member::new(scenario, flow, group, clock)),
            (_, Transport::Constant) => Kind::Constant(source.terms().peak_rate),
            _ => Kind::Following(Box::new(Following {
                estimator: source.estimator(),
                source,
                exponent: 0.0,
                kept: (-clock.step.div_duration_f64(delay - flow.base_rtt)).exp(),
                requests: vec![Price::ZERO; if asks { flow.count as usize } else { 0 }],
                first_rate: None,
            })),
        };
        let (start, rtt) = (clock.steps(flow.start), clock.steps(flow.base_rtt));
        Self {
            hops,
            count: flow.count.into(),
            kind,
            start,
            sending_from: if asks { start + rtt } else { start },
            stop: clock.steps(flow.stop),
            rtt,
            delay,
            bytes_left: flow.size.map_or(f64::INFINITY, |size| size.get()),
            completed: None,
            delivered: 0.0,
            running: 0.0,
            charge: 0.0,
        }
    }

    /// Takes the group's requests through any link that they reach in this step.
    pub(super) fn request(&mut self, clock: Clock, wires: &mut [Wire<'_>]) {
        let (true, Kind::Following(following)) =
            ((self.start..=self.sending_from).contains(&clock.now), &mut self.kind)
        else {
            return;
        };
        let weight = f64::from(following.source.terms().weight.get());
        for hop in self.hops.iter().filter(|hop| self.start + hop.forward == clock.now) {
            for price in &mut following.requests {
                *price = wires[hop.link].router.stamp(*price, weight);
            }
        }
        if clock.now == self.sending_from && !following.requests.is_empty() {
            let granted = |stamped| {
                following.source.settled_rate(&Path { stamped, marked: 0.0, delay: self.delay })
            };
            following.first_rate = Some(
                std::mem::take(&mut following.requests).into_iter().map(granted).sum::<Rate>()
                    * (1.0 / self.count),
            );
        }
    }

    pub(super) fn send(&mut self, clock: Clock, wires: &mut [Wire<'_>]) {
        if !(self.sending_from..self.stop).contains(&clock.now) {
            return;
        }
        let (rate, path) = self.rate(clock, wires);
        let seconds = clock.step.as_secs_f64();
        let each = (rate.bps() * seconds / 8.0).min(self.bytes_left);
        let (mut bytes, mut stamped) = (each * self.count, Price::ZERO);
        for hop in &self.hops {
            let wire = &mut wires[hop.link];
            if let Kind::Member(member) = &self.kind {
                member.count(bytes, rate, clock, wire);
                bytes *= wire.survival;
                continue;
            }
            if let Kind::Constant(_) = self.kind {
                let (signal, rate) =
                    (wire.router.signal, Bytes::new(bytes / self.count).per(clock.step));
                let (passed, coming) =
                    (bytes * signal.passing(rate), wire.coming(clock, hop.forward));
                coming.offered.add_plain(passed, rate, &signal);
                coming.refused += bytes - passed;
                bytes = passed * wire.survival;
                continue;
            }
            let raised = wire.combine.of(stamped, wire.heard(clock, 0).price);
            let coming = wire.coming(clock, hop.forward);
            coming.offered.add_recorded(bytes, self.delay.as_secs_f64());
            coming.revenue += (raised - stamped).seconds_per_bit() * bytes * 8.0;
            stamped = raised;
            bytes *= wire.survival;
        }
        self.delivered += bytes;
        self.running += self.count * seconds;
        if clock.is_counted {
            self.charge += path.price().seconds_per_bit() * bytes * 8.0;
        }
        self.bytes_left -= bytes / self.count;
        if self.bytes_left < 0.5 {
            self.completed = Some(clock.now + 1);
            self.stop = clock.now;
        }
    }

    pub(super) fn record(&mut self, span: &Range<Duration>, trace: &mut FlowTrace) {
        trace.delivered.add(span, std::mem::take(&mut self.delivered));
        trace.running.add(span, std::mem::take(&mut self.running));
    }

    pub(super) fn finish(&self, clock: Clock, trace: &mut FlowTrace) {
        if let Kind::Following(following) = &self.kind {
            trace.charge = Some(self.charge);
            trace.start = following.first_rate.map(|rate| (clock.time(self.rtt), rate));
        }
        match self.completed {
            Some(end) => {
                trace.completions = vec![
                    clock.time(end - self.start) + clock.time(self.rtt) / 2;
                    self.count as usize
                ]
            }
            None if self.bytes_left.is_finite() => trace.unfinished = self.count as u64,
            None => {}
        }
    }

    /// The rate of one flow, and what it knows of its path.
    fn rate(&mut self, clock: Clock, wires: &mut [Wire<'_>]) -> (Rate, Path) {
        let following = match &mut self.kind {
            Kind::Constant(rate) => return (*rate, Path::default()),
            Kind::Member(member) => {
                return (member.rate(&mut wires[self.hops[0].link]), Path::default());
            }
            Kind::Following(following) => following,
        };
        let (mut stamped, mut exponent) = (Price::ZERO, 0.0);
        for hop in &self.hops {
            let heard = wires[hop.link].heard(clock, hop.feedback);
            stamped = wires[hop.link].combine.of(stamped, heard.price);
            exponent += heard.exponent;
        }
        let kept = if clock.now == self.sending_from { 0.0 } else { following.kept };
        following.exponent = following.exponent * kept + exponent * (1.0 - kept);
        let marked = following
            .estimator
            .map_or(0.0, |estimator| estimator.price_of_exponent(following.exponent));
        let path = Path { stamped, marked, delay: self.delay };
        match following.first_rate {
            // Until its own data is answered, a flow knows only what its request was told.
            Some(rate) if clock.now < self.sending_from + self.rtt => (rate, path),
            _ => (following.source.next_rate(&path, clock.step), path),
        }
    }
}
