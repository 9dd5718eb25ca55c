//! Weighted max-min fairness above the minimum rates, by progressive filling: (1) in Imer and Başar,
//! "Control of Congestion in High-Speed Networks".

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::{Demand, Resource, crossing};
use crate::Rate;

/// Whatever stops the rates from rising further.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Limit {
    Peak { demand: usize },
    Full { resource: usize },
}

/// What a resource has left, and the weight of the flows that are still rising on it.
#[derive(Clone, Copy)]
struct Room {
    bps: f64,
    weight: f64,
}

impl Room {
    /// The rate per unit of weight that fills it. The bits of such numbers sort as they do.
    fn level(self) -> u64 {
        Rate::from_bps(self.bps / self.weight).bps().to_bits()
    }
}

pub(super) fn solve(resources: &[Resource], demands: &[Demand<'_>]) -> Vec<Rate> {
    let crossing = crossing(resources, demands);
    let weight = |demand: &Demand<'_>| f64::from(demand.source.terms().weight.get());
    let mut rooms: Vec<Room> =
        resources.iter().map(|resource| Room { bps: resource.target.bps(), weight: 0.0 }).collect();
    let mut limits = BinaryHeap::new();
    for (index, demand) in demands.iter().enumerate() {
        let terms = demand.source.terms();
        for &resource in demand.path {
            rooms[resource].bps -= terms.min_rate.bps() * demand.count;
            rooms[resource].weight += weight(demand) * demand.count;
        }
        let own = Room { bps: (terms.peak_rate - terms.min_rate).bps(), weight: weight(demand) };
        limits.push(Reverse((own.level(), Limit::Peak { demand: index })));
    }
    limits.extend(
        rooms
            .iter()
            .enumerate()
            .map(|(resource, room)| Reverse((room.level(), Limit::Full { resource }))),
    );

    let mut rates = vec![None; demands.len()];
    while let Some(Reverse((level, limit))) = limits.pop() {
        let stopped = match &limit {
            Limit::Peak { demand } => std::slice::from_ref(demand),
            // Flows that stopped elsewhere have left this resource more room.
            Limit::Full { resource } if rooms[*resource].level() > level => {
                limits.push(Reverse((rooms[*resource].level(), limit)));
                continue;
            }
            Limit::Full { resource } => &crossing[*resource],
        };
        for &index in stopped {
            let demand = &demands[index];
            if rates[index].is_none() {
                let above_minimum = f64::from_bits(level) * weight(demand);
                rates[index] = Some(demand.source.terms().min_rate + Rate::from_bps(above_minimum));
                for &resource in demand.path {
                    rooms[resource].bps -= above_minimum * demand.count;
                    rooms[resource].weight -= weight(demand) * demand.count;
                }
            }
        }
    }
    rates.into_iter().map(Option::unwrap_or_default).collect()
}
