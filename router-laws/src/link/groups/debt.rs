//! The fallback that holds a group which has no clock. What it lets pass beyond its rate is repaid by a
//! lower level, and if its flows cannot be slowed that far, by drops.

use std::time::Duration;

use crate::Probability;
use crate::link::tuning::TUNING;

/// In seconds of the group's allowance. Below zero it is a credit.
#[derive(Clone, Copy, Debug)]
pub(super) struct Debt(pub f64);

impl Debt {
    pub(super) const MOST: Self = Self(2.0 * TUNING.overdrawn.as_secs_f64());

    /// What is left of the group's rates while it repays.
    pub(super) fn part_left(self, feedback_delay: Duration) -> f64 {
        let surcharge = self.0 / (TUNING.settling_delays * feedback_delay.as_secs_f64());
        (1.0 + surcharge.clamp(-TUNING.most_rebate, 1.0)).recip()
    }

    /// The chance of a drop for any packet. The debt follows an average of the `load`, which is a part of
    /// the allowance, and in which a surge can hide many seconds more.
    pub(super) fn refusal(self, load: f64, feedback_delay: Duration) -> Probability {
        let unseen = (load - 1.0).max(0.0) * feedback_delay.as_secs_f64();
        Probability::new((self.0 + unseen) / TUNING.overdrawn.as_secs_f64() - 1.0)
    }
}
