//! Closed loops on real packets, and the real tools around the daemon.
//!
//! docs/performance.md has the exact figures.

mod agents;
mod alone;
mod capacity;
mod framing;
mod groups;
mod home;
mod hostile;
mod laws;
mod limits;
mod network;
mod other_stack;
mod plans;
mod safety;
mod tcp;
mod tools;
#[path = "../transfer.rs"]
mod transfer;
mod udp;

use std::env;
use std::fmt::Debug;
use std::io::{self, Write};
use std::time::{Duration, Instant};

use router_input::Document;
use router_scenario::builtin;
use router_scenario::scenario::{Scenario, Transport};
use router_scenario::summary::Summary;
use testbed::run::{run, without_control};
use testbed::stalls::Watch;

fn parse(text: &str) -> Scenario {
    Scenario::parse(&Document::from_bytes("test", text.as_bytes()).unwrap()).unwrap()
}

/// A built-in scenario, with a run of `seconds` of which the last `counted` count.
fn shortened(name: &str, seconds: f64, counted: f64) -> Scenario {
    let rest = builtin::text(name)
        .unwrap()
        .lines()
        .filter(|line| !line.starts_with("duration") && !line.starts_with("omit"));
    parse(&format!(
        "duration = '{seconds}s'\nomit = '{}s'\n{}",
        seconds - counted,
        rest.collect::<Vec<_>>().join("\n")
    ))
}

fn built_in(name: &str) -> Scenario {
    parse(builtin::text(name).unwrap())
}

fn live(scenario: &Scenario) -> Summary {
    let summary = run("test", scenario.clone()).unwrap().summary;
    println!("{}", serde_json::to_string(&summary).unwrap());
    summary
}

/// Not captured, so that a run shows its figures.
fn show(line: String) {
    let _ = io::stderr().write_all((line + "\n").as_bytes());
}

fn plain(scenario: &Scenario, tcp: Transport) -> Summary {
    live(&without_control(scenario, tcp))
}

/// Measures once. A miss is measured again only if the machine stalled during it, which is shown.
#[track_caller]
fn holds<T: Debug>(measure: impl Fn() -> T, is_right: impl Fn(&T) -> bool) {
    /// A shared machine's bad spell can last for minutes.
    const PATIENCE: Duration = Duration::from_secs(300);
    if env::var_os("ROUTER_TEST_COUNTS_INSTRUCTIONS").is_some() {
        let measured = measure();
        return assert!(is_right(&measured), "missed on the instruction clock: {measured:.3?}");
    }
    let start = Instant::now();
    for run in (1..).take_while(|_| start.elapsed() < PATIENCE) {
        let watch = Watch::start();
        let (measured, stalls) = (measure(), watch.finish());
        println!("{stalls}");
        if is_right(&measured) {
            return;
        }
        assert!(stalls.are_measurable(), "missed with no stall ({stalls}): {measured:.3?}");
        show(format!("run {run} missed while the machine stalled ({stalls}): {measured:.3?}"));
    }
    panic!("missed in every run for {PATIENCE:?}, and the machine stalled in each");
}

/// Fair shares on a full link with a nearly empty queue, and no loss.
fn is_full_fair_and_empty(summary: &Summary) -> bool {
    summary.distance < 0.03
        && summary.links.iter().all(|link| {
            link.utilization > 0.93 && link.queue_delay_p50_ms < 0.75 && link.drops == 0
        })
}
