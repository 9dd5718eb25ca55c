//! `virtual-queue`: the link law (9) in Paganini, Doyle and Low, "A Control Theoretical Look at
//! Internet Congestion Control", with μ = 1/c₀. The price is the delay, in seconds, of a queue that
//! drains at the target rate. It has no gain to choose: the sources scale theirs.

use super::marking_price::MarkingPrice;
use super::{Law, Observation, Signal, Target};
use crate::Rate;
use crate::params::{ParamError, Reader};

pub(super) fn build(params: &mut Reader<'_>, capacity: Rate) -> Result<Box<dyn Law>, ParamError> {
    let target = Target::read(params, capacity, Target::DEFAULT_UTILIZATION)?;
    Ok(Box::new(VirtualQueue { target, price: MarkingPrice::new(params)? }))
}

struct VirtualQueue {
    target: Target,
    price: MarkingPrice,
}

impl Law for VirtualQueue {
    fn update(&mut self, seen: &Observation) {
        let excess = seen.load / self.target.rate() - 1.0;
        self.price.set(self.price.get() + excess * seen.elapsed.as_secs_f64());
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
