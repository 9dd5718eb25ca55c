//! The cost of a packet that meets the flow table, by `BPF_PROG_TEST_RUN`, against an empty program.
//!
//! There is one flow, so its entry is in the cache.

use anyhow::{Result, ensure};
use router_kernel::datapath::{ProgramKind, Totals};
use router_laws::link::{Share, Signal};
use router_units::{Bytes, Rate};
use testbed::frames::{ACK, Frame, SYN, TCP, TIMESTAMP, syn_options};
use testbed::probe::{KINDS, Probe};

use super::references::{REPEAT, References, nanoseconds};
use super::{Figure, interleave};

/// A frame of an open connection, and the counter that must grow by so much with every run of it.
struct Case {
    name: &'static str,
    frame: Frame,
    share: Share,
    proof: fn(&Totals) -> u64,
    per_run: u64,
}

pub(super) fn measure(rounds: usize) -> Result<Vec<Figure>> {
    let mut figures = Vec::new();
    for kind in KINDS {
        let (mut probe, references) = (Probe::new(kind)?, References::load(kind)?);
        let cases = data_cases();
        let ratios = interleave(&cases, rounds, |case| {
            let empty = nanoseconds(references.program("empty")?, &case.frame.bytes())?;
            Ok(round(case, &mut probe, |probe, frame| nanoseconds(probe.bank.program(), frame))?
                / empty)
        })?;
        let figure = |(case, ratios): (&Case, _)| {
            Figure::new(format!("{}: {}", kind.name(), case.name), "×", ratios)
        };
        figures.extend(cases.iter().zip(ratios).map(figure));
    }
    figures.push(acknowledgement(rounds)?);
    Ok(figures)
}

/// A repeated run repeats its sequence number, so TCP data meets the backstop as well. New data within
/// its window costs less.
fn data_cases() -> [Case; 3] {
    let timed = |name, is_ipv6| {
        let frame = Frame { is_ipv6, ..segment(ACK, 1) };
        let per_run = frame.bytes().len() as u64;
        Case { name, frame, share: share(1e12), proof: |totals| totals.timed_bytes, per_run }
    };
    [
        timed("data of a tracked TCP flow, IPv4", false),
        timed("data of a tracked TCP flow, IPv6", true),
        Case {
            name: "a datagram dropped for its flow's excess",
            frame: Frame::default(),
            share: Share { policed_rate: Rate::ZERO, burst: Bytes::ZERO, ..share(1e6) },
            proof: |totals| totals.plain_dropped.packets,
            per_run: 1,
        },
    ]
}

/// It runs under tc whatever the link's hook.
fn acknowledgement(rounds: usize) -> Result<Figure> {
    let (mut probe, mut references) =
        (Probe::new(ProgramKind::Tc)?, References::load(ProgramKind::Tc)?);
    let case = Case {
        name: "an acknowledgement whose window is lowered",
        frame: Frame { payload: Vec::new(), ..segment(ACK, 1) }.reversed(),
        share: share(1e7),
        proof: |totals| totals.windowed,
        per_run: 1,
    };
    let mut ratios = interleave(&[&case], rounds, |case| {
        let empty = nanoseconds(references.program("empty")?, &case.frame.bytes())?;
        let time = |probe: &mut Probe, frame: &[u8]| {
            references.time_rewound(probe.bank.answering_program(), frame)
        };
        Ok(round(case, &mut probe, time)? / empty)
    })?;
    Ok(Figure::new(format!("tc: {}", case.name), "×", ratios.remove(0)))
}

/// Opens the case's flow afresh, and returns what `time` makes of its frame.
fn round(
    case: &Case,
    probe: &mut Probe,
    time: impl FnOnce(&mut Probe, &[u8]) -> Result<f64>,
) -> Result<f64> {
    let (frame, is_ipv6) = (case.frame.bytes(), case.frame.is_ipv6);
    let syn = |flags| Frame {
        is_ipv6,
        tcp_options: syn_options(1460, Some(7)),
        payload: Vec::new(),
        ..segment(flags, 0)
    };
    probe.bank.forget_flows(testbed::probe::SLOT);
    probe.signal(&Signal { share: Some(case.share), ..Signal::default() })?;
    probe.answer(&syn(SYN).reversed().bytes())?;
    probe.run(&syn(SYN | ACK).bytes())?;
    probe.answer(&Frame { is_ipv6, ..segment(ACK, 1) }.reversed().bytes())?;
    // The first packets of a flow take other ways.
    (0..3).try_for_each(|_| probe.run(&frame).map(drop))?;
    let before = probe.totals();
    let time = time(probe, &frame)?;
    let done = (case.proof)(&probe.totals().since(&before)) / case.per_run;
    ensure!(done == u64::from(REPEAT), "{}: only {done} of {REPEAT} runs did the work", case.name);
    Ok(time)
}

/// Both ends count from zero.
fn segment(tcp_flags: u8, sequence: u32) -> Frame {
    Frame {
        protocol: TCP,
        tcp_flags,
        sequence,
        acknowledgement: 1,
        window: u16::MAX,
        tcp_options: TIMESTAMP.into(),
        ..Frame::default()
    }
}

fn share(bps: f64) -> Share {
    let (rate, plenty) = (Rate::from_bps(bps), Bytes::new(1e6));
    Share {
        rate,
        policed_rate: rate,
        burst: plenty,
        growth: plenty,
        lowers_windows: true,
        drops: true,
        ..Share::default()
    }
}
