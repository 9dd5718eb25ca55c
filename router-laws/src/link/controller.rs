//! One link's control step, from measured counters to the next signal.

use std::time::Duration;

use super::sharing::{Means, Sharing};
use super::{Law, LawChoice, Observation, Rationed, RoundTrips, Signal};
use crate::{Bytes, Price, Probability, Rate};

const LONGEST_PHANTOM_QUEUE: Duration = Duration::from_millis(20);
/// The law makes room for exempt traffic up to this part of its target. It cannot slow that
/// traffic, so making room for more would only starve the rest.
const MOST_EXEMPT: f64 = 0.5;
/// From this part of the target on, excess traffic is taken to be what fills the queue.
const LEAST_EXCESS: f64 = 0.01;
const EXEMPT_MEMORY: Duration = Duration::from_millis(100);

/// What passed a link in one control interval.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Measurement {
    pub elapsed: Duration,
    /// Traffic with a trusted record that went on into the queue.
    pub recorded: Bytes,
    /// The part of that whose records knew no round trip.
    pub unknown_rtt: Bytes,
    /// All other traffic that went on into the queue.
    pub plain: Bytes,
    /// The part of that whose flows have a measured round trip.
    pub timed: Bytes,
    /// The mean by which those round trips exceed their flows' shortest.
    pub queueing: Option<Duration>,
    /// The part of `plain` that flows were let have beyond their share.
    pub excess: Bytes,
    /// The part of `plain` that the link can neither mark nor drop, such as MPLS.
    pub exempt: Bytes,
    /// What was offered of the packets that no share can govern.
    pub rationed: Rationed<Bytes>,
    /// The highest rate of any plain flow that sent.
    pub fastest_flow: Rate,
    /// The number of packets that went on into the queue.
    pub packets: f64,
    pub round_trips: Option<RoundTrips>,
    /// The total weight of the interval's requests.
    pub requested_weight: f64,
    /// The real queue. Without it, the controller keeps a virtual one.
    pub backlog: Option<Bytes>,
    /// The backlog of the interface's own qdisc, if it was read since the last interval. It is not
    /// in place of the virtual queue, because the link's queue may also be elsewhere.
    pub qdisc_backlog: Option<Bytes>,
}

/// A law, the queue that it watches, and its treatment of plain traffic.
pub struct Controller {
    law: Box<dyn Law>,
    sharing: Option<Sharing>,
    means: Means,
    capacity: Rate,
    buffer: Duration,
    backlog: Bytes,
    recent_backlogs: [Bytes; 4],
    phantom_backlog: Bytes,
    exempt_load: Rate,
    excess_load: Rate,
    /// The queue that there would be without the excess.
    fair_backlog: Bytes,
}

impl Controller {
    /// `buffer` bounds the virtual queue, as a time at the capacity.
    pub fn new(choice: &LawChoice, capacity: Rate, buffer: Duration) -> Self {
        let law = choice.start(capacity);
        Self {
            law,
            sharing: choice.couples.then(Sharing::new),
            means: choice.means(),
            capacity,
            buffer,
            backlog: Bytes::ZERO,
            recent_backlogs: Default::default(),
            phantom_backlog: Bytes::ZERO,
            exempt_load: Rate::ZERO,
            excess_load: Rate::ZERO,
            fair_backlog: Bytes::ZERO,
        }
    }

    /// Runs the law on one interval. An interval of no length is ignored.
    pub fn update(&mut self, measured: &Measurement) {
        if measured.elapsed.is_zero() {
            return;
        }
        let (mut seen, target) = (self.observe(measured), self.target());
        if let Some(sharing) = &mut self.sharing {
            sharing.observe(&mut seen, measured, target, self.capacity);
        }
        self.law.update(&seen);
        if let Some(sharing) = &mut self.sharing {
            sharing.ration(measured, self.law.signal().fair_rate().unwrap_or(target), target);
        }
    }

    /// Advances the queues, and returns what the law is to see. That leaves out traffic which no price
    /// can slow, or the law would make room for it until the other flows had none.
    fn observe(&mut self, measured: &Measurement) -> Observation {
        let (elapsed, target) = (measured.elapsed, self.target());
        let exempt = measured.exempt.min(measured.plain);
        let all = measured.recorded + measured.plain - exempt * self.hidden_share(exempt, elapsed);
        let excess = measured.excess.min(measured.plain - exempt);
        let arrived = all - excess;
        let queued = |backlog: Bytes, arrived: Bytes| {
            (backlog + arrived - self.capacity.over(elapsed)).min(self.capacity.over(self.buffer))
        };
        // While traffic is hidden from the law, so is the real queue that it makes.
        let real_backlog = measured.backlog.filter(|_| self.exempt_load <= target * MOST_EXEMPT);
        (self.backlog, self.fair_backlog) = (
            real_backlog.unwrap_or_else(|| queued(self.backlog, all)),
            queued(self.fair_backlog, arrived),
        );
        self.excess_load = remembered(self.excess_load, excess, elapsed);
        let is_excessive = self.excess_load > target * LEAST_EXCESS;
        let backlog = if is_excessive { self.fair_backlog } else { self.backlog };
        let served = (self.capacity + target).over(elapsed) * 0.5;
        self.phantom_backlog = (self.phantom_backlog + arrived - served)
            .min(self.capacity.over(LONGEST_PHANTOM_QUEUE));
        self.recent_backlogs.rotate_left(1);
        self.recent_backlogs[0] = backlog;
        let reporting = measured.recorded - measured.unknown_rtt + measured.timed;
        Observation {
            elapsed,
            load: arrived.per(elapsed),
            recorded_load: measured.recorded.per(elapsed),
            reporting_load: reporting.min(arrived).per(elapsed),
            packets: measured.packets,
            backlog,
            standing_backlog: self.recent_backlogs.into_iter().fold(Bytes::MAX, Bytes::min),
            phantom_backlog: backlog.max(self.phantom_backlog),
            round_trips: measured.round_trips,
            requested_weight: measured.requested_weight,
            least_price: Price::ZERO,
        }
    }

    /// The part of the exempt traffic that the law must not see.
    fn hidden_share(&mut self, exempt: Bytes, elapsed: Duration) -> f64 {
        self.exempt_load = remembered(self.exempt_load, exempt, elapsed);
        (self.exempt_load - self.target() * MOST_EXEMPT) / self.exempt_load
    }

    pub fn signal(&self) -> Signal {
        let mut signal = self.law.signal();
        if let Some((sharing, fair_rate)) = self.sharing.as_ref().zip(signal.fair_rate()) {
            signal.share =
                Some(sharing.share(fair_rate, self.target(), self.backlog(), self.means));
        }
        if !self.means.drops {
            for odds in [&mut signal.marking.plain, &mut signal.marking.recorded] {
                (odds.drop_unmarkable, odds.police) = (Probability::ZERO, Probability::ZERO);
            }
        }
        signal
    }

    /// Adopts a new capacity and keeps all other state.
    pub fn resize(&mut self, capacity: Rate) {
        self.capacity = capacity;
        self.law.resize(capacity);
    }

    /// Adopts another law or other parameters, starting from the present price.
    pub fn retune(&mut self, choice: &LawChoice, buffer: Duration) {
        let mut law = choice.start(self.capacity);
        law.resume(self.law.as_ref());
        self.law = law;
        self.sharing = choice.couples.then(|| self.sharing.take().unwrap_or_else(Sharing::new));
        (self.means, self.buffer) = (choice.means(), buffer);
    }

    pub fn capacity(&self) -> Rate {
        self.capacity
    }

    /// The load that the law aims for.
    pub fn target(&self) -> Rate {
        self.capacity * self.law.utilization()
    }

    /// The queue at the last update: real, virtual, or seen in the flows' round trips.
    pub fn backlog(&self) -> Bytes {
        self.backlog.max(self.sharing.as_ref().map_or(Bytes::ZERO, Sharing::hidden_backlog))
    }
}

/// `load` after `bytes` more have passed in `elapsed`.
fn remembered(load: Rate, bytes: Bytes, elapsed: Duration) -> Rate {
    let share = elapsed.div_duration_f64(EXEMPT_MEMORY).min(1.0);
    load * (1.0 - share) + bytes.per(elapsed) * share
}
