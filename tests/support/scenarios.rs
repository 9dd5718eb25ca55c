//! Built-in scenarios, with changes.

use std::time::Duration;

use router_daemon::input::Document;
use router_laws::units::Rate;
use router_sim::builtin;
use router_sim::scenario::Scenario;

/// Of a full TCP segment's frame.
pub const PAYLOAD_PART: f64 = 1448.0 / 1514.0;

pub fn parse(text: &str) -> Scenario {
    Scenario::parse(&Document::from_bytes("test", text.as_bytes()).unwrap()).unwrap()
}

pub fn built_in(name: &str) -> Scenario {
    edited(name, &[])
}

/// With each first text replaced by the second.
pub fn edited(name: &str, edits: &[(&str, &str)]) -> Scenario {
    let text = edits.iter().fold(builtin::text(name).unwrap().to_owned(), |text, (from, to)| {
        assert!(text.contains(from), "{name} has no {from}");
        text.replace(from, to)
    });
    Scenario { name: name.to_owned(), ..parse(&text) }
}

/// With a run of `seconds`, of which the last `counted` count.
pub fn shortened(name: &str, seconds: f64, counted: f64) -> Scenario {
    let is_kept = |line: &&str| !line.starts_with("duration") && !line.starts_with("omit");
    let rest: Vec<&str> = builtin::text(name).unwrap().lines().filter(is_kept).collect();
    let times = format!("duration = '{seconds}s'\nomit = '{}s'\n", seconds - counted);
    Scenario { name: name.to_owned(), ..parse(&(times + &rest.join("\n"))) }
}

/// One of those under `home/`, on a line of other rates in Mbit/s, and for another time.
pub fn on_line(name: &str, [down, up]: [f64; 2], round_trip_ms: u64, seconds: f64) -> Scenario {
    let mut scenario = built_in(name);
    scenario.name += &format!(" on {down} and {up} at {round_trip_ms} ms");
    scenario.links[0].capacity = Rate::from_bps(down * 1e6);
    scenario.links[1].capacity = Rate::from_bps(up * 1e6);
    scenario.duration = Duration::from_secs_f64(seconds);
    for flow in &mut scenario.flows {
        (flow.base_rtt, flow.stop) = (Duration::from_millis(round_trip_ms), scenario.duration);
    }
    scenario
}

pub fn shares_of_uploads() -> Scenario {
    edited("machines/shares", &[("start = ", "reverse = true\nstart = ")])
}

/// A video call that needs more than an equal share among three machines, and has a weight of 10.
pub fn weighted_call() -> Scenario {
    let edits = [
        ("reverse_capacity = \"6mbit\"", "reverse_capacity = \"2mbit\"\nshare = \"host\""),
        ("\"1mbit\"\npriority = true", "\"1mbit\"\nrouter_weight = 10"),
        ("priority = true\n", ""),
        ("count = 40", "count = 4"),
    ];
    edited("machines/priority", &edits)
}
