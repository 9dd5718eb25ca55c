//! What a link under an explicit law gives to flows that carry no trusted record.
//!
//! Each gets the law's fair rate, which the packet path turns into windows, marks or drops. In return
//! the flow table tells the law how fast its flows are.

use std::time::Duration;

use super::feedback_delay::FeedbackDelay;
use super::memory::{Fastest, RecentLoad};
use super::overlap::Overlap;
use super::rate_limit::RateLimit;
use super::tuning::TUNING;
use super::{Measurement, RateLimited, Share};
use crate::{Bytes, Price, Rate};

/// Every host must accept a segment of this size (RFC 9293).
const LEAST_SEGMENT: Bytes = Bytes::new(536.0);

/// Whether the packet path may lower windows, and drop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Means {
    pub windows: bool,
    pub drops: bool,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Sharing {
    fastest: Fastest,
    delay: Duration,
    /// Trusted records, and what is exempt.
    unclocked: RecentLoad,
    /// Its peak, since a flow's rate is measured over a longer time than a load.
    opposite_load: Fastest,
    overlap: Overlap,
    /// How long the link has had more than the tolerated queue, less how long it has not.
    queued_for: Duration,
    rate_limits: RateLimited<RateLimit>,
}

impl Sharing {
    /// `queue` is the one that the law sees.
    pub(super) fn observe(&mut self, measured: &Measurement, delay: Duration, queue: Duration) {
        let elapsed = measured.elapsed;
        self.delay = delay;
        self.unclocked.add(measured.recorded + measured.exempt, elapsed, delay / 2);
        self.opposite_load.add(measured.opposite.load, elapsed, TUNING.patience);
        self.overlap.observe(measured);
        self.fastest.add(measured.fastest_flow, elapsed, delay);
        self.queued_for = match queue > TUNING.tolerated_queue {
            true => self.queued_for.saturating_add(elapsed).min(3 * overshoot()),
            false => self.queued_for.saturating_sub(elapsed),
        };
    }

    pub(super) fn fastest_flow(&self) -> Rate {
        self.fastest.get()
    }

    /// On a full link, a fair rate above that of the fastest flow holds nobody back. Behind a
    /// provider's queue the load would never show that.
    pub(super) fn least_price(&self, recent: &FeedbackDelay, target: Rate) -> Price {
        if self.fastest_flow() == Rate::ZERO || recent.load() < target {
            return Price::ZERO;
        }
        // Trusted records are not in the table, and may all be one flow's.
        self.fastest_flow().max(recent.recorded_load()).price().min(Price::WIRE_MAX)
    }

    pub(super) fn rate_limit(
        &mut self,
        measured: &Measurement,
        load: Rate,
        share: Rate,
        target: Rate,
    ) {
        let (offered, elapsed) = (measured.rate_limited, measured.elapsed);
        let RateLimited { openings, newcomers, acknowledgements } = &mut self.rate_limits;
        let most = target * TUNING.rate_limited_part;
        let room =
            |own: &RateLimit| (most - (load - own.passed())).max(target * TUNING.reserved_part);
        let burst = target.over(TUNING.tolerated_queue);
        // A busy page opens many connections at once.
        let first_burst = burst.max(Bytes::FULL_FRAME * (2.0 * TUNING.burst_frames));
        openings.update(offered.openings, room(openings), first_burst, elapsed);
        newcomers.update(offered.newcomers, room(newcomers).max(share), first_burst, elapsed);
        acknowledgements.update(offered.acknowledgements, most, burst, elapsed);
    }

    /// `queue` is the link's own.
    pub(super) fn share(&self, rate: Rate, target: Rate, queue: Duration, means: Means) -> Share {
        // Flows at exactly their share would keep a standing queue, and hear nothing of it.
        let standing = (self.queued_for.div_duration_f64(overshoot()) - 1.0).clamp(0.0, 1.0);
        let drain = queue.div_duration_f64(TUNING.unreported_rtt).min(0.5);
        let burst_bytes = Bytes::FULL_FRAME * TUNING.burst_frames;
        Share {
            rate,
            clock_rate: self.clock_rate(target, queue).max(rate * 0.5),
            answer_rate: self.opposite_load.get() * TUNING.answer_part,
            load: target,
            full_line_rate: target,
            policed_rate: rate * (1.0 - standing * drain),
            burst: rate.over(TUNING.burst) + burst_bytes,
            patience: TUNING
                .patience
                .mul_f64(1.0 - standing)
                .max(self.delay / 2)
                .min(TUNING.patience),
            growth: target.over(TUNING.absorbed).max(Bytes::FULL_FRAME * 2.0),
            most_segment: most_segment(target),
            queue,
            tolerated_queue: (burst_bytes.time_at(target))
                .clamp(TUNING.least_tolerated_queue, TUNING.tolerated_queue),
            drop_chances: self.rate_limits.map(|rate_limit| rate_limit.drop_chance()),
            limit: None,
            baseline: 0,
            jitter: Duration::ZERO,
            lowers_windows: means.windows,
            drops: means.drops,
        }
    }

    /// A real `queue` means that more has crossed than the clock was charged for. It makes room for
    /// that as fast as the law's surcharge does.
    fn clock_rate(&self, target: Rate, queue: Duration) -> Rate {
        let drain = TUNING.queue_gain * queue.div_duration_f64(self.delay.max(TUNING.absorbed));
        let room = (self.overlap.room() + target * drain).min(target * 0.5);
        target - self.unclocked.get() - room
    }
}

/// No window is less than a segment, so only short segments keep a slow link's queue short.
pub(super) fn most_segment(target: Rate) -> Option<Bytes> {
    Some(target.over(2 * TUNING.tolerated_queue).max(LEAST_SEGMENT))
        .filter(|most| *most < Bytes::FULL_FRAME)
}

/// How long one flow can keep a queue before it has been warned and has answered. A queue begins to
/// count as standing after this, and does so wholly after twice this.
fn overshoot() -> Duration {
    TUNING.patience + TUNING.burst
}
