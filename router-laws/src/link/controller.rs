//! One link's control step, from measured counters to the next signal.

use std::time::Duration;

use super::sharing::{PlainTraffic, Sharing};
use super::{Law, LawChoice, Observation, RoundTrips, Signal};
use crate::{Bytes, Probability, Rate};

const LONGEST_PHANTOM_QUEUE: Duration = Duration::from_millis(20);
/// The law makes room for exempt traffic up to this part of its target. It cannot slow that
/// traffic, so making room for more would only starve the rest.
const MOST_EXEMPT: f64 = 0.5;
const EXEMPT_MEMORY: Duration = Duration::from_millis(100);

/// What passed a link in one control interval.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Measurement {
    pub elapsed: Duration,
    /// Traffic with a rate record that went on into the queue.
    pub recorded: Bytes,
    /// The part of that whose records knew no round trip.
    pub unknown_rtt: Bytes,
    /// Traffic without a record that went on into the queue.
    pub plain: Bytes,
    /// Traffic without a record that the link's signal dropped.
    pub plain_dropped: Bytes,
    /// The part of `plain` that the link can neither mark nor drop, such as MPLS.
    pub exempt: Bytes,
    /// How many equal flows the plain traffic amounts to.
    pub plain_flows: f64,
    /// The number of packets that went on into the queue.
    pub packets: f64,
    pub round_trips: Option<RoundTrips>,
    /// The total weight of the interval's requests.
    pub requested_weight: f64,
    /// The real queue. Without it, the controller keeps a virtual one.
    pub backlog: Option<Bytes>,
}

/// A law, the queue that it watches, and its treatment of plain traffic.
pub struct Controller {
    law: Box<dyn Law>,
    sharing: Option<Sharing>,
    drops: bool,
    capacity: Rate,
    buffer: Duration,
    backlog: Bytes,
    recent_backlogs: [Bytes; 4],
    phantom_backlog: Bytes,
    exempt_load: Rate,
}

impl Controller {
    /// `buffer` bounds the virtual queue, as a time at the capacity.
    pub fn new(choice: &LawChoice, capacity: Rate, buffer: Duration) -> Self {
        let law = choice.start(capacity);
        Self {
            law,
            sharing: choice.couples.then(Sharing::new),
            drops: choice.drops,
            capacity,
            buffer,
            backlog: Bytes::ZERO,
            recent_backlogs: Default::default(),
            phantom_backlog: Bytes::ZERO,
            exempt_load: Rate::ZERO,
        }
    }

    /// Runs the law on one interval. An interval of no length is ignored.
    pub fn update(&mut self, measured: &Measurement) {
        if measured.elapsed.is_zero() {
            return;
        }
        let exempt = measured.exempt.min(measured.plain);
        let hidden = exempt * self.hidden_share(exempt, measured.elapsed);
        let arrived = measured.recorded + measured.plain - hidden;
        // While traffic is hidden from the law, so is the real queue that it makes.
        let real_backlog =
            measured.backlog.filter(|_| self.exempt_load <= self.target() * MOST_EXEMPT);
        self.backlog = real_backlog.unwrap_or_else(|| {
            let served = self.capacity.over(measured.elapsed);
            (self.backlog + arrived - served).min(self.capacity.over(self.buffer))
        });
        let served = (self.capacity + self.target()).over(measured.elapsed) * 0.5;
        self.phantom_backlog = (self.phantom_backlog + arrived - served)
            .min(self.capacity.over(LONGEST_PHANTOM_QUEUE));
        self.recent_backlogs.rotate_left(1);
        self.recent_backlogs[0] = self.backlog;
        let seen = Observation {
            elapsed: measured.elapsed,
            load: arrived.per(measured.elapsed),
            recorded_load: measured.recorded.per(measured.elapsed),
            reporting_load: (measured.recorded - measured.unknown_rtt).per(measured.elapsed),
            packets: measured.packets,
            backlog: self.backlog,
            standing_backlog: self.recent_backlogs.into_iter().fold(Bytes::MAX, Bytes::min),
            phantom_backlog: self.backlog.max(self.phantom_backlog),
            round_trips: measured.round_trips,
            requested_weight: measured.requested_weight,
        };
        let Some(sharing) = &mut self.sharing else {
            return self.law.update(&seen);
        };
        let mut shown = seen;
        if !self.drops {
            sharing.hide_excess(&mut shown);
        }
        self.law.update(&shown);
        let plain = PlainTraffic {
            offered: measured.plain + measured.plain_dropped - exempt,
            forwarded: measured.plain - exempt,
            flows: measured.plain_flows,
        };
        sharing.update(
            &seen,
            plain,
            self.law.lasting_signal().fair_rate().unwrap_or(Rate::MAX),
            self.capacity,
        );
    }

    /// The part of the exempt traffic that the law must not see.
    fn hidden_share(&mut self, exempt: Bytes, elapsed: Duration) -> f64 {
        let share = elapsed.div_duration_f64(EXEMPT_MEMORY).min(1.0);
        self.exempt_load = self.exempt_load * (1.0 - share) + exempt.per(elapsed) * share;
        (self.exempt_load - self.target() * MOST_EXEMPT) / self.exempt_load
    }

    pub fn signal(&self) -> Signal {
        let mut signal = self.law.signal();
        if let Some(sharing) = &self.sharing {
            signal.marking.plain = sharing.odds();
        }
        if !self.drops {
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
        (self.drops, self.buffer) = (choice.drops, buffer);
    }

    pub fn capacity(&self) -> Rate {
        self.capacity
    }

    /// The load that the law aims for.
    pub fn target(&self) -> Rate {
        self.capacity * self.law.utilization()
    }

    /// The queue at the last update, real or virtual.
    pub fn backlog(&self) -> Bytes {
        self.backlog
    }
}
