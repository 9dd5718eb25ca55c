//! `fixed`: a constant price and a constant marking probability, for tests and benchmarks.

use super::{Combine, Law, Marking, Observation, Signal, Stamp, Steps, Target};
use crate::params::{ParamError, Reader};
use crate::{Price, Probability, Rate};

pub(super) fn build(params: &mut Reader<'_>, capacity: Rate) -> Result<Box<dyn Law>, ParamError> {
    let target = Target::read(params, capacity, Target::DEFAULT_UTILIZATION)?;
    let rate = params.optional::<Rate>("rate")?;
    if rate.is_some_and(|rate| rate.price() > Price::WIRE_MAX) {
        return Err(params.refuse("rate", "is less than a record can carry: give 8kbit or more"));
    }
    Ok(Box::new(Fixed { target, rate, mark: params.or("mark", Probability::ZERO)? }))
}

struct Fixed {
    target: Target,
    /// The rate to stamp, if it is not the target.
    rate: Option<Rate>,
    mark: Probability,
}

impl Law for Fixed {
    fn update(&mut self, _: &Observation) {}

    fn signal(&self) -> Signal {
        let stamp = Stamp {
            combine: Combine::Add,
            price: self.rate.unwrap_or(self.target.rate()).price(),
            floor: Price::ZERO,
            steps: Steps::default(),
        };
        Signal { stamp: Some(stamp), marking: Marking::mark_only(self.mark), ..Signal::default() }
    }

    fn utilization(&self) -> f64 {
        self.target.utilization
    }

    fn resize(&mut self, capacity: Rate) {
        self.target.capacity = capacity;
    }

    fn resume(&mut self, _: &dyn Law) {}
}
