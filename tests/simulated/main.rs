//! The real packet path and control loop among stock senders, in the simulator. No busy machine can
//! disturb these, so their bounds are the targets themselves.

mod alone;
mod capacity;
mod home;
mod hosts;
mod machines;
mod plans;
mod sweep;
mod unknown;

use router_daemon::input::Pacing;
use router_sim::model::simulate;
use router_sim::report::Run;
use router_sim::scenario::{Model, Scenario, Transport};
use router_sim::summary::{FlowSummary, LinkSummary, Summary};
use testbed::run::without_control;

/// A case must hold with each.
const SEEDS: [u64; 2] = [1, 2];

fn run(scenario: Scenario) -> Run {
    let scenario = Scenario { model: Model::Packet, ..scenario };
    let trace = simulate(&scenario).unwrap();
    Run::new(&format!("{}, seed {}", scenario.name, scenario.seed), scenario, trace)
}

fn runs(scenario: &Scenario) -> [Run; 2] {
    SEEDS.map(|seed| run(Scenario { seed, ..scenario.clone() }))
}

fn behind_a_fifo(scenario: &Scenario) -> Summary {
    run(without_control(scenario, Transport::Cubic)).summary
}

/// As on a kernel without `fq`.
fn policed(scenario: Scenario) -> Scenario {
    with_pacing(scenario, Pacing::Off, "policed")
}

fn paced(scenario: Scenario) -> Scenario {
    with_pacing(scenario, Pacing::On, "paced")
}

fn with_pacing(mut scenario: Scenario, pacing: Pacing, word: &str) -> Scenario {
    scenario.links.iter_mut().for_each(|link| link.pacing = link.law.as_ref().map(|_| pacing));
    scenario.name += &format!(", {word}");
    scenario
}

fn group<'a>(run: &'a Run, name: &str) -> &'a FlowSummary {
    run.summary.flows.iter().find(|flow| flow.name == name).unwrap()
}

/// Of its fair rate.
fn part(flow: &FlowSummary) -> f64 {
    flow.rate_bps / flow.fair_rate_bps
}

/// By the router or by the queue.
fn dropped_part(link: &LinkSummary) -> f64 {
    link.drops as f64 / link.packets as f64
}

/// Holds a figure of a run, and names both if it misses. With `tolerating`, a miss is a known failure.
macro_rules! bound {
    ($run:expr, $what:expr, $value:expr, $target:expr) => {
        tests::bounds::expect(format_args!("{}: {}", $run.label, $what), $value, $target)
    };
    ($run:expr, $what:expr, $value:expr, $target:expr, tolerating = $tolerated:expr) => {
        tests::bounds::known_failure(
            format_args!("{}: {}", $run.label, $what),
            $value,
            $target,
            $tolerated,
        )
    };
}
use bound;
