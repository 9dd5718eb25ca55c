//! The real queue, from the interface's qdisc, the flows' round trips, and echoes.

use std::time::Duration;

use super::echoes::Echoes;
use super::{Circumstances, QueueSide};
use crate::link::memory::RecentLoad;
use crate::link::{Measurement, QUEUEING_SCALE};
use crate::{Bytes, Rate};

/// A reading of either kind holds for this many feedback delays.
const FRESH_DELAYS: u32 = 2;
/// Flows with less than this part of the load cannot speak for the link.
const LEAST_TIMED: f64 = 0.25;
/// Jitter alone keeps an estimate this many standard deviations above its calmest. Data leaves in
/// bunches too, so a flow's has a short queue in it that no rate avoids.
const ECHO_DEVIATIONS: f64 = 1.5;
const FLOW_DEVIATIONS: f64 = 4.0;

#[derive(Clone, Debug, Default)]
pub(super) struct Gauge {
    /// Recent bytes with a round trip, and the same with each counted by how little it waited.
    timed: Bytes,
    calm: Bytes,
    timed_age: Duration,
    /// The other direction's longest queue of late, since a round trip shows a queue well after it has gone.
    opposite: Duration,
    /// The part of that which the flows already take for their path.
    disowned_opposite: Duration,
    timed_load: RecentLoad,
    load: RecentLoad,
    echoes: Echoes,
    qdisc: Option<Bytes>,
    qdisc_age: Duration,
    /// The part of the qdisc's backlog that does not wait for the link, such as one class's.
    disowned: Bytes,
}

/// Each is `None` without a fresh reading.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Reading {
    pub in_round_trips: Option<Duration>,
    pub in_qdisc: Option<Duration>,
}

impl Gauge {
    pub(super) fn read(
        &mut self,
        measured: &Measurement,
        (capacity, side): (Rate, QueueSide),
        Circumstances { delay, jitter, .. }: Circumstances,
    ) -> Reading {
        let (elapsed, lifetime) = (measured.elapsed, delay * FRESH_DELAYS);
        self.timed_age += elapsed;
        if let Some(queueing) = measured.queueing.filter(|_| measured.timed > Bytes::ZERO) {
            let kept = (-self.timed_age.div_duration_f64(delay / 2)).exp();
            let calmness = QUEUEING_SCALE.div_duration_f64(QUEUEING_SCALE + queueing);
            self.timed = self.timed * kept + measured.timed;
            self.calm = self.calm * kept + measured.timed * calmness;
            self.timed_age = Duration::ZERO;
        }
        let faded = self.opposite.mul_f64((-elapsed.div_duration_f64(lifetime)).exp());
        self.opposite = faded.max(measured.opposite.queue);
        self.disowned_opposite = self.disowned_opposite.min(self.opposite);
        self.qdisc_age += elapsed;
        if let Some(backlog) = measured.qdisc_backlog.or(measured.backlog) {
            self.disowned = self.disowned.min(backlog);
            (self.qdisc, self.qdisc_age) = (Some(backlog), Duration::ZERO);
        }
        self.timed_load.add(measured.timed, elapsed, lifetime);
        self.load.add(measured.recorded + measured.plain, elapsed, lifetime);
        self.echoes.observe(measured.echo, elapsed, delay);
        let is_timed = self.calm > Bytes::ZERO
            && self.timed_age <= lifetime
            && self.timed_load.get() >= self.load.get() * LEAST_TIMED;
        let stretch = (self.timed / self.calm - 1.0).clamp(0.0, 1e6);
        let of_flows = is_timed.then(|| {
            QUEUEING_SCALE.mul_f64(stretch).saturating_sub(jitter.mul_f64(FLOW_DEVIATIONS))
        });
        let noise = self.echoes.deviation().mul_f64(ECHO_DEVIATIONS);
        let of_echoes = self.echoes.delay_beyond_calmest().map(|added| added.saturating_sub(noise));
        Reading {
            // Echoes go towards the internet, and would miss a line on the users' side.
            in_round_trips: if side == QueueSide::Either {
                of_echoes.max(of_flows)
            } else {
                of_echoes.or(of_flows)
            },
            in_qdisc: (self.qdisc.filter(|_| self.qdisc_age <= lifetime))
                .map(|backlog| (backlog - self.disowned).time_at(capacity)),
        }
    }

    pub(super) fn echoed_round_trip(&self) -> Option<Duration> {
        self.echoes.round_trip()
    }

    /// The part of the queue in `reading` that the other direction's cannot explain.
    pub(super) fn unexplained(&self, reading: Reading) -> Duration {
        let opposite = self.opposite - self.disowned_opposite;
        let in_round_trips = reading.in_round_trips.map(|queue| queue.saturating_sub(opposite));
        Reading { in_round_trips, ..reading }.queue()
    }

    /// Takes the present queue for none.
    pub(super) fn disown(&mut self) {
        (self.timed, self.calm) = (Bytes::ZERO, Bytes::ZERO);
        self.disowned = self.qdisc.unwrap_or_default();
        self.disowned_opposite = self.opposite;
        self.echoes.disown();
    }
}

impl Reading {
    pub(super) fn queue(self) -> Duration {
        self.in_round_trips.max(self.in_qdisc).unwrap_or_default()
    }
}
