//! Shares, weights and priority among the machines behind NAT, and the inner interface.

use std::time::Duration;

use router_sim::scenario::Scenario;
use tests::bounds::{expect, known_failure};
use tests::scenarios::{PAYLOAD_PART, built_in, edited, shares_of_uploads, weighted_call};

use crate::home::ours;

#[test]
#[ignore = "it needs fq, which `cargo xtask vm` has"]
fn in_a_guest_a_machine_behind_nat_gains_nothing_by_its_flows() {
    for scenario in [built_in("machines/shares"), shares_of_uploads()] {
        let each = ours(&scenario).flow_mbps;
        expect("sixteen flows over one", 16.0 * each[1] / each[2], 0.9..1.1);
    }
}

#[test]
#[ignore = "it needs fq, which `cargo xtask vm` has"]
fn in_a_guest_a_weight_counts_among_machines() {
    let each = ours(&built_in("machines/backup")).flow_mbps;
    expect("the backup over the upload", 4.0 * each[1] / each[2], 0.08..0.12);
    expect("the call's loss", ours(&weighted_call()).call_loss, ..=0.0);
}

#[test]
#[ignore = "it needs fq, which `cargo xtask vm` has"]
fn in_a_guest_a_call_goes_first_and_marked_bulk_cannot_take_the_line() {
    let figures = ours(&built_in("machines/priority"));
    expect("the call's loss", figures.call_loss, ..=0.0);
    expect("its 99th percentile", figures.call_p99_ms, ..5.0);
    expect("the marked bulk's part of the line", figures.flow_mbps[2] / 6.0, ..0.5);
    // Forty uploads on half of the line get a few segments a second each, and time out.
    known_failure("the uploads' goodput", 40.0 * figures.flow_mbps[1], 2.3.., 1.6..);
}

#[test]
#[ignore = "it needs fq, which `cargo xtask vm` has"]
fn in_a_guest_the_inner_interface_leaves_no_queue_upstream() {
    let scenario = built_in("machines/inside");
    expect("the call's 99th percentile", ours(&scenario).call_p99_ms, ..5.0);
    // What leaves this interface has crossed the line, and its acknowledgements cannot be timed here.
    let start = ours(&Scenario { omit: Duration::ZERO, ..scenario }).call_p99_ms;
    known_failure("the same from the first packet", start, ..5.0, ..260.0);
    let range = ("inside = true", "inside = true\ntold = \"5mbit..60mbit\"");
    let figures = ours(&edited("machines/inside", &[range, ("2.5s", "5.5s")]));
    expect("the call's median with a range", figures.call_p50_ms, ..5.0);
    expect("the goodput", figures.download_mbps, 0.9 * 20.0 * PAYLOAD_PART..);
}
