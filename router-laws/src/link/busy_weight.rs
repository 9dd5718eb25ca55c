//! The loop that links and groups share.
//!
//! A flow sends its weight over the price that it last heard. So the load, times the price of a
//! round trip ago, *measures* the busy weight, and the right price is that weight over the target.
//! This is the R_j update, (1.4) in Kelly and Raina, with the price that the load answers in place of
//! the present one. It does not wait to see its own effect, so its gain can be ten times the paper's.

use super::tuning::TUNING;

/// It makes the loop as fast as the paper's.
pub(super) const QUIET_GAIN: f64 = TUNING.gain / (1.0 - TUNING.gain);

/// What `weight` becomes in so many feedback `delays`.
pub(super) fn follow(weight: f64, measured: f64, gain: f64, delays: f64) -> f64 {
    weight - (-gain * delays).exp_m1() * (measured - weight)
}
