//! Step-change admission, (1.15) in Kelly and Raina, "Explicit Congestion Control: charging,
//! fairness and admission management". In prices, R ← R·y/(y + wR) is `price += w/y`, where y is
//! the load at equilibrium.
//!
//! The paper trusts every request. Here a link takes back room that goes unused, and makes smaller
//! steps while they waste its capacity, so that neither a flood of requests nor a stream of tiny
//! flows can empty it.

use std::time::Duration;

use super::feedback_delay::FeedbackDelay;
use super::observation::Window;
use super::{Law, Observation, Steps, scaled};
use crate::params::{ParamError, Reader};
use crate::{Bytes, Price, Rate};

/// A step ages through this many stages before the law may change it.
const STAGES: usize = 4;
/// A trusting link makes unproven room for this many times its proven weight...
const SURGE_FACTOR: f64 = 3.0;
/// ...and for one flow of any weight...
const SURGE_WEIGHT: f64 = 255.0;
/// ...or, when there is no flow to harm, for a crowd.
const IDLE_SURGE_WEIGHT: f64 = 4096.0;
/// The start-up times for which a step stays unproven, since its flow may be a short one.
const PROOF_TIME: f64 = 24.0;
/// Less unproven room than this part of the price is left to the law.
const LEAST_UNPROVEN: f64 = 0.02;
/// Fresh steps above this part of the price overload the link until the other flows hear of them.
/// What the law adds meanwhile is as unproven as they are.
const LEAST_DISTURBING: f64 = 0.1;
/// The load, as a part of the target, below which room counts as unused.
const UNUSED_BELOW: f64 = 0.9;
/// A count of the frames of n paced flows is off by about √n. This many times that is no accident.
const NOISE_MARGIN: f64 = 3.0;
/// A busy host can send nothing for this long, and still want its rate.
const HOST_STALL: Duration = Duration::from_millis(6);
/// The gain, per feedback delay, at which unused room is taken back. It can be ten times the laws',
/// because it acts on the load to come, and so does not wait to see its own effect.
const TAKE_BACK_GAIN: f64 = 4.0;
/// The part of the target that unused steps may waste.
const TOLERATED_WASTE: f64 = 0.04;
/// The doubt that a unit of waste adds per start-up time.
const DOUBT_GAIN: f64 = 0.4;
/// The part of the doubt that is forgotten per start-up time, while no step is on trial.
const FORGIVENESS: f64 = 0.03;
/// Enough to shrink the largest surge to a small part of one flow.
const MOST_DOUBT: f64 = 10.0;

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
    /// The part of `settled` that is owed to steps whose flows have yet to justify them.
    unproven: Price,
    trial: Window,
    /// The full frames by which the load has lately fallen short, less those that it was over.
    missing_frames: f64,
    /// The price on its way to the senders, through a chain of lags. The last is what they go by.
    echoed: [Price; STAGES],
    /// Steps shrink by a factor of e for each unit.
    doubt: f64,
}

impl AdmittingPrice {
    pub(super) fn new(params: &mut Reader<'_>) -> Result<Self, ParamError> {
        Ok(Self { admits: params.or("admission", true)?, ..Self::default() })
    }

    pub(super) fn admits(&self) -> bool {
        self.admits
    }

    pub(super) fn total(&self) -> Price {
        (self.settled + self.fresh()).min(Price::WIRE_MAX)
    }

    pub(super) fn settled(&self) -> Price {
        self.settled
    }

    /// Takes the law's new value for the settled part.
    pub(super) fn settle(&mut self, price: Price) {
        let price = price.min(Price::WIRE_MAX);
        self.unproven = self.unproven - (self.settled - price);
        if self.fresh() > self.total() * LEAST_DISTURBING {
            self.unproven += price - self.settled;
        }
        self.settled = price;
    }

    /// Makes the whole price at least `least`.
    pub(super) fn raise_to(&mut self, least: Price) {
        self.settled += least - self.total();
    }

    /// Starts from the price of another law.
    pub(super) fn resume(&mut self, earlier: &dyn Law) {
        self.settled = earlier.lasting_signal().stamp.map_or(Price::ZERO, |stamp| stamp.price);
        self.echoed.fill(self.settled);
    }

    /// Keeps the same weight of flows at a target that has become `factor` times smaller.
    pub(super) fn scale(&mut self, factor: f64) {
        self.settled = self.settled * factor;
        self.unproven = self.unproven * factor;
        self.fresh = self.fresh.map(|step| step * factor);
        self.trial = Window::default();
    }

    /// Takes over the steps that the packet path made in this interval, and judges earlier ones.
    /// Senders were told of `surcharge` as well.
    pub(super) fn observe(
        &mut self,
        seen: &Observation,
        target: Rate,
        delay: &FeedbackDelay,
        surcharge: Price,
    ) {
        let start_up = delay.start_up(self.total());
        let start_ups = seen.elapsed.div_duration_f64(start_up);
        self.echo(self.total() + surcharge, start_ups);
        let Steps { per_weight, allowance } = self.steps(target);
        let asked = per_weight * seen.requested_weight;
        let trusted = (asked * (-self.doubt).exp()).max(self.short_of_one_flow(target));
        self.fresh[0] += trusted.min(asked).min(allowance);
        self.weigh_waste(delay.load(), target, start_ups);
        self.take_back_unused(seen, target, delay.total(target, self.total()));
        self.unproven = self.unproven * (-start_ups / PROOF_TIME).exp();
        self.age(seen.elapsed, start_up);
    }

    pub(super) fn steps(&self, target: Rate) -> Steps {
        if !self.admits {
            return Steps::default();
        }
        let (per_weight, proven) = (target.price(), self.settled - self.unproven);
        let surge = if proven == Price::ZERO { IDLE_SURGE_WEIGHT } else { SURGE_WEIGHT };
        let room = (proven * SURGE_FACTOR + per_weight * surge) * (-self.doubt).exp();
        let allowance = (room - self.fresh() - self.unproven).max(self.short_of_one_flow(target));
        Steps { per_weight, allowance }
    }

    /// The least price that the link may stamp. Without steps, nothing else would keep the first
    /// flow on an idle link from being offered an unlimited rate.
    pub(super) fn floor(&self, target: Rate) -> Price {
        if self.admits { Price::ZERO } else { target.price() }
    }

    /// The price of one flow harms nobody, and no flow is safe on less.
    fn short_of_one_flow(&self, target: Rate) -> Price {
        target.price() - self.total()
    }

    fn echo(&mut self, stamped: Price, start_ups: f64) {
        let (share, mut ahead) = (-(-start_ups * STAGES as f64).exp_m1(), stamped);
        for price in &mut self.echoed {
            *price = *price * (1.0 - share) + ahead * share;
            ahead = *price;
        }
    }

    fn heard(&self) -> Price {
        self.echoed[STAGES - 1]
    }

    /// Waste is what the flows that are sending would send besides, were the price no higher than it
    /// must be. An idle link wastes nothing.
    fn weigh_waste(&mut self, load: Rate, target: Rate, start_ups: f64) {
        let wanted = (load * self.heard().weight_filling(target).max(1.0)).min(target);
        let is_to_blame = self.fresh() + self.unproven > self.total() * LEAST_UNPROVEN;
        let change = if is_to_blame {
            // Near the part of the target that is wasted while that is small, and steeper beyond.
            let waste = wanted / target * (wanted / load).max(1.0).ln();
            DOUBT_GAIN * (waste - TOLERATED_WASTE)
        } else {
            -FORGIVENESS * self.doubt
        };
        self.doubt = (self.doubt + change * start_ups).clamp(0.0, MOST_DOUBT);
    }

    fn take_back_unused(&mut self, seen: &Observation, target: Rate, delay: Duration) {
        if self.unproven <= self.settled * LEAST_UNPROVEN {
            (self.trial, self.missing_frames) = (Window::default(), 0.0);
            return;
        }
        self.trial.add(seen);
        let Some(trial) = self.trial.take_after(delay / 5) else {
            return;
        };
        // The load once every sender has heard the price, and every admitted flow has begun.
        let idle = scaled::idle_price(target);
        let needed = (self.heard() + idle) * (trial.load() / target) + self.fresh();
        let used = needed / (self.total() + idle);
        let frames = target.over(trial.elapsed) / Bytes::FULL_FRAME;
        let noise = (NOISE_MARGIN * self.total().weight_filling(target).sqrt())
            .max(target.over(HOST_STALL) / Bytes::FULL_FRAME);
        self.missing_frames =
            (self.missing_frames + (UNUSED_BELOW - used) * frames).clamp(0.0, noise);
        if self.missing_frames >= noise && used < 1.0 {
            let change = TAKE_BACK_GAIN * trial.delays(delay) * (used - 1.0);
            let unused = self.total() - scaled::moved(self.total(), change, target);
            self.settle(self.settled - unused.min(self.unproven));
        }
    }

    fn age(&mut self, elapsed: Duration, start_up: Duration) {
        self.stage_age += elapsed;
        if self.stage_age >= start_up / (STAGES as u32 - 1) {
            self.stage_age = Duration::ZERO;
            self.fresh.rotate_right(1);
            let matured = std::mem::take(&mut self.fresh[0]);
            self.settled += matured;
            self.unproven += matured;
        }
    }

    fn fresh(&self) -> Price {
        self.fresh.into_iter().sum()
    }
}
