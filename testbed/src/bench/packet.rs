//! The cost of one packet, by `BPF_PROG_TEST_RUN`, against an empty program.
//!
//! The counters prove after every round that each run did the work that the round is named for.

use std::sync::Barrier;
use std::thread;

use anyhow::{Context, Result, ensure};
use aya::EbpfLoader;
use aya::programs::{Program, SockOps};
use router_common::framing::{Base, Cells, Framing, Terms};
use router_kernel::datapath::Totals;
use router_kernel::objects::{HOST, program};
use router_laws::link::{Marking, Signal};
use router_units::Probability;
use testbed::frames::{Frame, TCP, TIMESTAMP, record, tcp_option};
use testbed::namespace::joined;
use testbed::probe::{KINDS, Probe, time_run};
use testbed::process::pin_to_one_core;

use super::references::{REPEAT, References, nanoseconds};
use super::stamps::{PRICE, ensure_stamped, stamping};
use super::{Figure, Target, flows, interleave, many_links};

const FRAMED: &str = "count only, with a framing";
const VERIFIER_LIMIT: f64 = 1e6;

/// A frame, the signal that it meets, and the counter that must then grow with every run.
struct Case {
    name: &'static str,
    frame: Frame,
    signal: Signal,
    proof: fn(&Totals) -> u64,
    target: Option<f64>,
}

pub(super) fn measure(rounds: usize) -> Result<Vec<Figure>> {
    let mut figures = Vec::new();
    for kind in KINDS {
        let (mut probe, mut references) = (Probe::new(kind)?, References::load(kind)?);
        let cases = cases();
        let results = interleave(&cases, rounds, |case| round(case, &mut probe, &mut references))?;
        figures.push(Figure::new(
            format!("{}: empty program", kind.name()),
            "ns",
            results.iter().flatten().map(|round| round.1),
        ));
        for (case, rounds) in cases.iter().zip(results) {
            let figure = Figure::new(
                format!("{}: {}", kind.name(), case.name),
                "×",
                rounds.iter().map(|(ours, empty)| ours / empty),
            );
            figures.push(match case.target {
                Some(most) => figure.against(Target::AtMost(most)),
                None => figure,
            });
        }
        figures.push(two_cores(&mut probe, rounds)?);
        figures.push(verified(kind.name(), probe.bank.program())?);
    }
    figures.extend(flows::measure(rounds)?);
    figures.push(verified("acknowledgements", Probe::new(KINDS[0])?.bank.answering_program())?);
    figures.extend(many_links::measure(rounds)?);
    let mut agent = EbpfLoader::new().btf(None).load(HOST)?;
    program::<SockOps>(&mut agent, "host_serve")?.load()?;
    figures.push(verified("sockops", agent.program("host_serve").context("it was just loaded")?)?);
    Ok(figures)
}

fn cases() -> Vec<Case> {
    let follow = record(0, 1, 1250);
    let plain = Frame { protocol: TCP, tcp_options: TIMESTAMP.into(), ..Frame::default() };
    let marking = Signal { marking: Marking::mark_only(Probability::MAX), ..Signal::default() };
    let stamp = |name, frame, target| Case {
        name,
        frame,
        signal: stamping(),
        proof: |totals| totals.revenue / PRICE,
        target,
    };
    let mark = |name, is_ipv6| Case {
        name,
        frame: Frame { is_ipv6, traffic_class: 2, ..plain.clone() },
        signal: marking,
        proof: |totals| totals.marked,
        target: Some(1.8),
    };
    let worst = Frame {
        vlans: vec![0x88a8, 0x8100, 0x8100],
        is_pppoe: true,
        is_ipv6: true,
        extensions: vec![(0, 0), (60, 0), (43, 0), (60, 0), (60, 0)],
        fragment: Some(0),
        tcp_options: [vec![1; 24], tcp_option(follow)].concat(),
        ..Frame::tcp(follow)
    };
    vec![
        Case {
            name: "count only",
            frame: plain.clone(),
            signal: stamping(),
            proof: |totals| totals.plain.packets,
            target: Some(1.6),
        },
        Case {
            name: FRAMED,
            frame: plain.clone(),
            signal: stamping(),
            // Three cells.
            proof: |totals| totals.plain.bytes / 159,
            target: None,
        },
        stamp("stamp TCP, IPv4", Frame::tcp(follow), Some(1.6)),
        stamp("stamp TCP, IPv6", Frame { is_ipv6: true, ..Frame::tcp(follow) }, Some(1.6)),
        stamp("stamp UDP, IPv4", Frame::udp(follow), Some(1.6)),
        stamp("stamp UDP, IPv6", Frame { is_ipv6: true, ..Frame::udp(follow) }, Some(1.6)),
        mark("decide and set CE, IPv4", false),
        mark("decide and set CE, IPv6", true),
        stamp(
            "stamp TCP behind a VLAN tag",
            Frame { vlans: vec![0x8100], ..Frame::tcp(follow) },
            None,
        ),
        stamp("worst case parsed", worst, None),
    ]
}

/// Nanoseconds for one run of the datapath, and of the empty program.
fn round(case: &Case, probe: &mut Probe, references: &mut References) -> Result<(f64, f64)> {
    let frame = case.frame.bytes();
    let adsl =
        Framing::new(Terms { base: Base::Packet, overhead: 40, minimum: 0, cells: Cells::Atm });
    probe.state().format.set_framing(adsl.filter(|_| case.name == FRAMED).unwrap_or_default());
    probe.signal(&case.signal)?;
    let (before, empty) = (probe.totals(), nanoseconds(references.program("empty")?, &frame)?);
    let ours = match case.signal.stamp {
        Some(_) => nanoseconds(probe.bank.program(), &frame)?,
        None => references.time_rewound(probe.bank.program(), &frame)?,
    };
    probe.state().format.set_framing(Framing::NONE);
    let per_run = if case.name.starts_with("stamp") || case.name.starts_with("worst") {
        frame.len() as u64
    } else {
        1
    };
    let done = (case.proof)(&probe.totals().since(&before)) / per_run;
    ensure!(done == u64::from(REPEAT), "{}: only {done} of {REPEAT} runs did the work", case.name);
    Ok((ours, empty))
}

/// Packets a second on two cores at once, on the same link, over the mean of each alone.
/// Shared cores can differ in speed.
fn two_cores(probe: &mut Probe, rounds: usize) -> Result<Figure> {
    const RUNS: u32 = 10 * REPEAT;
    let frame = Frame::tcp(record(0, 1, 1250)).bytes();
    let rates = interleave(&[0..1, 1..2, 0..2], rounds, |cores| {
        probe.signal(&stamping())?;
        let before = probe.totals();
        let (program, barrier) = (&*probe.bank.program(), Barrier::new(cores.len()));
        let on_core = |core: usize| {
            pin_to_one_core(core)?;
            barrier.wait();
            anyhow::Ok(1.0 / time_run(program, &frame, RUNS)?.as_secs_f64())
        };
        let rate = thread::scope(|scope| {
            let threads: Vec<_> =
                cores.clone().map(|core| scope.spawn(move || on_core(core))).collect();
            threads.into_iter().map(|thread| joined(thread.join())).sum::<Result<f64>>()
        })?;
        ensure_stamped(&probe.totals().since(&before), RUNS * cores.len() as u32, &frame)
            .with_context(|| format!("cores {cores:?}"))?;
        Ok(rate)
    })?;
    let alone: Vec<f64> =
        rates[0].iter().zip(&rates[1]).map(|(first, second)| (first + second) / 2.0).collect();
    let name = format!("{}: two cores on one link", probe.bank.kind().name());
    Ok(Figure::ratio(name, &rates[2], &alone).against(Target::AtLeast(1.8)))
}

fn verified(name: &str, program: &Program) -> Result<Figure> {
    let count =
        program.info()?.verified_instruction_count().context("this kernel does not count them")?;
    Ok(Figure::new(format!("{name}: instructions verified"), "", [count.into()])
        .against(Target::AtMost(VERIFIER_LIMIT / 4.0)))
}
