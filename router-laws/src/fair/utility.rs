//! The optimum of the sources' utilities, by coordinate descent on the dual problem: each link in
//! turn takes the price at which its load meets its target, or zero if none does.

use super::{Demand, Pricing, Resource, crossing};
use crate::source::{Path, REFERENCE_WORTH};
use crate::{Price, Rate};

/// The sweeps end when no link's load is further than this from its target, relatively.
const TOLERANCE: f64 = 1e-6;
/// Links that share nearly all their flows trade price slowly, long after the rates have settled.
const MOST_SWEEPS: usize = 2000;
const LOWEST_PRICE: f64 = 1e-20;

pub(super) fn solve(resources: &[Resource], demands: &[Demand<'_>]) -> Vec<Rate> {
    let crossing = crossing(resources, demands);
    let mut network = Network { resources, demands, prices: vec![0.0; resources.len()] };
    for _ in 0..MOST_SWEEPS {
        let mut settled = true;
        for (resource, flows) in crossing.iter().enumerate() {
            if !matches!(resources[resource].pricing, Pricing::Constant(_)) {
                settled &= !network.clear(resource, flows);
            }
        }
        if settled {
            break;
        }
    }
    demands.iter().map(|demand| network.rate(demand)).collect()
}

struct Network<'a> {
    resources: &'a [Resource],
    demands: &'a [Demand<'a>],
    /// In seconds per bit.
    prices: Vec<f64>,
}

impl Network<'_> {
    fn rate(&self, demand: &Demand<'_>) -> Rate {
        let mut path = Path { delay: demand.delay, ..Path::default() };
        for &resource in demand.path {
            let price = Price::from_seconds_per_bit(self.prices[resource]);
            match self.resources[resource].pricing {
                Pricing::Added => path.stamped += price,
                Pricing::Raised => path.stamped = path.stamped.max(price),
                Pricing::Marked => path.marked += price.weight_filling(REFERENCE_WORTH),
                Pricing::Constant(price) => path.stamped += price,
            }
        }
        demand.source.settled_rate(&path)
    }

    /// The logarithm of the load over the target, once `resource` has taken `price`.
    fn excess_at(&mut self, resource: usize, flows: &[usize], price: f64) -> f64 {
        self.prices[resource] = price;
        let load: Rate = flows
            .iter()
            .map(|&flow| self.rate(&self.demands[flow]) * self.demands[flow].count)
            .sum();
        (load / self.resources[resource].target).max(1e-9).ln()
    }

    /// Finds the price of one resource, and returns whether it had to move.
    fn clear(&mut self, resource: usize, flows: &[usize]) -> bool {
        let start = self.prices[resource];
        let excess = self.excess_at(resource, flows, start);
        let highest = Price::MAX.seconds_per_bit();
        if excess.abs() < TOLERANCE
            || (excess < 0.0 && start == 0.0)
            || (excess > 0.0 && start == highest)
        {
            return false;
        }
        if excess < 0.0 && self.excess_at(resource, flows, 0.0) <= 0.0 {
            return true;
        }
        // The secant method on the price's logarithm, kept inside a bracket.
        let (mut low, mut high) = (LOWEST_PRICE.ln(), highest.ln());
        let first = if start > 0.0 {
            start
        } else {
            self.resources[resource].target.price().seconds_per_bit()
        };
        let mut previous = (first.ln(), self.excess_at(resource, flows, first));
        let mut guess = previous.0 + previous.1;
        for _ in 0..100 {
            if previous.1.abs() < TOLERANCE / 10.0 {
                return true;
            }
            *(if previous.1 > 0.0 { &mut low } else { &mut high }) = previous.0;
            if !(low < guess && guess < high) {
                guess = (low + high) / 2.0;
            }
            let current = (guess, self.excess_at(resource, flows, guess.exp()));
            guess -= current.1 * (current.0 - previous.0) / (current.1 - previous.1);
            previous = current;
        }
        if previous.1 > 0.0 && high == highest.ln() {
            // The minimum rates alone overfill the link.
            self.prices[resource] = highest;
        }
        true
    }
}
