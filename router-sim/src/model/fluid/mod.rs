//! The papers' fluid model. Rates and prices are continuous, and travel with fixed delays.
//!
//! As in the papers, a queue neither delays feedback nor smooths what the next link sees. Only loss
//! takes traffic away from the links behind.

mod group;
mod member;
mod wire;

use std::time::Duration;

use router_scenario::scenario::Scenario;
use router_scenario::trace::{BINS, Trace};

use self::group::Group;
use self::wire::Wire;
use super::groups::Groups;

const LONGEST_STEP: Duration = Duration::from_millis(1);

/// Delays are rounded to this.
pub(super) fn step(scenario: &Scenario) -> Duration {
    scenario
        .links
        .iter()
        .map(|link| link.interval)
        .fold(LONGEST_STEP.min(scenario.duration), Duration::min)
}

/// The simulation's time, in steps.
#[derive(Clone, Copy)]
struct Clock {
    step: Duration,
    now: usize,
    /// Whether the run is past its `omit`.
    is_counted: bool,
}

impl Clock {
    fn steps(self, time: Duration) -> usize {
        time.div_duration_f64(self.step).round() as usize
    }

    fn time(self, steps: usize) -> Duration {
        Duration::from_nanos(self.step.as_nanos() as u64 * steps as u64)
    }
}

pub(super) fn run(scenario: &Scenario) -> Trace {
    let mut clock = Clock { step: step(scenario), now: 0, is_counted: false };
    let mut trace = Trace::new(scenario);
    let mut random = fastrand::Rng::with_seed(scenario.seed);
    let mut reach = vec![0; scenario.links.len()];
    for flow in &scenario.flows {
        for (&link, delays) in flow.path.iter().zip(&flow.delays) {
            reach[link] = reach[link].max(clock.steps(delays.forward.max(delays.feedback)));
        }
    }
    let mut wires: Vec<Wire<'_>> = scenario
        .links
        .iter()
        .zip(reach)
        .map(|(link, reach)| Wire::new(link, reach, random.fork()))
        .collect();
    let mut places = vec![None; scenario.flows.len()];
    for (number, wire) in wires.iter_mut().enumerate() {
        if let Some((tree, own)) = scenario.tree(number) {
            wire.router.groups = Some(Groups::new(tree));
            places.iter_mut().zip(own).for_each(|(place, own)| *place = own.or(*place));
        }
    }
    let mut groups: Vec<Group> = scenario
        .flows
        .iter()
        .zip(places)
        .map(|(flow, place)| Group::new(scenario, flow, place, clock))
        .collect();

    let (steps, omitted) = (clock.steps(scenario.duration), clock.steps(scenario.omit));
    let mut unrecorded_since = 0;
    for now in 0..steps {
        clock = Clock { now, is_counted: now >= omitted, ..clock };
        groups.iter_mut().for_each(|group| group.request(clock, &mut wires));
        wires.iter_mut().for_each(|wire| wire.publish(clock));
        groups.iter_mut().for_each(|group| group.send(clock, &mut wires));
        wires.iter_mut().zip(&mut trace.links).for_each(|(wire, trace)| wire.carry(clock, trace));
        // Writing every group's series at every step would cost more than the model.
        if (now + 1) * BINS / steps != now * BINS / steps || now + 1 == omitted {
            let span = clock.time(unrecorded_since)..clock.time(now + 1);
            groups
                .iter_mut()
                .zip(&mut trace.flows)
                .for_each(|(group, trace)| group.record(&span, trace));
            unrecorded_since = now + 1;
        }
    }
    groups.iter().zip(&mut trace.flows).for_each(|(group, trace)| group.finish(clock, trace));
    trace
}
