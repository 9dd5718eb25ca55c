//! Lines whose rates the daemon is not told, and whose delay varies.

use std::time::Duration;

use router_sim::scenario::Scenario;
use tempfile::TempDir;
use testbed::home::{Contender, Family, Figures, Trial};
use tests::bounds::{expect, known_failure};
use tests::scenarios::{PAYLOAD_PART, built_in, edited, on_line};

use crate::home::{measure, ours, sqm};

#[track_caller]
fn assert_found(figures: &Figures, goodput_mbps: f64, line_mbps: f64) {
    expect("the part of the line", goodput_mbps / PAYLOAD_PART / line_mbps, 0.9..);
    expect("the call's median", figures.call_p50_ms, ..5.0);
}

#[test]
#[ignore = "it needs fq, which `cargo xtask vm` has"]
fn in_a_guest_a_line_is_found_within_five_seconds() {
    let figures = ours(&built_in("unknown/downloads"));
    assert_found(&figures, figures.download_mbps, 20.0);
    // A probe makes a queue for as long as its news takes to come.
    known_failure("the call's 99th percentile", figures.call_p99_ms, ..5.0, ..25.0);
}

#[test]
#[ignore = "it needs fq, which `cargo xtask vm` has"]
fn in_a_guest_so_is_an_upload_and_a_farther_line() {
    let figures = ours(&built_in("unknown/uploads"));
    assert_found(&figures, figures.upload_mbps, 5.0);
    let figures = ours(&on_line("unknown/downloads", [50.0, 10.0], 60, 12.5));
    assert_found(&figures, figures.download_mbps, 50.0);
}

#[test]
#[ignore = "it needs fq, which `cargo xtask vm` has"]
fn in_a_guest_quic_or_a_tunnel_alone_is_enough() {
    let figures = ours(&built_in("unknown/quic"));
    assert_found(&figures, figures.download_mbps, 20.0);
    let trial = Trial::new(built_in("unknown/downloads"), Contender::RouterCtl);
    let figures = measure(Trial { family: Family::Tunnel, ..trial });
    assert_found(&figures, figures.download_mbps, 20.0 * (1514.0 - 50.0) / 1514.0);
}

#[test]
#[ignore = "it needs fq, which `cargo xtask vm` has"]
fn in_a_guest_the_next_start_begins_from_what_was_learned() {
    let (state, first) = (TempDir::new().unwrap(), built_in("unknown/downloads"));
    let with_state = |scenario| {
        let trial = Trial::new(scenario, Contender::RouterCtl);
        measure(Trial { state: Some(state.path().to_owned()), ..trial })
    };
    let from_the_first_packet =
        Scenario { omit: Duration::from_millis(500), ..on_line(&first.name, [20.0, 5.0], 30, 3.5) };
    let unlearned = ours(&from_the_first_packet);
    with_state(first);
    let learned = with_state(from_the_first_packet);
    expect(
        "the call's tail over a first start's",
        learned.call_p99_ms / unlearned.call_p99_ms,
        ..0.5,
    );
    expect("the goodput", learned.download_mbps, 0.85 * 20.0 * PAYLOAD_PART..);
}

#[test]
#[ignore = "it needs fq, which `cargo xtask vm` has"]
fn in_a_guest_a_longer_route_is_no_queue() {
    let figures = ours(&built_in("unknown/route"));
    assert_found(&figures, figures.download_mbps, 20.0);
}

fn keeps_up_with_sqm(name: &str) {
    let load = "transport = \"cubic\"";
    let range = ("upstream = true", "upstream = true\nreverse_told = \"1mbit..20mbit\"");
    for scenario in [
        built_in(name),
        edited(name, &[(load, "transport = \"cubic\"\ncount = 4")]),
        edited(name, &[(load, "transport = \"cubic\"\nreverse = true"), range]),
    ] {
        let [ours, sqm] = [ours, sqm]
            .map(|under| under(&scenario))
            .map(|own| own.download_mbps + own.upload_mbps);
        expect("the goodput over SQM's", ours / sqm, 0.95..);
    }
}

#[test]
#[ignore = "it needs fq and CAKE, which `cargo xtask vm` has"]
fn in_a_guest_a_radio_on_the_line_is_no_queue() {
    keeps_up_with_sqm("radio/line");
}

#[test]
#[ignore = "it needs fq and CAKE, which `cargo xtask vm` has"]
fn in_a_guest_a_radio_in_the_home_is_no_queue() {
    keeps_up_with_sqm("radio/home");
}
