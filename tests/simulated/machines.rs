//! Shares, weights and priority among a home's machines.

use router_sim::report::Run;
use tests::scenarios::{built_in, edited, shares_of_uploads, weighted_call};

use crate::{bound, group, runs};

fn ratio(run: &Run, [one, other]: [&str; 2]) -> f64 {
    group(run, one).goodput_bps / group(run, other).goodput_bps
}

#[test]
fn a_machine_gains_nothing_by_its_flows() {
    for scenario in [built_in("machines/shares"), shares_of_uploads()] {
        for run in runs(&scenario) {
            bound!(run, "sixteen flows over one", ratio(&run, ["many", "one"]), 0.9..1.1);
        }
    }
}

#[test]
fn a_weight_counts_among_machines() {
    for run in runs(&built_in("machines/backup")) {
        bound!(run, "the backup over the upload", ratio(&run, ["backup", "upload"]), 0.08..0.12);
    }
    for run in runs(&weighted_call()) {
        bound!(run, "the call's loss", group(&run, "call").loss.unwrap(), ..=0.0);
    }
}

#[test]
fn a_call_goes_first_and_marked_bulk_cannot_take_the_line() {
    // Forty uploads on half of the line get a few segments a second each, and time out.
    for (uploads, tolerated) in [("count = 40", 0.8), ("count = 2", 0.9)] {
        for run in runs(&edited("machines/priority", &[("count = 40", uploads)])) {
            let call = group(&run, "call");
            bound!(run, "the call's loss", call.loss.unwrap(), ..=0.0);
            bound!(run, "its 99th percentile", call.queue_delay_ms.unwrap().p99, ..5.0);
            let first = call.rate_bps + group(&run, "impostor").rate_bps;
            // Half, and one share of three in the rest.
            bound!(run, "the part that goes first", first / 6e6, ..=2.0 / 3.0);
            bound!(
                run,
                "the part of the line",
                run.summary.links[1].utilization,
                0.9..,
                tolerating = tolerated..
            );
        }
    }
}
