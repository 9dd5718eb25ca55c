//! The default laws in a seeded closed loop, over the whole range that they claim.

mod plant;
mod transfers;

use plant::{Case, Loads, Plant, Senders};
use router_laws::source::REFERENCE_WORTH;
use transfers::Workload;

fn target(law: &str) -> f64 {
    if law == "rcp" { 0.985 } else { 0.95 }
}

fn range(law: &'static str, senders: Senders) -> impl Iterator<Item = Case> {
    [1e7, 1e8, 1e9, 1e10, 1e11].into_iter().flat_map(move |capacity_bps| {
        [0.0002, 0.002, 0.02, 0.2].into_iter().flat_map(move |rtt_seconds| {
            [1, 10, 100, 1000].map(|flows| Case { law, senders, capacity_bps, rtt_seconds, flows })
        })
    })
}

fn explicit_range() -> impl Iterator<Item = Case> {
    ["rcp", "er", "nlms"].into_iter().flat_map(|law| range(law, Senders::Explicit))
}

fn typical(law: &'static str) -> Case {
    Case { law, senders: Senders::Explicit, capacity_bps: 1e8, rtt_seconds: 0.02, flows: 4 }
}

/// The load holds its target and no queue stands. A window of 32 packets gains or loses one, and
/// the law answers that, which accounts for the 8%.
#[track_caller]
fn assert_settled(loads: &Loads, case: &Case) {
    let packet_seconds = 1514.0 * 8.0 / case.capacity_bps;
    let target = target(case.law);
    let settled = (loads.mean - target).abs() < 0.01
        && loads.least > target - 0.08
        && loads.most < target + 0.08
        && loads.mean_queue_seconds < packet_seconds + 1e-4;
    assert!(settled, "{case:?}: {loads:.3?}");
}

#[test]
fn explicit_laws_settle_and_follow_changes_everywhere() {
    for (seed, case) in explicit_range().enumerate() {
        let mut plant = Plant::new(case, &[], seed as u64);
        // It has no admission, so its flows start with a full buffer.
        plant.run(if case.law == "nlms" { 400 } else { 40 });
        assert_settled(&plant.run(40), &case);
        if case.flows > 1 {
            plant.halve();
            plant.run(25);
            assert_settled(&plant.run(40), &case);
        }
    }
}

#[test]
fn explicit_laws_settle_without_admission() {
    for (seed, case) in explicit_range().filter(|case| case.law != "nlms").enumerate() {
        let mut plant = Plant::new(case, &[("admission", "off")], seed as u64);
        plant.run(400);
        assert_settled(&plant.run(40), &case);
    }
}

#[test]
fn rem_settles_with_paying_sources_everywhere() {
    for (seed, case) in range("rem", Senders::Reno).enumerate() {
        // The default worth, unless that needs a price that marks cannot convey.
        let worth_bps = REFERENCE_WORTH.bps().min(case.capacity_bps / case.flows as f64);
        let case = Case { senders: Senders::Paying { worth_bps }, ..case };
        let mut plant = Plant::new(case, &[], seed as u64);
        plant.run(400);
        assert_settled(&plant.run(40), &case);
    }
}

#[test]
fn rem_settles_with_reno_wherever_reno_can() {
    // Below four packets a flow lives on timeouts, and above 1,000 it takes minutes to grow.
    let window = |case: &Case| case.capacity_bps * case.rtt_seconds / case.flows as f64 / 12_112.0;
    for (seed, case) in
        range("rem", Senders::Reno).filter(|case| (4.0..1000.0).contains(&window(case))).enumerate()
    {
        let mut plant = Plant::new(case, &[], seed as u64);
        plant.run(8000);
        assert_settled(&plant.run(200), &case);
    }
}

#[test]
fn admission_lets_flows_start_without_overload() {
    for law in ["rcp", "er"] {
        let case = Case { flows: 20, ..typical(law) };
        let peak_after_surge = |params| {
            let mut plant = Plant::new(case, params, 1);
            plant.run(200);
            plant.join(10);
            plant.run(10).most
        };
        assert!(peak_after_surge(&[]) < 1.0, "{law}");
        assert!(peak_after_surge(&[("admission", "off")]) > 1.2, "{law}");
        assert!(Plant::new(case, &[], 1).run(40).most < 1.0, "{law} from idle");
    }
}

#[test]
fn a_second_wave_soon_after_the_first_is_admitted_too() {
    for law in ["rcp", "er"] {
        for flows in [4, 20, 200] {
            let mut plant = Plant::new(Case { flows, ..typical(law) }, &[], 1);
            plant.run(5);
            plant.join(flows / 2);
            // Many flows send so seldom that they hear of the second wave late.
            let loads = plant.run(10);
            assert!(
                loads.most < target(law) + if flows < 100 { 0.02 } else { 0.11 },
                "{law} with {flows} flows: {loads:?}"
            );
        }
    }
}

#[test]
fn a_brief_stall_does_not_take_back_the_room_of_new_flows() {
    for law in ["rcp", "er"] {
        let mut plant =
            Plant::new(Case { flows: 20, ..typical(law) }, &[("utilization", "90%")], 2);
        plant.run(100);
        plant.join(10);
        plant.run(3);
        plant.stall(2);
        let loads = plant.run(10);
        assert!(loads.most < 1.0, "{law}: {loads:?}");
    }
}

#[test]
fn a_flood_of_requests_leaves_honest_flows_their_share() {
    for law in ["rcp", "er"] {
        for weight_per_second in [20.0, 200.0, 255.0 * 100.0, 255.0 * 1e6] {
            let case = typical(law);
            let mut plant = Plant::new(case, &[], 2);
            plant.run(40);
            plant.idle_requests_per_second = weight_per_second;
            let starved: Vec<_> =
                (0..60).filter(|_| plant.run(1).mean < target(law) / 2.0).collect();
            assert!(
                starved.iter().all(|delay| *delay < 8),
                "{law} at {weight_per_second}: {starved:?}"
            );
            let loads = plant.run(400);
            assert!(loads.least > 0.88 * target(law), "{law} at {weight_per_second}: {loads:?}");
            plant.idle_requests_per_second = 0.0;
            plant.run(200);
            plant.join(2);
            assert!(plant.run(10).most < 1.0, "{law} admits no flows after {weight_per_second}");
        }
    }
}

#[test]
fn transfers_end_nearly_as_soon_as_under_perfect_sharing_and_leave_the_link_full() {
    for law in ["rcp", "er"] {
        let web = Workload {
            law,
            capacity_bps: 1e8,
            rtts_ms: &[20],
            mean_bytes: 2e6,
            load: 0.7,
            bulk_flows: 0,
        };
        let outcome = web.run(400);
        assert!(outcome.slowdown < 1.2 && outcome.queue_p99_ms < 20.0, "{law}: {outcome:?}");
        let outcome = Workload { rtts_ms: &[10, 80], mean_bytes: 2e5, load: 0.5, ..web }.run(1500);
        assert!(outcome.slowdown < 1.17 && outcome.queue_p99_ms < 45.0, "{law}: {outcome:?}");
        let slow = Workload {
            capacity_bps: 2e7,
            rtts_ms: &[20, 80],
            mean_bytes: 125e3,
            load: 0.63,
            ..web
        };
        let outcome = slow.run(4000);
        assert!(outcome.slowdown < 1.28 && outcome.queue_p99_ms < 70.0, "{law}: {outcome:?}");
        let outcome = Workload { mean_bytes: 3e4, load: 0.2, bulk_flows: 2, ..web }.run(1500);
        assert!(outcome.slowdown < 1.1 && outcome.utilization > 0.86, "{law}: {outcome:?}");
    }
}

#[test]
fn the_papers_gain_oscillates_only_beyond_its_bound() {
    let swing = |a| {
        let case = Case { capacity_bps: 1e10, rtt_seconds: 0.2, flows: 10, ..typical("rcp") };
        let mut plant = Plant::new(case, &[("a", a), ("utilization", "50%")], 3);
        plant.run(20);
        plant.halve();
        plant.run(200);
        let loads = plant.run(20);
        loads.most - loads.least
    };
    assert!(swing("1.45") < 0.01);
    assert!(swing("1.7") > 0.2);
}
