//! A line whose capacity the daemon must find, behind a provider's buffer of 300 ms.

use std::time::Duration;

use router_scenario::scenario::{Scenario, Transport};
use router_scenario::summary::Summary;
use testbed::run::run_with_accounts;

use crate::{built_in, holds, live, plain};

fn scenario(name: &str) -> Scenario {
    built_in(&format!("capacity/{name}"))
}

/// What the first group got, in Mbit/s.
fn megabits(scenario: &Scenario, summary: &Summary) -> f64 {
    summary.flows[0].rate_bps * f64::from(scenario.flows[0].count) / 1e6
}

#[test]
fn the_queue_is_short_again_soon_after_the_rate_falls() {
    holds(
        || live(&scenario("fall")).links.remove(0),
        |link| link.queue_delay_p50_ms < 6.0 && link.utilization > 0.95,
    );
}

#[test]
fn the_line_is_full_again_soon_after_a_rise_or_an_outage() {
    for scenario in ["rise", "outage"].map(scenario) {
        holds(|| megabits(&scenario, &live(&scenario)), |megabits| *megabits > 85.0);
    }
}

#[test]
fn a_random_walk_keeps_most_of_a_fifos_goodput_at_a_tenth_of_its_delay() {
    let scenario = Scenario { duration: Duration::from_secs(13), ..scenario("walk") };
    let fifo = plain(&scenario, Transport::Cubic);
    holds(
        || {
            let ours = live(&scenario);
            let delay = ours.links[0].queue_delay_p95_ms / fifo.links[0].queue_delay_p95_ms;
            (ours.goodput_bps / fifo.goodput_bps, delay)
        },
        |(goodput, delay)| *goodput >= 0.85 && *delay <= 0.1,
    );
}

#[test]
fn a_fixed_capacity_that_is_too_high_is_drained_and_reported() {
    holds(
        || {
            let (mut run, mut accounts) = run_with_accounts("test", scenario("too-high")).unwrap();
            let account = accounts.remove(0).unwrap();
            let is_logged = account.log.contains("looks too high, and seems to be");
            (run.summary.links.remove(0), account.status, is_logged)
        },
        |(link, status, is_logged)| {
            link.queue_delay_p50_ms <= 5.0
                && link.utilization > 0.95
                && status.capacity_bps == 120_000_000
                && status
                    .apparent_capacity_bps
                    .is_some_and(|bps| bps.abs_diff(100_000_000) < 5_000_000)
                && *is_logged
        },
    );
}

#[test]
fn delay_that_is_not_the_lines_leaves_the_other_flows_their_rate() {
    for (name, due) in [("queue-elsewhere", 92.0), ("route", 87.5), ("jitter", 100.0)] {
        let scenario = scenario(name);
        holds(|| (name, megabits(&scenario, &live(&scenario)) / due), |(_, kept)| *kept >= 0.9);
    }
}

#[test]
fn a_queue_on_the_way_up_is_not_taken_for_a_slower_way_down() {
    holds(
        || {
            let (run, accounts) = run_with_accounts("test", scenario("both-ways")).unwrap();
            let used = [0, 1].map(|link| run.summary.links[link].utilization);
            (used, accounts[0].as_ref().unwrap().log.contains("looks too high"))
        },
        |(used, is_doubted)| used.iter().all(|used| *used > 0.88) && !is_doubted,
    );
}

#[test]
fn quic_alone_does_not_collapse_the_estimate() {
    let scenario = Scenario { duration: Duration::from_secs(6), ..scenario("quic") };
    holds(
        || {
            let (run, mut accounts) = run_with_accounts("test", scenario.clone()).unwrap();
            (run.summary.links[0].utilization, accounts.remove(0).unwrap().status)
        },
        |(utilization, status)| {
            *utilization > 0.9
                && status.estimated_capacity_bps >= 40_000_000
                && status.capacity_range_bps == Some([10_000_000, 120_000_000])
        },
    );
}
