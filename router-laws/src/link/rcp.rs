//! `rcp`: the R_j update, (1.4) in Kelly and Raina, "Explicit Congestion Control: charging,
//! fairness and admission management". The link's price is 1/R_j.

use std::f64::consts::{FRAC_PI_2, FRAC_PI_4};

use super::admission::AdmittingPrice;
use super::feedback_delay::FeedbackDelay;
use super::observation::Window;
use super::surcharge::Surcharge;
use super::{Combine, Law, Observation, Signal, Stamp, Target, scaled};
use crate::params::{ParamError, Reader};
use crate::{Bytes, Price, Rate, spelled_enum};

/// About 1/e, the paper's choice in section 1.3.4: the fastest gain that does not overshoot.
const DEFAULT_A: f64 = 0.4;
/// The scaled form drains a queue by itself, so it needs less spare capacity than the other laws.
const DEFAULT_UTILIZATION: f64 = 0.97;
/// The paper's form multiplies the price, so it must never reach zero. This is the least price, as
/// a part of one flow's.
const LEAST_WEIGHT: f64 = 1e-3;

pub(super) fn build(params: &mut Reader<'_>, capacity: Rate) -> Result<Box<dyn Law>, ParamError> {
    let form = match (params.optional::<f64>("a")?, params.optional::<f64>("b")?) {
        (None, None) => Form::Scaled(Window::default()),
        (a, b) => Form::Paper {
            a: a.unwrap_or(DEFAULT_A),
            b: b.unwrap_or(0.0),
            queue: params.or("queue_term", QueueTerm::Model)?,
            recent_load: 0.0,
        },
    };
    let mut utilization = DEFAULT_UTILIZATION;
    if let Form::Paper { a, b, .. } = form {
        let (bound, name) =
            if b > 0.0 { (FRAC_PI_4, "π/4 (1.11)") } else { (FRAC_PI_2, "π/2 (1.13)") };
        if a >= bound {
            params.warn(format!("a = {a} may oscillate: Kelly and Raina's bound is a < {name}"));
        }
        utilization = if b > 0.0 { 1.0 } else { Target::DEFAULT_UTILIZATION };
    }
    Ok(Box::new(Rcp {
        target: Target::read(params, capacity, utilization)?,
        form,
        price: AdmittingPrice::new(params)?,
        surcharge: Surcharge::default(),
        delay: FeedbackDelay::new(),
    }))
}

struct Rcp {
    target: Target,
    form: Form,
    price: AdmittingPrice,
    surcharge: Surcharge,
    delay: FeedbackDelay,
}

enum Form {
    /// (1.4) with the whole feedback delay in place of T̄, and a term that drains a standing queue.
    Scaled(Window),
    /// (1.4) as printed.
    Paper { a: f64, b: f64, queue: QueueTerm, recent_load: f64 },
}

/// Where p_j, the mean queue in (1.4), comes from.
#[derive(Clone, Copy)]
enum QueueTerm {
    Model,
    Measured,
}
spelled_enum!(QueueTerm, "a queue term", { Model = "model", Measured = "measured" });

impl Law for Rcp {
    fn update(&mut self, seen: &Observation) {
        let equilibrium = self.equilibrium();
        self.delay.observe(seen);
        self.price.observe(seen, equilibrium, &self.delay, self.surcharge.price());
        if let Some(price) = self.next_price(seen) {
            self.price.settle(price.max(self.price.floor(equilibrium)));
        }
        if let Form::Scaled(_) = self.form {
            self.price.raise_to(seen.least_price);
            self.surcharge.update(&self.price, seen, equilibrium, &self.delay);
        }
    }

    fn signal(&self) -> Signal {
        self.surcharge.added_to(self.lasting_signal())
    }

    fn lasting_signal(&self) -> Signal {
        let stamp = Stamp {
            combine: Combine::Add,
            price: self.price.total(),
            floor: self.price.floor(self.equilibrium()),
            steps: self.price.steps(self.equilibrium()),
        };
        Signal { stamp: Some(stamp), ..Signal::default() }
    }

    fn utilization(&self) -> f64 {
        match self.form {
            Form::Scaled(_) => self.target.utilization,
            // (1.12), for Poisson traffic.
            Form::Paper { b, .. } => {
                self.target.utilization * ((1.0 + b / 8.0).sqrt() - (b / 8.0).sqrt()).powi(2)
            }
        }
    }

    fn resize(&mut self, capacity: Rate) {
        self.price.scale(self.target.capacity / capacity);
        self.target.capacity = capacity;
    }

    fn resume(&mut self, earlier: &dyn Law) {
        self.price.resume(earlier);
    }
}

impl Rcp {
    fn equilibrium(&self) -> Rate {
        self.target.capacity * self.utilization()
    }

    fn next_price(&mut self, seen: &Observation) -> Option<Price> {
        let (target, price) = (self.target.rate(), self.price.settled());
        match &mut self.form {
            Form::Scaled(window) => {
                let delay = self.delay.total(target, self.price.total());
                window.add(seen);
                let window = window.take_after(delay / 5)?;
                let backlog = self.surcharge.left_to_law(window.backlog(Bytes::ZERO));
                let excess = scaled::excess(window.load(), target, backlog, Bytes::ZERO, delay);
                Some(scaled::moved(price, DEFAULT_A * window.delays(delay) * excess, target))
            }
            Form::Paper { a, b, queue, recent_load } => {
                // Measuring and holding delay the loop by one interval, which T̄ must count for the
                // paper's bounds to hold.
                let round_trips =
                    seen.elapsed.div_duration_f64(self.delay.mean_rtt() + seen.elapsed);
                let load = seen.load / target;
                // (1.8) is steep, so it needs a load measured over many packets, but without much lag.
                let packets = target.over(seen.elapsed) / self.delay.mean_packet();
                let share = (round_trips * 20.0).min(packets / 500.0).min(1.0);
                *recent_load += share * (load - *recent_load);
                let queued_packets = match queue {
                    QueueTerm::Model => modelled_queue(*recent_load),
                    QueueTerm::Measured => seen.backlog / self.delay.mean_packet(),
                };
                let excess = load - 1.0 + *b * queued_packets;
                Some(price.max(target.price() * LEAST_WEIGHT) * (*a * round_trips * excess).exp())
            }
        }
    }
}

/// (1.8) with σ = 1, in packets. Its pole at full load is cut off.
fn modelled_queue(load: f64) -> f64 {
    let load = load.min(0.99);
    load / (2.0 * (1.0 - load))
}
