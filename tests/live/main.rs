//! Closed loops on real packets, and the real tools around the daemon.
//!
//! docs/performance.md has the exact figures.

mod alone;
mod framing;
mod hostile;
mod laws;
mod network;
mod other_stack;
mod safety;
mod tcp;
mod tools;
#[path = "../transfer.rs"]
mod transfer;
mod udp;

use std::time::Instant;

use router_input::Document;
use router_scenario::builtin;
use router_scenario::scenario::{Scenario, Transport};
use router_scenario::summary::Summary;
use testbed::awake::stolen_time;
use testbed::run::{run, without_control};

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

fn plain(scenario: &Scenario, tcp: Transport) -> Summary {
    live(&without_control(scenario, tcp))
}

/// A shared machine can stall for longer than any margin allows, so a miss is shown and tried again.
/// A fault of the product misses every time. A few misses during which the hypervisor took the cores
/// away do not count, since such a spell can outlast all the attempts.
#[track_caller]
fn holds<T: std::fmt::Debug>(measure: impl Fn() -> T, is_right: impl Fn(&T) -> bool) {
    const ATTEMPTS: u32 = 3;
    const MOST_EXCUSED: u32 = 5;
    const TOLERATED_THEFT: f64 = 0.002;
    let (mut missed, mut excused) = (0, 0);
    while missed < ATTEMPTS {
        let (start, stolen_before) = (Instant::now(), stolen_time());
        let measured = measure();
        if is_right(&measured) {
            return;
        }
        let theft = (stolen_time() - stolen_before).div_duration_f64(start.elapsed());
        if theft > TOLERATED_THEFT && excused < MOST_EXCUSED {
            excused += 1;
        } else {
            missed += 1;
        }
        // Not captured, so that a pass on a later attempt is not silent.
        let (attempt, percent) = (missed + excused, theft * 100.0);
        let report = format!(
            "attempt {attempt} missed, with {percent:.1}% of a core stolen: {measured:.3?}\n"
        );
        let _ = std::io::Write::write_all(&mut std::io::stderr(), report.as_bytes());
    }
    panic!("missed in all {} attempts", missed + excused);
}

/// Fair shares on a full link with a nearly empty queue, and no loss.
fn is_full_fair_and_empty(summary: &Summary) -> bool {
    summary.distance < 0.1
        && summary
            .links
            .iter()
            .all(|link| link.utilization > 0.88 && link.queue_delay_p50_ms < 2.0 && link.drops == 0)
}
