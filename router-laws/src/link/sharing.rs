//! What a link under an explicit law gives to flows that carry no trusted record.
//!
//! Each gets the law's fair rate, which the packet path turns into windows, marks or drops. In return
//! the flow table tells the law how fast its flows are.

use std::time::Duration;

use super::feedback_delay::FeedbackDelay;
use super::ration::Ration;
use super::{Measurement, Observation, Rationed, Share};
use crate::{Bytes, Price, Rate};

/// How far a flow may run ahead of its share while the link has room: a long path's whole window.
const LONGEST_BURST: Duration = Duration::from_millis(100);
/// The same in frames: an initial window and a little more.
const LEAST_BURST_FRAMES: f64 = 16.0;
/// With this much queue at the link, no more than those frames are left of the burst.
const INTOLERABLE_QUEUE: Duration = Duration::from_millis(30);
/// The queue that one growing window may make in a round trip. Most buffers hold that.
const GROWTH: Duration = Duration::from_millis(25);
/// Flows with the smallest window may keep this many frames in the queue, within these times. With
/// fewer, one flow's rest could leave the link idle.
const TOLERATED_FRAMES: f64 = 16.0;
const TOLERATED_QUEUE: (Duration, Duration) =
    (Duration::from_micros(300), Duration::from_millis(5));
/// The parts of the target that SYNs keep on a full link, and that acknowledgements may take.
const OPENINGS_PART: f64 = 0.04;
const ACKNOWLEDGEMENTS_PART: f64 = 0.75;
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
    rations: Rationed<Ration>,
}

impl Sharing {
    pub(super) fn new() -> Self {
        Self {
            delay: FeedbackDelay::new(),
            fastest: [Rate::ZERO; 2],
            fastest_age: Duration::ZERO,
            rations: Rationed::default(),
        }
    }

    /// Returns the least price that makes sense.
    ///
    /// On a full link, a fair rate above that of the fastest flow holds nobody back. Feedback would
    /// take many round trips to find that out, and behind a provider's queue, where the load never
    /// exceeds the capacity, many seconds.
    pub(super) fn observe(&mut self, seen: &Observation, fastest: Rate, target: Rate) -> Price {
        self.delay.observe(seen);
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
        openings.update(offered.openings, room(openings), elapsed);
        newcomers.update(offered.newcomers, room(newcomers).max(fair_rate.min(target)), elapsed);
        acknowledgements.update(offered.acknowledgements, target * ACKNOWLEDGEMENTS_PART, elapsed);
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
        let patience = 1.0 - backlog / target.over(INTOLERABLE_QUEUE);
        let tolerated = (Bytes::FULL_FRAME * TOLERATED_FRAMES).time_at(target);
        Share {
            rate,
            burst: rate.over(LONGEST_BURST) * patience + Bytes::FULL_FRAME * LEAST_BURST_FRAMES,
            growth: target.over(GROWTH).max(Bytes::FULL_FRAME * 2.0),
            tolerated_queue: tolerated.clamp(TOLERATED_QUEUE.0, TOLERATED_QUEUE.1),
            refusals: self.rations.map(|ration| ration.refusal()),
            lowers_windows: means.windows,
            drops: means.drops,
        }
    }
}
