//! The price of a marking law, which reaches sources as a marking probability of 1 − φ^(−price).
//!
//! Independent marks multiply the chances of passing unmarked, so the prices along a path add up.

use super::feedback_delay::FeedbackDelay;
use super::{Marking, Signal};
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
        Signal { stamp: None, marking: Marking::mark_or_drop(chance), marking_price: self.value }
    }
}
