//! `er`: the explicit-rate update, (8) and (9) in Imer and Başar, "Control of Congestion in
//! High-Speed Networks". The link's price is 1/ER.

use std::time::Duration;

use super::admission::AdmittingPrice;
use super::feedback_delay::FeedbackDelay;
use super::observation::Window;
use super::surcharge::Surcharge;
use super::{Combine, Law, Observation, Signal, Stamp, Target, scaled};
use crate::params::{ParamError, Reader};
use crate::{Bytes, Price, Rate};

/// α·M, where M is the weight of the flows that this link limits. One would be deadbeat, and (20)
/// allows up to two.
const LOOP_GAIN: f64 = 0.6;
/// One packet with an absurd round trip must not stall the law: the hold is at most this many
/// feedback delays.
const LONGEST_HOLD: u32 = 3;
/// The cap on ER turns noise in the load into lost capacity, so measure over this many packets.
const WINDOW_PACKETS: f64 = 64.0;

pub(super) fn build(params: &mut Reader<'_>, capacity: Rate) -> Result<Box<dyn Law>, ParamError> {
    let gains = match (params.optional::<f64>("alpha")?, params.optional::<f64>("beta")?) {
        (None, None) => Gains::Scaled,
        (None, Some(_)) => return Err(params.refuse("beta", "needs alpha as well")),
        (Some(alpha), beta) => {
            let beta = beta.unwrap_or(alpha / 10.0);
            if alpha >= 2.0 {
                params.warn(format!(
                    "alpha = {alpha} is unstable even for one flow: Imer and Başar's bound (20) \
                     is alpha < 2/M for M flows"
                ));
            }
            check_queue_gain(params, alpha, beta);
            Gains::Paper { alpha, beta }
        }
    };
    let (target, target_queue) = Target::read_with_queue(params, capacity)?;
    Ok(Box::new(Er {
        target,
        target_queue,
        gains,
        price: AdmittingPrice::new(params)?,
        surcharge: Surcharge::default(),
        delay: FeedbackDelay::new(),
        held: Duration::ZERO,
        longest_rtt: Duration::ZERO,
        window: Window::default(),
        backlog: Bytes::ZERO,
    }))
}

pub(super) fn check_queue_gain(params: &mut Reader<'_>, alpha: f64, beta: f64) {
    if beta >= alpha {
        params.warn(format!(
            "beta = {beta} may oscillate: Imer and Başar's bound (21) is beta < alpha"
        ));
    }
}

struct Er {
    target: Target,
    /// Q*, as a time at the capacity.
    target_queue: Duration,
    gains: Gains,
    price: AdmittingPrice,
    surcharge: Surcharge,
    delay: FeedbackDelay,
    /// Time since the last change of ER.
    held: Duration,
    /// The longest round trip reported in that time: b.
    longest_rtt: Duration,
    /// The load since every sender has heard that change: F.
    window: Window,
    /// q, which the paper takes at the start of the interval.
    backlog: Bytes,
}

#[derive(Clone, Copy)]
enum Gains {
    /// α and β in proportion to ER/C, which estimates 1/M.
    Scaled,
    /// Constant α and β, with one control interval as the paper's unit of time.
    Paper { alpha: f64, beta: f64 },
}

impl Law for Er {
    fn update(&mut self, seen: &Observation) {
        let target = self.target.rate();
        self.delay.observe(seen);
        self.price.observe(seen, target, &self.delay, self.surcharge.price());
        if let Some(reported) = seen.round_trips {
            self.longest_rtt = self.longest_rtt.max(reported.longest);
        }
        let price = match self.gains {
            Gains::Scaled => self.scaled_price(seen),
            Gains::Paper { alpha, beta } => self.paper_price(seen, alpha, beta),
        };
        self.held += seen.elapsed;
        self.backlog = seen.backlog;
        if let Some(price) = price {
            self.price.settle(price);
            self.held = Duration::ZERO;
            self.longest_rtt = Duration::ZERO;
        }
        if matches!(self.gains, Gains::Scaled) && self.target_queue.is_zero() {
            self.price.raise_to(seen.least_price);
            self.surcharge.update(&self.price, seen, target, &self.delay);
        }
    }

    fn signal(&self) -> Signal {
        self.surcharge.added_to(self.lasting_signal())
    }

    fn lasting_signal(&self) -> Signal {
        let stamp = Stamp {
            combine: Combine::Raise,
            price: self.price.total(),
            floor: self.floor(),
            steps: self.price.steps(self.target.rate()),
        };
        Signal { stamp: Some(stamp), ..Signal::default() }
    }

    fn utilization(&self) -> f64 {
        self.target.utilization
    }

    fn resize(&mut self, capacity: Rate) {
        self.price.scale(self.target.capacity / capacity);
        self.target.capacity = capacity;
    }

    fn resume(&mut self, earlier: &dyn Law) {
        self.price.resume(earlier);
    }
}

impl Er {
    /// (8) caps ER at the capacity. A target queue needs a little more, or a lone flow could never
    /// build it.
    fn floor(&self) -> Price {
        let builds_queue = matches!(self.gains, Gains::Scaled) && !self.target_queue.is_zero();
        (self.target.rate() * if builds_queue { 1.1 } else { 1.0 }).price()
    }

    fn scaled_price(&mut self, seen: &Observation) -> Option<Price> {
        let target = self.target.rate();
        let delay = self.delay.total(target, self.price.total());
        let hold = self.longest_rtt + self.delay.sampling(self.price.total());
        if self.window.elapsed.is_zero() && self.held < hold.clamp(delay / 2, delay * LONGEST_HOLD)
        {
            return None;
        }
        self.window.add(seen);
        let enough_packets = (self.delay.mean_packet() * WINDOW_PACKETS).time_at(target);
        let window = self.window.take_after(enough_packets.max(delay / 2))?;
        let wanted = self.target.capacity.over(self.target_queue);
        let period = self.held + seen.elapsed;
        let backlog = self.surcharge.left_to_law(window.backlog(wanted));
        let excess = scaled::excess(window.load(), target, backlog, wanted, period);
        // Below the floor a price has no effect, so a rise starts from there.
        let mut price = self.price.settled();
        if excess > 0.0 {
            price += self.floor() - self.price.total();
        }
        Some(scaled::moved(price, LOOP_GAIN * excess, target))
    }

    fn paper_price(&self, seen: &Observation, alpha: f64, beta: f64) -> Option<Price> {
        if self.held < self.longest_rtt {
            return None;
        }
        let target = self.target.rate();
        let per_interval = |queue: Bytes| queue.per(seen.elapsed).bps();
        let wanted = self.target.capacity.over(self.target_queue);
        let explicit_rate = self.price.settled().rate().min(target).bps()
            - alpha * (seen.load.bps() - target.bps())
            - beta * (per_interval(self.backlog) - per_interval(wanted));
        Some(Rate::from_bps(explicit_rate).min(target).price())
    }
}
