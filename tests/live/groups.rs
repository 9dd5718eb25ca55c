//! Stock senders in groups on a policed link.

use router_scenario::scenario::{Scenario, Transport, random_tree};
use router_scenario::summary::Summary;

use crate::{built_in, holds, live, parse};

fn groups(name: &str) -> Scenario {
    built_in(&format!("groups/{name}"))
}

/// Whether every flow has this part of its fair rate.
fn all_get(summary: &Summary, least: f64, most: f64) -> bool {
    summary.flows.iter().all(|flow| (least..=most).contains(&(flow.rate_bps / flow.fair_rate_bps)))
}

/// By the router or by the queue. The slowest plan has about 1,300 packets in a run.
fn loses_next_to_nothing(summary: &Summary) -> bool {
    summary.links[0].drops <= 1
}

#[test]
fn tcp_gets_its_plan_at_any_rate_and_round_trip_with_no_loss() {
    for name in ["plans-cubic", "plans-bbr"] {
        holds(
            || live(&groups(name)),
            |summary| all_get(summary, 0.93, 1.03) && loses_next_to_nothing(summary),
        );
    }
}

#[test]
fn so_do_several_flows_in_other_plans_and_on_a_lan() {
    let text = router_scenario::builtin::text("groups/plans-cubic").unwrap();
    let edits = [
        ("\"2mbit", "\"5mbit"),
        ("\"20mbit", "\"35mbit"),
        ("\"200mbit", "\"90mbit"),
        ("\"5ms", "\"0ms"),
        ("\"40ms", "\"15ms"),
        ("transport", "count = 4\ntransport"),
    ];
    let scenario =
        parse(&edits.iter().fold(text.to_owned(), |text, (from, to)| text.replace(from, to)));
    holds(
        || live(&scenario),
        // On the LAN a receiver that does not delay its acknowledgements costs its flow a few packets.
        |summary| {
            all_get(summary, 0.9, 1.02) && summary.links[0].drops * 200 <= summary.links[0].packets
        },
    );
}

#[test]
fn quic_gets_most_of_its_plan() {
    holds(|| live(&groups("plans-quic")), |summary| all_get(summary, 0.85, 1.05));
}

#[test]
fn a_flood_gets_no_more_than_its_plan() {
    holds(|| live(&groups("flood")), |summary| all_get(summary, 0.95, 1.02));
}

#[test]
fn a_call_inside_a_full_plan_neither_waits_nor_loses() {
    holds(
        || live(&groups("call")),
        |summary| {
            let call = &summary.flows[0];
            call.loss.unwrap() <= 0.001
                && call.queue_delay_ms.unwrap().p99 <= 2.0
                && all_get(summary, 0.95, 1.02)
        },
    );
}

#[test]
fn many_flows_get_a_subscriber_or_a_host_no_more_than_one_does() {
    for name in ["tower", "hosts"] {
        holds(
            || live(&groups(name)),
            |summary| {
                let [many, one] = [0, 1].map(|flow| {
                    summary.flows[flow].rate_bps * f64::from(summary.flows[flow].count)
                });
                (0.95..=1.05).contains(&(many / one)) && all_get(summary, 0.92, 1.05)
            },
        );
    }
}

#[test]
fn flows_get_the_weights_that_the_router_gives_them() {
    holds(
        || live(&groups("weights")),
        |summary| all_get(summary, 0.92, 1.05) && loses_next_to_nothing(summary),
    );
}

#[test]
fn a_random_tree_settles_at_its_optimum() {
    for (seed, transport) in [(1, "cubic"), (2, "bbr")] {
        let scenario = parse(&random_tree(seed, transport));
        holds(|| live(&scenario), |summary| all_get(summary, 0.92, 1.05));
    }
}

#[test]
fn records_are_stamped_with_their_groups_rates() {
    let mut scenario = built_in("tenants");
    scenario.flows[0].transport = Transport::Agent;
    holds(|| live(&scenario), |summary| all_get(summary, 0.92, 1.05));
}
