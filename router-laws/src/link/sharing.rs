//! What a link under an explicit law gives to flows that carry no trusted record.
//!
//! Each gets the law's fair rate, which the packet path turns into windows, marks or drops. In return
//! the flow table tells the law how fast its flows are.

use std::time::Duration;

use super::feedback_delay::FeedbackDelay;
use super::ration::Ration;
use super::{Measurement, Observation, Rationed, Share};
use crate::{Bytes, Price, Rate};

/// How far a flow may run ahead of its share: as far as one on a long path gets before it can answer
/// a loss, and an initial window besides. The first warning comes halfway.
const BURST: Duration = Duration::from_millis(140);
const BURST_FRAMES: f64 = 16.0;
/// The time between warnings to one flow. It outlasts a long path's round trip, since a second loss
/// would cut the window again, unless the link's own queue stands.
const PATIENCE: Duration = Duration::from_millis(400);
const LEAST_PATIENCE: Duration = Duration::from_millis(50);
/// A queue begins to count as standing when it has outlasted one flow's overshoot, and does so
/// wholly after twice that.
const OVERSHOOT: Duration = Duration::from_millis(600);
/// Flows at exactly their share would keep such a queue and hear nothing of it. So they are held to
/// less: by what drains it in this time, and to half at least.
const DRAIN_TIME: Duration = Duration::from_millis(100);
/// The queue that one growing window may make in a round trip. Most buffers hold that.
const GROWTH: Duration = Duration::from_millis(25);
/// No window is less than a segment, so only short segments keep a slow link's queue short. Every
/// host must accept 536 bytes (RFC 9293).
const LONGEST_SEGMENT: Duration = Duration::from_millis(10);
const LEAST_SEGMENT: Bytes = Bytes::new(536.0);
/// Flows with the smallest window may keep this many frames in the queue, within these times. With
/// fewer, one flow's rest could leave the link idle.
const TOLERATED_FRAMES: f64 = 16.0;
const TOLERATED_QUEUE: (Duration, Duration) =
    (Duration::from_micros(300), Duration::from_millis(5));
/// The parts of the target that SYNs keep on a full link, and that acknowledgements may take.
const OPENINGS_PART: f64 = 0.04;
const ACKNOWLEDGEMENTS_PART: f64 = 0.8;
/// Each may run ahead of that by this much of the link's time. First packets may also do so by enough
/// frames for all the handshakes of a busy page.
const RATION_BURST: Duration = Duration::from_millis(5);
const FIRST_PACKET_FRAMES: f64 = 32.0;
/// First packets may also fill what the others leave of this part. It is less than all, so that a
/// flow which wants the room finds some, and can grow.
const SPARE_PART: f64 = 0.9;

/// Whether the packet path may lower windows, and drop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Means {
    pub windows: bool,
    pub drops: bool,
}

#[derive(Clone, Debug)]
pub(super) struct Sharing {
    delay: FeedbackDelay,
    /// The highest rates of any flow, in this feedback delay and in the one before.
    fastest: [Rate; 2],
    fastest_age: Duration,
    queueing: Duration,
    hidden_backlog: Bytes,
    /// How long the link has had more than the tolerated queue, less how long it has not.
    queued_for: Duration,
    rations: Rationed<Ration>,
}

impl Sharing {
    pub(super) fn new() -> Self {
        Self {
            delay: FeedbackDelay::new(),
            fastest: [Rate::ZERO; 2],
            fastest_age: Duration::ZERO,
            queueing: Duration::ZERO,
            hidden_backlog: Bytes::ZERO,
            queued_for: Duration::ZERO,
            rations: Rationed::default(),
        }
    }

    /// Adds to `seen` what the flow table shows.
    ///
    /// Behind a provider's queue the load never exceeds the capacity, so it hides any overload. But a
    /// link that runs at its capacity has a queue, and the flows' round trips show how long it is. On
    /// a link with room they are left alone, since the delay is then somewhere else.
    pub(super) fn observe(
        &mut self,
        seen: &mut Observation,
        measured: &Measurement,
        target: Rate,
        capacity: Rate,
    ) {
        self.delay.observe(seen);
        self.queueing = measured.queueing.unwrap_or(self.queueing);
        let fullness = ((self.delay.load() - target) / (capacity - target) * 2.0).min(1.0);
        let timed = 1.0 - self.delay.unreported_share();
        self.hidden_backlog = capacity.over(self.queueing) * (fullness * timed);
        seen.backlog = seen.backlog.max(self.hidden_backlog);
        seen.standing_backlog = seen.standing_backlog.max(self.hidden_backlog);
        let is_queued = seen.backlog > capacity.over(TOLERATED_QUEUE.1) + Bytes::FULL_FRAME;
        self.queued_for = match is_queued {
            true => self.queued_for.saturating_add(seen.elapsed).min(3 * OVERSHOOT),
            false => self.queued_for.saturating_sub(seen.elapsed),
        };
        seen.least_price = self.least_price(seen, measured.fastest_flow, target);
    }

    pub(super) fn hidden_backlog(&self) -> Bytes {
        self.hidden_backlog
    }

    /// On a full link, a fair rate above that of the fastest flow holds nobody back. Feedback would
    /// take many round trips to find that out.
    fn least_price(&mut self, seen: &Observation, fastest: Rate, target: Rate) -> Price {
        self.fastest_age += seen.elapsed;
        if self.fastest_age >= self.delay.total(target, target.price()) {
            (self.fastest, self.fastest_age) = ([Rate::ZERO, self.fastest[0]], Duration::ZERO);
        }
        self.fastest[0] = self.fastest[0].max(fastest);
        let fastest = self.fastest[0].max(self.fastest[1]);
        if fastest == Rate::ZERO || self.delay.load() < target {
            return Price::ZERO;
        }
        // Trusted records are not in the table, and may all be one flow's.
        fastest.max(self.delay.recorded_load()).price().min(Price::WIRE_MAX)
    }

    pub(super) fn ration(&mut self, measured: &Measurement, fair_rate: Rate, target: Rate) {
        let (load, offered, elapsed) = (self.delay.load(), measured.rationed, measured.elapsed);
        let Rationed { openings, newcomers, acknowledgements } = &mut self.rations;
        let room = |own: &Ration| {
            (target * SPARE_PART - (load - own.passed())).max(target * OPENINGS_PART)
        };
        let burst = target.over(RATION_BURST);
        let first_burst = burst.max(Bytes::FULL_FRAME * FIRST_PACKET_FRAMES);
        openings.update(offered.openings, room(openings), first_burst, elapsed);
        let limit = room(newcomers).max(fair_rate.min(target));
        newcomers.update(offered.newcomers, limit, first_burst, elapsed);
        acknowledgements.update(
            offered.acknowledgements,
            target * ACKNOWLEDGEMENTS_PART,
            burst,
            elapsed,
        );
    }

    /// `backlog` is the link's own queue.
    pub(super) fn share(
        &self,
        fair_rate: Rate,
        target: Rate,
        backlog: Bytes,
        means: Means,
    ) -> Share {
        let rate = fair_rate.min(target);
        let queue = backlog.time_at(target);
        let standing = (self.queued_for.div_duration_f64(OVERSHOOT) - 1.0).clamp(0.0, 1.0);
        let tolerated = (Bytes::FULL_FRAME * TOLERATED_FRAMES).time_at(target);
        Share {
            rate,
            policed_rate: rate * (1.0 - standing * queue.div_duration_f64(DRAIN_TIME).min(0.5)),
            burst: rate.over(BURST) + Bytes::FULL_FRAME * BURST_FRAMES,
            patience: PATIENCE.mul_f64(1.0 - standing).max(LEAST_PATIENCE),
            growth: target.over(GROWTH).max(Bytes::FULL_FRAME * 2.0),
            most_segment: Some(target.over(LONGEST_SEGMENT).max(LEAST_SEGMENT))
                .filter(|most| *most < Bytes::FULL_FRAME),
            queue,
            tolerated_queue: tolerated.clamp(TOLERATED_QUEUE.0, TOLERATED_QUEUE.1),
            refusals: self.rations.map(|ration| ration.refusal()),
            lowers_windows: means.windows,
            drops: means.drops,
        }
    }
}
