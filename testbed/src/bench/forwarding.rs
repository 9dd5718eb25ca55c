//! Whole packets through a veth router on one core, which also generates and receives them.

use anyhow::{Context, Result, ensure};
use aya::programs::{SchedClassifier, TcAttachType, Xdp, XdpMode};
use aya::{Ebpf, EbpfLoader};
use router_kernel::objects::{BENCH, program};
use serde_json::Value;
use testbed::daemon::Daemon;
use testbed::frames::Frame;
use testbed::generator::{Generator, Sizes};
use testbed::line::{Line, RIGHT};
use testbed::process::pin_to_one_core;

use super::{Figure, Target, interleave};

const FRAMES: u32 = 30_000;
/// The check sequence, the preamble and the gap between frames.
const WIRE_OVERHEAD: usize = 24;
const STAMP_AND_MARK: &str = "--capacity 100gbit --law fixed --param mark=1% --interval 100ms";

#[derive(Clone, Copy, PartialEq)]
enum Program {
    None,
    EmptyTc,
    OursTc,
    EmptyXdp,
    OursXdp,
    Nftables,
}

const PROGRAMS: [(Program, &str); 6] = [
    (Program::None, "no program"),
    (Program::EmptyTc, "empty tc"),
    (Program::OursTc, "router-ctl, tc"),
    (Program::EmptyXdp, "empty XDP"),
    (Program::OursXdp, "router-ctl, XDP"),
    (Program::Nftables, "nftables"),
];

#[derive(Clone, Copy)]
enum Source {
    LiveFrames,
    Socket,
}

/// A router of its own for each program, so that rounds interleave without any set-up between.
struct Router {
    daemon: Option<Daemon>,
    _empty: Ebpf,
    line: Line,
}

pub(super) fn measure(rounds: usize) -> Result<Vec<Figure>> {
    let routers =
        PROGRAMS.iter().map(|(program, _)| Router::with(*program)).collect::<Result<Vec<_>>>()?;
    let mut figures = Vec::new();
    let may_go_live = || Generator::new(Sizes::Smallest, &Frame::default())?.is_allowed();
    let source = if routers[0].line.left.enter(may_go_live)? {
        Source::LiveFrames
    } else {
        println!("\nThis kernel refuses XDP live frames, so a packet socket sends them.");
        Source::Socket
    };
    for (sizes, label) in
        [(Sizes::Smallest, "64 B"), (Sizes::Mixed, "mixed"), (Sizes::Largest, "1500 B")]
    {
        let mut generator = Generator::new(sizes, &Frame::default())?;
        let rates =
            interleave(&routers, 7 * rounds, |router| router.forward(&mut generator, source))?;
        figures.extend(PROGRAMS.iter().zip(&rates).map(|((_, name), rates)| {
            Figure::new(format!("{label}: {name}"), "Mpps", rates.iter().map(|rate| rate / 1e6))
        }));
        let of = |program| {
            &rates[PROGRAMS.iter().position(|(known, _)| *known == program).unwrap_or_default()]
        };
        for (hook, ours, empty) in [
            ("tc", Program::OursTc, Program::EmptyTc),
            ("XDP", Program::OursXdp, Program::EmptyXdp),
        ] {
            figures.push(
                Figure::ratio(
                    format!("{label}: {hook} over the empty program"),
                    of(ours),
                    of(empty),
                )
                .against(Target::AtLeast(0.95)),
            );
            figures.push(
                Figure::ratio(
                    format!("{label}: {hook} over nftables"),
                    of(ours),
                    of(Program::Nftables),
                )
                .against(Target::AtLeast(1.0)),
            );
        }
        let wire_bits = sizes.frame_lengths().map(|length| (length + WIRE_OVERHEAD) as f64 * 8.0);
        let mean_bits = wire_bits.iter().sum::<f64>() / wire_bits.len() as f64;
        figures.push(Figure::new(
            format!("{label}: line rate under tc"),
            "Gbit/s",
            of(Program::OursTc).iter().map(|rate| rate * mean_bits / 1e9),
        ));
    }
    Ok(figures)
}

impl Router {
    fn with(chosen: Program) -> Result<Self> {
        let (line, mut empty) = (Line::new()?, EbpfLoader::new().btf(None).load(BENCH)?);
        // A veth takes XDP frames only while it polls, which GRO makes it do.
        line.left.run("ethtool -K eth0 gro on")?;
        line.router.run("ethtool -K in gro on")?;
        // The receiver then discards each packet early.
        line.right.ip(&format!("address delete {}/24 dev eth0", RIGHT[0]))?;
        let mut daemon = None;
        match chosen {
            Program::None => {}
            Program::OursTc => {
                daemon =
                    Some(Daemon::start(&line.router, &format!("--iface out {STAMP_AND_MARK}"))?)
            }
            Program::OursXdp => {
                daemon = Some(Daemon::start(
                    &line.router,
                    &format!("--iface in --hook xdp {STAMP_AND_MARK}"),
                )?)
            }
            Program::EmptyTc => {
                let tc = program::<SchedClassifier>(&mut empty, "empty_tc")?;
                tc.load()?;
                line.router.enter(|| tc.attach("out", TcAttachType::Egress))?;
            }
            Program::EmptyXdp => {
                let xdp = program::<Xdp>(&mut empty, "empty_xdp")?;
                xdp.load()?;
                line.router.enter(|| xdp.attach("in", XdpMode::Driver))?;
            }
            Program::Nftables => {
                line.router.run("nft add table ip bench")?;
                line.router.run(
                    "nft add chain ip bench forward { type filter hook forward priority 0 ; }",
                )?;
                line.router.run("nft add rule ip bench forward oif out counter ip ecn != not-ect numgen random mod 100 < 1 ip ecn set ce")?;
            }
        }
        Ok(Self { daemon, _empty: empty, line })
    }

    /// Packets forwarded in a second.
    fn forward(&self, generator: &mut Generator, source: Source) -> Result<f64> {
        let forwarded = || {
            let shown: Value =
                serde_json::from_str(&self.line.router.run("ip -s -j link show out")?)?;
            shown[0]["stats64"]["tx"]["packets"].as_u64().context("ip gave no count")
        };
        let (ifindex, before) = (self.line.left.ifindex("eth0")?, forwarded()?);
        let seconds = self.line.left.enter(|| {
            pin_to_one_core(0).and_then(|()| match source {
                Source::LiveFrames => generator.send(ifindex, FRAMES),
                Source::Socket => generator.send_by_socket(&self.line.left, FRAMES),
            })
        })?;
        let after = forwarded()?;
        ensure!(
            after - before > u64::from(FRAMES) / 2,
            "only {} of {FRAMES} frames were forwarded",
            after - before
        );
        if let Some(daemon) = &self.daemon {
            let link = daemon.link()?;
            ensure!(
                link.stamped >= before && link.unparsed == 0,
                "the frames were not stamped: {link:?}"
            );
        }
        Ok((after - before) as f64 / seconds)
    }
}
