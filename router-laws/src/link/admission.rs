//! Step-change admission, (1.15) in Kelly and Raina, "Explicit Congestion Control: charging,
//! fairness and admission management". In prices, R ← R·y/(y + wR) is `price += w/y`, where y is
//! the load at equilibrium.
//!
//! The paper trusts every request. Here a link takes back room that goes unused, and stops making
//! more while that keeps happening, so that neither a flood of requests nor a stream of tiny flows
//! can empty it.

use std::time::Duration;

use super::feedback_delay::FeedbackDelay;
use super::observation::Window;
use super::{Law, Observation, Steps};
use crate::params::{ParamError, Reader};
use crate::{Price, Rate};

/// A step ages through this many stages before the law may change it.
const STAGES: usize = 4;
/// A trusting link makes unproven room for this many times its proven weight...
const SURGE_FACTOR: f64 = 3.0;
/// ...and for one flow of any weight...
const SURGE_WEIGHT: f64 = 255.0;
/// ...or, when there is no flow to harm, for a crowd.
const IDLE_SURGE_WEIGHT: f64 = 4096.0;
/// The load, as a part of the target, below which unproven room is taken back at once.
const UNUSED_BELOW: f64 = 0.6;
/// The start-up times within which a fall in price is blamed on an earlier step.
const PROOF_TIME: f64 = 6.0;
/// The doubt, in units of the price's logarithm, above which requests move no one else's price.
const DOUBT_LIMIT: f64 = 1.0;
const MOST_DOUBT: f64 = 2.0;
/// Doubt forgotten per start-up time. Against the laws' gain of 0.4, this lets unused room cost a
/// tenth of the load.
const FORGIVENESS: f64 = 0.04;

/// A link's price, in two parts: the one that the law controls, and recent steps.
///
/// The load that a law measures knows nothing yet of flows just admitted. Were the law to act on
/// their steps, it would take back the room before they arrive.
#[derive(Clone, Debug, Default)]
pub(super) struct AdmittingPrice {
    admits: bool,
    settled: Price,
    /// The youngest first.
    fresh: [Price; STAGES],
    stage_age: Duration,
    /// The part of `settled` that came from steps whose flows have yet to justify them.
    unproven: Price,
    trial: Window,
    /// How much room has gone unused lately.
    doubt: f64,
}

impl AdmittingPrice {
    pub(super) fn new(params: &mut Reader<'_>) -> Result<Self, ParamError> {
        Ok(Self { admits: params.or("admission", true)?, ..Self::default() })
    }

    pub(super) fn total(&self) -> Price {
        (self.settled + self.fresh()).min(Price::WIRE_MAX)
    }

    pub(super) fn settled(&self) -> Price {
        self.settled
    }

    /// Takes the law's new value for the settled part.
    pub(super) fn settle(&mut self, price: Price, target: Rate) {
        let unused = (self.settled - price).min(self.unproven);
        self.add_doubt(self.settled - unused, self.settled, target);
        self.unproven = self.unproven - unused;
        self.settled = price.min(Price::WIRE_MAX);
    }

    /// Starts from the price of another law.
    pub(super) fn resume(&mut self, earlier: &dyn Law) {
        self.settled = earlier.signal().stamp.map_or(Price::ZERO, |stamp| stamp.price);
    }

    /// Keeps the same weight of flows at a target that has become `factor` times smaller.
    pub(super) fn scale(&mut self, factor: f64) {
        self.settled = self.settled * factor;
        self.unproven = self.unproven * factor;
        self.fresh = self.fresh.map(|step| step * factor);
    }

    /// Takes over the steps that the packet path made in this interval, and judges earlier ones.
    pub(super) fn observe(&mut self, seen: &Observation, target: Rate, delay: &FeedbackDelay) {
        let Steps { per_weight, allowance } = self.steps(target);
        let asked = per_weight * seen.requested_weight;
        self.fresh[0] += asked.min(allowance);
        if self.doubt > DOUBT_LIMIT {
            // Requests that go on while they are refused keep the link wary.
            self.add_doubt(self.total(), self.total() + (asked - allowance), target);
        }
        self.try_unproven(seen, target, delay.total(target, self.total()));
        self.age(seen.elapsed, delay.start_up(self.total()));
    }

    pub(super) fn steps(&self, target: Rate) -> Steps {
        if !self.admits {
            return Steps::default();
        }
        let (per_weight, proven) = (target.price(), self.settled - self.unproven);
        let allowance = if self.doubt > DOUBT_LIMIT {
            // The price of one flow harms nobody, and no flow is safe on less.
            per_weight - self.total()
        } else {
            let surge = if proven == Price::ZERO { IDLE_SURGE_WEIGHT } else { SURGE_WEIGHT };
            proven * SURGE_FACTOR + per_weight * surge - self.fresh() - self.unproven
        };
        Steps { per_weight, allowance }
    }

    /// The least price that the link may stamp. Without steps, nothing else would keep the first
    /// flow on an idle link from being offered an unlimited rate.
    pub(super) fn floor(&self, target: Rate) -> Price {
        if self.admits { Price::ZERO } else { target.price() }
    }

    fn try_unproven(&mut self, seen: &Observation, target: Rate, delay: Duration) {
        if self.unproven < self.settled * 0.1 || self.unproven == Price::ZERO {
            self.trial = Window::default();
            return;
        }
        self.trial.add(seen);
        let Some(trial) = self.trial.take_after(delay / 2) else {
            return;
        };
        let used = trial.load() / target;
        if used < UNUSED_BELOW {
            self.settle((self.settled * used).max(self.settled - self.unproven), target);
        }
    }

    fn age(&mut self, elapsed: Duration, start_up: Duration) {
        let start_ups = elapsed.div_duration_f64(start_up);
        self.doubt = (self.doubt - FORGIVENESS * start_ups).max(0.0);
        self.unproven = self.unproven * (-start_ups / PROOF_TIME).exp();
        self.stage_age += elapsed;
        if self.stage_age >= start_up / (STAGES as u32 - 1) {
            self.stage_age = Duration::ZERO;
            self.fresh.rotate_right(1);
            let matured = std::mem::take(&mut self.fresh[0]);
            self.settled += matured;
            self.unproven += matured;
        }
    }

    /// Counts the room between two prices as unused, except for that of a single flow.
    fn add_doubt(&mut self, low: Price, high: Price, target: Rate) {
        let weight = |price: Price| price.weight_filling(target).max(1.0);
        self.doubt = (self.doubt + (weight(high) / weight(low)).ln()).min(MOST_DOUBT);
    }

    fn fresh(&self) -> Price {
        self.fresh.into_iter().sum()
    }
}
