//! Lines whose rates the daemon is not told, and whose delay varies.

use router_sim::report::Run;
use tests::scenarios::{built_in, edited, on_line};

use crate::{bound, group, runs};

/// Of the line in that direction.
fn filled(run: &Run, name: &str) -> f64 {
    run.summary.links[usize::from(name == "uploads")].utilization
}

fn median_wait_ms(run: &Run) -> f64 {
    group(run, "call").queue_delay_ms.unwrap().p50
}

#[test]
fn a_loaded_direction_is_found_within_five_seconds() {
    for (rates, round_trip_ms) in [([20.0, 5.0], 30), ([100.0, 20.0], 10), ([50.0, 10.0], 60)] {
        for name in ["downloads", "uploads"] {
            for run in runs(&on_line(&format!("unknown/{name}"), rates, round_trip_ms, 12.5)) {
                bound!(run, "the part of the line", filled(&run, name), 0.9..);
                bound!(run, "the call's median", median_wait_ms(&run), ..5.0);
            }
        }
    }
}

/// A probe makes a queue for as long as its news takes to come.
#[test]
fn the_search_keeps_its_queue_short() {
    for run in runs(&built_in("unknown/downloads")) {
        let tail = group(&run, "call").queue_delay_ms.unwrap().p99;
        bound!(run, "the call's 99th percentile", tail, ..5.0, tolerating = ..20.0);
    }
}

#[test]
fn quic_alone_is_enough() {
    // BBR leaves as much unused when the rate is given.
    for (transport, tolerated) in [("quic-cubic", 0.9), ("quic-bbr", 0.85)] {
        for run in runs(&edited("unknown/quic", &[("quic-cubic", transport)])) {
            bound!(
                run,
                "the part of the line",
                filled(&run, "downloads"),
                0.9..,
                tolerating = tolerated..
            );
            bound!(run, "the call's median", median_wait_ms(&run), ..5.0);
        }
    }
}

/// An echo's delay does not say which direction it is from.
#[test]
fn both_directions_are_found_at_once() {
    for (rates, round_trip_ms, tolerated) in [([20.0, 5.0], 30, 0.9), ([300.0, 30.0], 80, 0.5)] {
        for run in runs(&on_line("unknown/both-ways", rates, round_trip_ms, 12.5)) {
            for name in ["downloads", "uploads"] {
                let what = format!("the {name}' part of the line");
                bound!(run, what, filled(&run, name), 0.9.., tolerating = tolerated..);
            }
        }
    }
}

#[test]
fn a_longer_route_is_no_queue() {
    for step in ["10ms", "20ms", "50ms"] {
        let longer = format!("access_delay = \"{step}\"");
        for run in runs(&edited("unknown/route", &[("access_delay = \"20ms\"", &longer)])) {
            bound!(run, "the part of the line", filled(&run, "downloads"), 0.9..);
        }
    }
}

#[test]
fn jitter_is_no_queue() {
    let one = "transport = \"cubic\"";
    let loads = [one, "transport = \"cubic\"\ncount = 4"];
    let rates = ["upstream = true", "upstream = true\ntold = \"5mbit..40mbit\""];
    // SQM's goodputs in a guest, in Mbit/s.
    for (name, sqms) in [("radio/line", 17.0), ("radio/home", 17.0)] {
        for (load, told) in loads.iter().flat_map(|load| rates.map(|told| (load, told))) {
            for run in runs(&edited(name, &[(one, load), (rates[0], told)])) {
                let goodput = group(&run, "downloads").goodput_bps / 1e6;
                bound!(run, "the goodput over SQM's", goodput / sqms, 0.95..);
            }
        }
    }
}
