//! The price of a marking law, which reaches sources as a marking probability of 1 − φ^(−price).
//!
//! Independent marks multiply the chances of passing unmarked, so the prices along a path add up.

use std::time::Duration;

use super::feedback_delay::FeedbackDelay;
use super::{Marking, Observation, Signal};
use crate::params::{ParamError, Reader};
use crate::source::{REFERENCE_WORTH, read_log_base};
use crate::{Bytes, Probability, Rate};

/// At this price times ln φ, a link passes one packet in 3,000 unmarked.
const HIGHEST_EXPONENT: f64 = 8.0;
/// The change in the price's logarithm per feedback delay and unit of relative excess load.
const GAIN: f64 = 0.5;
/// The same for traffic that reports no round trip. TCP answers slowly, and its round trip may be
/// twice the assumed one.
const UNREPORTED_GAIN: f64 = 0.2;

/// A phantom queue of this length, for a whole feedback delay, shows senders held by their windows.
const SATURATED_QUEUE: Duration = Duration::from_millis(10);
/// The excess load to assume then, since the real one does not show.
const SATURATED_EXCESS: f64 = 0.8;

/// With half of all packets marked, the price cannot be far too low.
const SATURATED_EXPONENT: f64 = std::f64::consts::LN_2;

/// Notices a link that stays full. Senders keep a congestion window, so a price far too low shows
/// only as a few percent of excess load, and a scaled law would take many seconds to correct it.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Saturation {
    lasted: Duration,
}

impl Saturation {
    /// Returns the least excess load that the law should act on.
    pub(super) fn observe(
        &mut self,
        seen: &Observation,
        target: Rate,
        delay: &FeedbackDelay,
        price: MarkingPrice,
    ) -> f64 {
        let is_full = seen.phantom_backlog > target.over(SATURATED_QUEUE)
            && delay.load() > target
            && price.value * price.log_base < SATURATED_EXPONENT;
        self.lasted = if is_full { self.lasted + seen.elapsed } else { Duration::ZERO };
        if self.lasted > delay.total(target, target.price()) {
            SATURATED_EXCESS * (1.0 - delay.unreported_share())
        } else {
            f64::MIN
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct MarkingPrice {
    value: f64,
    /// ln φ.
    log_base: f64,
}

impl MarkingPrice {
    pub(super) fn new(params: &mut Reader<'_>) -> Result<Self, ParamError> {
        Ok(Self { value: 0.0, log_base: read_log_base(params)? })
    }

    pub(super) fn get(self) -> f64 {
        self.value
    }

    /// Clamps `value` into the range that marks can convey.
    pub(super) fn set(&mut self, value: f64) {
        self.value = if value > 0.0 { value.min(HIGHEST_EXPONENT / self.log_base) } else { 0.0 };
    }

    /// How much a scaled law moves the price per feedback delay and unit of relative excess load:
    /// in proportion to the price itself, plus a little so that it can leave zero.
    pub(super) fn scaled_gain(self, target: Rate, delay: &FeedbackDelay) -> f64 {
        let unreported = delay.unreported_share();
        // Well below the price that holds a single flow. TCP's is the square of its window's inverse.
        let pipe = target.over(delay.total(target, target.price())).max(Bytes::FULL_FRAME);
        let idle = match unreported > 0.5 {
            true => (0.25 * (Bytes::FULL_FRAME / pipe)).powi(2) / self.log_base,
            false => 0.1 * (REFERENCE_WORTH / target).min(0.1),
        };
        (GAIN + (UNREPORTED_GAIN - GAIN) * unreported) * (self.value + idle)
    }

    pub(super) fn signal(self) -> Signal {
        let chance = Probability::new(-(-self.value * self.log_base).exp_m1());
        Signal {
            marking: Marking::mark_or_drop(chance),
            marking_price: self.value,
            ..Signal::default()
        }
    }
}
