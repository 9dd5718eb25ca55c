//! The rates that a network's laws should settle on.

mod max_min;
mod nested;
mod utility;

use std::time::Duration;

pub use self::nested::{Member, nested_optimum};
use crate::source::Source;
use crate::{Price, Rate};

/// A link, as far as its equilibrium goes.
#[derive(Clone, Copy, Debug)]
pub struct Resource {
    /// The load that it holds when it is a bottleneck.
    pub target: Rate,
    pub pricing: Pricing,
}

/// How a link's price reaches the sources.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Pricing {
    /// Added to the record's.
    Added,
    /// In place of the record's, if it is higher.
    Raised,
    /// By marks.
    Marked,
    /// Added to the record's, and the same at any load.
    Constant(Price),
}

/// A group of identical flows.
#[derive(Clone, Copy)]
pub struct Demand<'a> {
    /// Indices of resources, in the order crossed.
    pub path: &'a [usize],
    pub count: f64,
    pub source: &'a Source,
    /// As in [`crate::source::Path`].
    pub delay: Duration,
}

/// Each flow's rate at equilibrium.
///
/// Where every link raises prices and every source is `explicit`, that is weighted max-min fairness.
/// Where links add or mark, it is the optimum of the sources' utilities, which for `explicit` and
/// `log` is weighted proportional fairness.
pub fn optimum(resources: &[Resource], demands: &[Demand<'_>]) -> Vec<Rate> {
    let all_raise = resources.iter().all(|resource| resource.pricing == Pricing::Raised);
    if all_raise && demands.iter().all(|demand| demand.source.estimator().is_none()) {
        max_min::solve(resources, demands)
    } else {
        utility::solve(resources, demands)
    }
}

/// For each resource, the indices of the demands that cross it.
fn crossing(resources: &[Resource], demands: &[Demand<'_>]) -> Vec<Vec<usize>> {
    let mut crossing = vec![Vec::new(); resources.len()];
    for (index, demand) in demands.iter().enumerate().filter(|(_, demand)| demand.count > 0.0) {
        demand.path.iter().for_each(|&resource| crossing[resource].push(index));
    }
    crossing
}
