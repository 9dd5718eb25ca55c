//! router-ctl against the kernel's queue managers, at a rate that an emulated machine sustains.

use std::time::Duration;

use anyhow::{Context, Result};
use nix::sys::signal::Signal;
use router_input::Document;
use router_sim::report::{Run, Table};
use router_sim::scenario::Scenario;
use router_sim::summary::Times;
use router_sim::trace::divide;
use testbed::interrupt::sleep_until;
use testbed::process::Process;
use testbed::run::{run, run_beside};

use super::{Figure, interleave};

const OMIT: Duration = Duration::from_secs(6);
const JOIN: Duration = Duration::from_secs(14);
const END: Duration = Duration::from_secs(20);
const NEAR_RTT: Duration = Duration::from_millis(20);

/// A name, the link's keys, and the transport.
type Contender = (String, String, &'static str);

/// Each has ECN on. RED's thresholds are 5 and 15 ms, as its authors advise for this rate.
const QDISCS: [(&str, &str); 5] = [
    ("FIFO", ""),
    ("fq_codel", "fq_codel"),
    ("CAKE", "cake besteffort"),
    ("PIE", "pie ecn"),
    (
        "RED",
        "red limit 100000 min 12500 max 37500 avpkt 1500 burst 14 bandwidth 20mbit adaptive ecn",
    ),
];

const MEASURES: [(&str, &str); 11] = [
    ("Goodput", "Mbit/s"),
    ("Bulk delay p50", "ms"),
    ("Bulk delay p99", "ms"),
    ("Ping delay p50", "ms"),
    ("Ping delay p99", "ms"),
    ("Loss", "%"),
    ("Far/near", "×"),
    ("Time to share", "s"),
    ("Transfer mean", "ms"),
    ("Transfer p99", "ms"),
    ("Machine busy", "%"),
];

/// Also returns one table with a row for each contender, since there are too many figures to list.
pub(super) fn measure(rounds: usize) -> Result<(Vec<Figure>, Table)> {
    let mut contenders: Vec<Contender> = vec![
        ("router-ctl, agents".to_owned(), String::new(), "agent"),
        ("router-ctl alone, CUBIC".to_owned(), String::new(), "cubic"),
        (
            "step marking, DCTCP".to_owned(),
            "law = 'none'\nqdisc = 'fq_codel flows 1 target 40ms ce_threshold 5ms'".to_owned(),
            "dctcp",
        ),
    ];
    for (name, qdisc) in QDISCS {
        let keys = format!("law = 'none'\nqdisc = '{qdisc}'");
        contenders.extend(
            ["cubic", "bbr"]
                .map(|tcp| (format!("{name}, {}", tcp.to_uppercase()), keys.clone(), tcp)),
        );
    }
    let results = interleave(&contenders, rounds, |contender| {
        round(contender).with_context(|| {
            format!(
                "{} failed; `cargo xtask vm --bench` has a kernel with every qdisc",
                contender.0
            )
        })
    })?;
    let (mut figures, mut table) = (Vec::new(), Table::new(&[""]));
    table.header.extend(MEASURES.map(|(measure, unit)| format!("{measure} ({unit})")));
    for ((name, ..), rounds) in contenders.iter().zip(results) {
        let figure = |(index, (measure, unit)): (usize, &(&str, &'static str))| {
            Figure::new(format!("{name}: {measure}"), unit, rounds.iter().map(|round| round[index]))
        };
        let row: Vec<Figure> = MEASURES.iter().enumerate().map(figure).collect();
        table.rows.push(
            [name.clone()]
                .into_iter()
                .chain(row.iter().map(|figure| super::number(figure.median)))
                .collect(),
        );
        figures.extend(row);
    }
    Ok((figures, table))
}

fn round((name, link, transport): &Contender) -> Result<[f64; MEASURES.len()]> {
    let scenario = |seconds: u64, flows: &[&str]| {
        let flow = |(number, keys)| {
            format!(
                "[[flow]]\nname = '{number}'\npath = ['core']\ntransport = '{transport}'\necn = true\n{keys}\n"
            )
        };
        let flows: String = flows.iter().enumerate().map(flow).collect();
        let link = format!("[[link]]\nname = 'core'\ncapacity = '20mbit'\ndelay = '10ms'\n{link}");
        let text =
            format!("duration = '{seconds}s'\nomit = '{}s'\n{link}\n{flows}", OMIT.as_secs());
        anyhow::Ok(Scenario::parse(&Document::from_bytes(name, text.as_bytes())?)?)
    };
    let joining = format!("access_delay = '40ms'\nstart = '{}s'", JOIN.as_secs());
    let (mut pings, mut busy) = (Vec::new(), 0.0);
    let bulk = run_beside(
        name,
        scenario(END.as_secs(), &["count = 2", "count = 2\naccess_delay = '30ms'", &joining])?,
        |network, start| {
            let hosts = &network.hosts[0];
            sleep_until(start + OMIT - Duration::from_secs(1))?;
            let mut ping = Process::spawn(hosts.sender.command("ping").args([
                "-n",
                "-i",
                "0.03",
                "-w",
                "60",
                &hosts.receiver_address.to_string(),
            ]))?;
            sleep_until(start + OMIT)?;
            let (skipped, idle_before) = (ping.stdout().lines().count(), idle_seconds()?);
            sleep_until(start + JOIN)?;
            busy = 1.0 - (idle_seconds()? - idle_before) / (JOIN - OMIT).as_secs_f64();
            ping.stop(Signal::SIGINT)?;
            let time =
                |line: &str| line.split("time=").nth(1)?.split(' ').next()?.parse::<f64>().ok();
            pings = ping
                .stdout()
                .lines()
                .skip(skipped)
                .filter_map(time)
                .map(|ms| Duration::from_secs_f64(ms / 1e3).saturating_sub(NEAR_RTT))
                .collect();
            Ok(())
        },
    )?;
    let web = run(name, scenario(15, &["arrivals = 12\nsize = '125kB'\nsizes = 'pareto'"])?)?;

    let (flows, link) = (&bulk.trace.flows, &bulk.summary.links[0]);
    let waits = bulk.scenario.flows.iter().zip(flows).take(2).flat_map(|(flow, trace)| {
        trace.round_trips.iter().map(|rtt| rtt.saturating_sub(flow.base_rtt))
    });
    let waits = Times::of(&waits.collect::<Vec<_>>()).context("iperf3 gave no round trips")?;
    let pings = Times::of(&pings).context("no ping was answered")?;
    let transfers = web.summary.flows[0].completion_ms.context("no transfer ended")?;
    // A full frame's payload, less the record where there is one.
    let payload = if *transport == "agent" { 1432.0 } else { 1448.0 } / 1514.0;
    Ok([
        flows.iter().map(|flow| flow.delivered.mean(OMIT..JOIN)).sum::<f64>() * 8.0 * payload / 1e6,
        waits.p50,
        waits.p99,
        pings.p50,
        pings.p99,
        link.drops as f64 / link.packets as f64 * 100.0,
        flows[1].rate(OMIT..JOIN) / flows[0].rate(OMIT..JOIN),
        time_to_share(&bulk),
        transfers.mean,
        transfers.p99,
        busy * 100.0,
    ])
}

/// From the joining flow's first data to the first round trip in which it has 80% of a fifth of the
/// link. A flow that never gets there is given all the time that it had.
fn time_to_share(bulk: &Run) -> f64 {
    let (flow, share) = (&bulk.trace.flows[2], 20e6 / 8.0 / 5.0);
    let mut starts = divide(JOIN..END, 120)
        .skip_while(|span| flow.delivered.sum(span.clone()) < 2000.0)
        .map(|span| span.start)
        .peekable();
    let first = starts.peek().copied().unwrap_or(JOIN);
    let reached = starts.find(|start| {
        flow.delivered.mean(*start..*start + Duration::from_millis(100)) >= 0.8 * share
    });
    (reached.unwrap_or(END) - first).as_secs_f64()
}

/// For each core, on average.
fn idle_seconds() -> Result<f64> {
    let idle: f64 = std::fs::read_to_string("/proc/uptime")?
        .split_whitespace()
        .nth(1)
        .context("uptime has two fields")?
        .parse()?;
    Ok(idle / std::thread::available_parallelism()?.get() as f64)
}
