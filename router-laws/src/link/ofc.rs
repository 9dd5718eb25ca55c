//! `ofc`: optimization flow control, algorithm A1 in Athuraliya, Lapsley and Low, "An Enhanced
//! Random Early Marking Algorithm for Internet Flow Control". The price follows the excess load
//! alone.

use super::feedback_delay::FeedbackDelay;
use super::marking_price::{MarkingPrice, Saturation};
use super::observation::Window;
use super::{Law, Observation, Signal, Target, scaled};
use crate::Rate;
use crate::params::{ParamError, Reader};

pub(super) fn build(params: &mut Reader<'_>, capacity: Rate) -> Result<Box<dyn Law>, ParamError> {
    Ok(Box::new(Ofc {
        target: Target::read(params, capacity, Target::DEFAULT_UTILIZATION)?,
        gamma: params.optional("gamma")?,
        price: MarkingPrice::new(params)?,
        delay: FeedbackDelay::new(),
        window: Window::default(),
        saturation: Saturation::default(),
    }))
}

struct Ofc {
    target: Target,
    /// The paper's constant step, per full frame. Without it the step is scaled.
    gamma: Option<f64>,
    price: MarkingPrice,
    delay: FeedbackDelay,
    window: Window,
    saturation: Saturation,
}

impl Law for Ofc {
    fn update(&mut self, seen: &Observation) {
        let target = self.target.rate();
        if let Some(gamma) = self.gamma {
            return self.price.set(self.price.get() + gamma * seen.excess_frames(target));
        }
        self.delay.observe(seen);
        self.window.add(seen);
        let least_excess = self.saturation.observe(seen, target, &self.delay, self.price);
        let delay = self.delay.total(target, target.price());
        if let Some(window) = self.window.take_after(delay / 10) {
            let step = self.price.scaled_gain(target, &self.delay) * window.delays(delay);
            self.price.set(
                self.price.get()
                    + step * scaled::softened_excess(window.load() / target).max(least_excess),
            );
        }
    }

    fn signal(&self) -> Signal {
        self.price.signal()
    }

    fn utilization(&self) -> f64 {
        self.target.utilization
    }

    fn resize(&mut self, capacity: Rate) {
        self.target.capacity = capacity;
    }

    fn resume(&mut self, earlier: &dyn Law) {
        self.price.set(earlier.signal().marking_price);
    }
}
