//! One link's control step, from measured counters to the next signal.

use std::time::Duration;

use super::sharing::{PlainTraffic, Sharing};
use super::{Law, LawChoice, Observation, RoundTrips, Signal};
use crate::{Bytes, Probability, Rate};

const LONGEST_PHANTOM_QUEUE: Duration = Duration::from_millis(20);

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
        }
    }

    /// Runs the law on one interval. An interval of no length is ignored.
    pub fn update(&mut self, measured: &Measurement) {
        if measured.elapsed.is_zero() {
            return;
        }
        let arrived = measured.recorded + measured.plain;
        self.backlog = measured.backlog.unwrap_or_else(|| {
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
            offered: measured.plain + measured.plain_dropped,
            forwarded: measured.plain,
            flows: measured.plain_flows,
        };
        sharing.update(
            &seen,
            plain,
            self.law.signal().fair_rate().unwrap_or(Rate::MAX),
            self.capacity,
        );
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
        let mut next = Self { backlog: self.backlog, ..Self::new(choice, self.capacity, buffer) };
        next.law.resume(self.law.as_ref());
        *self = next;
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
