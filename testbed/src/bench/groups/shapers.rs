//! The same plans under the daemon, and under HTB with a FIFO or CAKE in each class.

use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result};
use router_groups::Way;
use router_scenario::builtin;
use router_scenario::scenario::{Scenario, Transport};
use router_scenario::summary::Summary;
use testbed::line::Line;
use testbed::namespace::Namespace;
use testbed::process::output;
use testbed::run::{run, run_beside, without_control};

use super::{Cost, Provider, SUBSCRIBERS_PER_SITE, cost_of};
use crate::bench::Figure;

/// The subscribers to load here, and in a guest, whose memory cannot hold a CAKE for each of the first.
const LOADED: [u32; 2] = [1000, 200];
/// Each is in a class of its own. The FIFO holds 120 ms of the scenario's plans.
const LEAVES: [(&str, &str); 2] = [("HTB and a FIFO", "pfifo limit 100"), ("HTB and CAKE", "cake")];

pub(in crate::bench) fn measure() -> Result<Vec<Figure>> {
    let mut scenario = builtin::load(Path::new("groups/beside-htb"))?;
    let is_guest = std::env::var_os("ROUTER_TEST_COUNTS_INSTRUCTIONS").is_some();
    let count = LOADED[usize::from(is_guest)];
    if is_guest {
        eprintln!("QUIC is left out, since its encryption takes an emulated core too long");
        let first_quic = scenario.flows.iter().position(|flow| flow.transport.is_quic());
        scenario.flows.truncate(first_quic.unwrap_or(usize::MAX));
    }
    let mut figures =
        of_run("router-ctl", &scenario, &run("router-ctl", scenario.clone())?.summary)?;
    let line = Line::new()?;
    let (provider, cost) = Provider::start(&line, count)?;
    figures.extend(of_load("router-ctl", count, &cost, provider.change_a_row(60)?));
    for (name, leaf) in LEAVES {
        let line = Line::new()?;
        if line.left.run(&format!("tc qdisc add dev eth0 root {leaf}")).is_err() {
            eprintln!("{name} is left out, since this kernel lacks it");
            continue;
        }
        let classes = plans_as_classes(&scenario, leaf)?;
        let plain = without_control(&scenario, Transport::Cubic);
        let run =
            run_beside(name, plain, |network, _| tc(&network.routers[0].namespace, &classes))?;
        figures.extend(of_run(name, &scenario, &run.summary)?);
        let ((), cost) = cost_of(|| {
            tc(
                &line.router,
                &["in", "out"].map(|device| many_classes(device, count, leaf)).concat(),
            )
        })?;
        let start = Instant::now();
        tc(
            &line.router,
            "class change dev out parent 1:1 classid 1:1000 htb rate 5mbit ceil 60mbit\n",
        )?;
        figures.extend(of_load(name, count, &cost, start.elapsed().as_secs_f64()));
    }
    Ok(figures)
}

/// The scenario's flows are in pairs: a load, and a call in the same plan.
fn of_run(name: &str, scenario: &Scenario, summary: &Summary) -> Result<Vec<Figure>> {
    let mut figures = Vec::new();
    for (number, [load, call]) in summary.flows.as_chunks().0.iter().enumerate() {
        let (case, used) = (
            format!("{name}, {}", load.name),
            load.rate_bps * f64::from(load.count) + call.rate_bps,
        );
        let waits = call.queue_delay_ms.context("a call has its delays")?;
        figures.extend([
            Figure::new(
                format!("{case}: of the plan"),
                "%",
                [used / plan_bps(scenario, 2 * number)? * 100.0],
            ),
            Figure::new(format!("{case}: a call's median delay"), "ms", [waits.p50]),
            Figure::new(format!("{case}: its 99th percentile"), "ms", [waits.p99]),
            Figure::new(format!("{case}: its loss"), "%", call.loss.map(|loss| loss * 100.0)),
        ]);
        figures.extend(
            load.loss.map(|loss| {
                Figure::new(format!("{case}: segments sent again"), "%", [loss * 100.0])
            }),
        );
    }
    let link = &summary.links[0];
    figures.push(Figure::new(
        format!("{name}: drops in all plans"),
        "%",
        [link.drops as f64 / link.packets as f64 * 100.0],
    ));
    Ok(figures)
}

fn of_load(name: &str, count: u32, cost: &Cost, change_seconds: f64) -> [Figure; 3] {
    [
        ("time to load", "s", cost.seconds),
        ("memory", "MB", cost.megabytes),
        ("time to change one", "s", change_seconds),
    ]
    .map(|(what, unit, value)| {
        Figure::new(format!("{name}, {count} subscribers: {what}"), unit, [value])
    })
}

fn plan_bps(scenario: &Scenario, flow: usize) -> Result<f64> {
    let roster = &scenario.links[0].members.as_ref().context("the link has groups")?.roster;
    let place = scenario.flows[flow].group.as_ref().and_then(|name| roster.find(name));
    Ok(place
        .and_then(|place| roster.groups[place].plan(Way::Download).max)
        .context("the flow has a plan")?
        .bps())
}

/// Below the link's own shaper.
fn plans_as_classes(scenario: &Scenario, leaf: &str) -> Result<String> {
    let mut lines = "qdisc add dev out parent 1:1 handle 2: htb\n".to_owned();
    for flow in 0..scenario.flows.len() {
        let (class, rate) = (flow / 2 + 1, plan_bps(scenario, flow)?);
        if flow % 2 == 0 {
            lines += &format!(
                "class add dev out parent 2: classid 2:{class} htb rate {rate} quantum 1514\n"
            );
            lines += &format!("qdisc add dev out parent 2:{class} {leaf}\n");
        }
        let address = router_scenario::scenario::user_address(flow);
        lines += &format!(
            "filter add dev out parent 2: protocol ip prio 1 u32 match ip dst {address} flowid 2:{class}\n"
        );
    }
    Ok(lines)
}

/// With no classifier, which LibreQoS keeps elsewhere.
fn many_classes(device: &str, count: u32, leaf: &str) -> String {
    let class = |parent: String, id: u32, rates: &str| {
        format!(
            "class add dev {device} parent 1:{parent} classid 1:{id:x} htb {rates} quantum 1514\n"
        )
    };
    let site = |site: u32| class(String::new(), site + 1, "rate 1gbit");
    let subscriber = |number: u32| {
        let (parent, id) = (format!("{:x}", number / SUBSCRIBERS_PER_SITE + 1), 0x1000 + number);
        class(parent, id, "rate 5mbit ceil 50mbit")
            + &format!("qdisc add dev {device} parent 1:{id:x} {leaf}\n")
    };
    let root = [format!("qdisc add dev {device} root handle 1: htb\n")];
    root.into_iter()
        .chain((0..count / SUBSCRIBERS_PER_SITE).map(site))
        .chain((0..count).map(subscriber))
        .collect()
}

fn tc(namespace: &Namespace, lines: &str) -> Result<()> {
    output(namespace.command("tc").args(["-batch", "-"]), lines).map(drop)
}
