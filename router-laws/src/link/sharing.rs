//! How a link under an explicit law shares with traffic that carries no record.
//!
//! Two mechanisms hold each plain flow near the link's fair rate R, and the law's own loop then
//! sets R so that everything fits. Marks and drops are coupled to R as in DualPI2 (RFC 9332),
//! which is enough for flows that answer them. Those that do not run into a policer.

use std::time::Duration;

use super::feedback_delay::FeedbackDelay;
use super::signal::OVERLOAD;
use super::{Observation, Odds};
use crate::{Bytes, Probability, Rate};

/// Reno's window is this over the square root of the loss probability, in segments.
const RENO_CONSTANT: f64 = 1.22;
/// Plain traffic does not tell its round trip. It is taken to be that of the records, but at least
/// this, because a guess that is too short starves a flow and one too long only calls the policer.
const LEAST_PLAIN_RTT: Duration = Duration::from_millis(20);
/// PI2's gains on the base probability: for each second of queue, and for each second that this
/// lasts. They hold the queue down for the seconds that the fair rate takes to follow plain TCP.
const QUEUE_GAIN: f64 = 3.0;
const LASTING_QUEUE_GAIN: f64 = 10.0;
const TOLERATED_QUEUE: Duration = Duration::from_millis(3);
const MOST_LASTING: f64 = 0.1;
/// DualPI2's k: a scalable flow is marked at this multiple of the base probability.
const COUPLING: f64 = 2.0;
/// Plain flows together may take this multiple of their fair rates...
const TOLERANCE: f64 = 1.25;
/// ...and run ahead of that by this much time before the policer drops.
const BURST: Duration = Duration::from_millis(15);
/// What a whole burst adds to the base probability, so that flows hear of it before the policer acts.
const BURST_GAIN: f64 = 0.03;
/// Plain traffic that persists while losing this much is a flood, however many flows it poses as...
const FLOOD_LOSS: f64 = 0.22;
/// ...and may then have this multiple of the recorded flows' share.
const FLOOD_SHARE: f64 = 1.5;
const LOSS_MEMORY: Duration = Duration::from_millis(500);
/// Plain traffic is a trickle while it is all within this part of one fair rate. Dropping from it
/// would free almost nothing, and a lost query or SYN costs its sender a timeout.
const TRICKLE: f64 = 0.25;
/// The bounds of that rate, as parts of the capacity. The lower one keeps room for queries on a
/// crowded link, from the policer too. The upper one signals a slow start before it fills the link.
const TRICKLE_BOUNDS: (f64, f64) = (0.01, 0.1);
const TRICKLE_MEMORY: Duration = Duration::from_millis(100);

/// The traffic without records in one interval.
#[derive(Clone, Copy, Debug)]
pub(super) struct PlainTraffic {
    pub offered: Bytes,
    pub forwarded: Bytes,
    pub flows: f64,
}

#[derive(Clone, Debug)]
pub(super) struct Sharing {
    delay: FeedbackDelay,
    offered: Rate,
    /// The same over [`TRICKLE_MEMORY`].
    usually_offered: Rate,
    recorded: Rate,
    loss: f64,
    /// The most that plain traffic may take.
    limit: Rate,
    /// How far it has run ahead of that.
    debt: Bytes,
    /// The integral of the queue, as a part of the base probability.
    lasting_queue: f64,
    odds: Odds,
}

impl Sharing {
    pub(super) fn new() -> Self {
        Self {
            delay: FeedbackDelay::new(),
            offered: Rate::ZERO,
            usually_offered: Rate::ZERO,
            recorded: Rate::ZERO,
            loss: 0.0,
            limit: Rate::MAX,
            debt: Bytes::ZERO,
            lasting_queue: 0.0,
            odds: Odds::default(),
        }
    }

    pub(super) fn odds(&self) -> Odds {
        self.odds
    }

    /// Where dropping is off, nothing holds plain traffic to its limit. The law must not see the
    /// excess, or it would make room for it until the recorded flows had none.
    pub(super) fn hide_excess(&self, seen: &mut Observation) {
        if self.debt > self.burst() {
            seen.load = seen.load.min(seen.recorded_load + self.limit);
            (seen.backlog, seen.standing_backlog) = (Bytes::ZERO, Bytes::ZERO);
        }
    }

    pub(super) fn update(
        &mut self,
        seen: &Observation,
        plain: PlainTraffic,
        fair_rate: Rate,
        capacity: Rate,
    ) {
        self.delay.observe(seen);
        self.police(seen, plain, fair_rate, capacity);
        let rtt = self.delay.reported_rtt().unwrap_or_default().max(LEAST_PLAIN_RTT);
        let debt = self.debt / self.burst();
        let queue = (seen.phantom_backlog - Bytes::FULL_FRAME).time_at(capacity).as_secs_f64();
        let change = LASTING_QUEUE_GAIN
            * (queue - TOLERATED_QUEUE.as_secs_f64())
            * seen.elapsed.as_secs_f64();
        self.lasting_queue = (self.lasting_queue + change).clamp(0.0, MOST_LASTING);
        let base = RENO_CONSTANT * (Bytes::FULL_FRAME / fair_rate.over(rtt))
            + QUEUE_GAIN * queue
            + self.lasting_queue
            + BURST_GAIN * debt.min(1.0);
        let exposure = self.exposure(fair_rate, capacity);
        let classic = Probability::new((base * base).min(OVERLOAD) * exposure);
        // From one burst of debt to two, the policer goes from passing all to passing the limit.
        let passed = (self.limit / self.offered / (1.0 - classic.get())).min(1.0);
        self.odds = Odds {
            mark_classic: classic,
            mark_scalable: Probability::new((COUPLING * base).min(1.0) * exposure),
            drop_unmarkable: classic,
            police: Probability::new((debt - 1.0) * (1.0 - passed).max(0.05)),
        };
    }

    /// The part of the coupled signal that applies: none to a trickle, and all to twice that.
    fn exposure(&self, fair_rate: Rate, capacity: Rate) -> f64 {
        let trickle = (fair_rate / capacity * TRICKLE).clamp(TRICKLE_BOUNDS.0, TRICKLE_BOUNDS.1);
        (self.usually_offered / capacity / trickle - 1.0).clamp(0.0, 1.0)
    }

    fn police(&mut self, seen: &Observation, plain: PlainTraffic, fair_rate: Rate, capacity: Rate) {
        let share = |memory: Duration| seen.elapsed.div_duration_f64(memory).min(1.0);
        let (recent, usual, lasting) = (share(BURST), share(TRICKLE_MEMORY), share(LOSS_MEMORY));
        let offered = plain.offered.per(seen.elapsed);
        self.offered = self.offered * (1.0 - recent) + offered * recent;
        self.usually_offered = self.usually_offered * (1.0 - usual) + offered * usual;
        self.recorded = self.recorded * (1.0 - recent) + seen.recorded_load * recent;
        self.loss += lasting * ((plain.offered - plain.forwarded) / plain.offered - self.loss);
        let mut flows = TOLERANCE * plain.flows.max(1.0);
        if self.loss > FLOOD_LOSS {
            flows = flows.min(FLOOD_SHARE * (self.recorded / fair_rate).max(1.0));
        }
        self.limit = (fair_rate * flows).max(capacity * TRICKLE_BOUNDS.0).min(capacity * TOLERANCE);
        self.debt =
            (self.debt + plain.forwarded - self.limit.over(seen.elapsed)).min(self.burst() * 3.0);
    }

    fn burst(&self) -> Bytes {
        self.limit.over(BURST).max(Bytes::FULL_FRAME * 10.0)
    }
}
