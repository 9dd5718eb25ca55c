//! A router of its own for each program, so that they take turns without any set-up between.

use anyhow::{Context, Result, ensure};
use aya::programs::{SchedClassifier, TcAttachType, Xdp, XdpMode};
use aya::{Ebpf, EbpfLoader};
use router_kernel::objects::{BENCH, program};
use serde_json::Value;
use socket2::Socket;
use testbed::daemon::Daemon;
use testbed::generator::Generator;
use testbed::line::{Line, RIGHT, packet_socket};
use testbed::namespace::Namespace;
use testbed::process::pin_to_one_core;

const STAMP_AND_MARK: &str = "--capacity 100gbit --law fixed --param mark=1% --interval 100ms";
const COUNT_AND_MARK: [&str; 3] = [
    "nft add table ip bench",
    "nft add chain ip bench forward { type filter hook forward priority 0 ; }",
    "nft add rule ip bench forward oif out counter ip ecn != not-ect numgen random mod 100 < 1 ip ecn set ce",
];

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Program {
    None,
    EmptyTc,
    OursTc,
    EmptyXdp,
    OursXdp,
    Nftables,
    /// Drops every frame as it arrives, which leaves the generator's cost.
    Discard,
}

/// Either way the frames reach the router as XDP frames, as they do from a NIC. A socket buffer
/// would have to be copied for XDP, and for nothing else.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Source {
    LiveFrames,
    /// The router's own socket sends them to the left host, whose XDP program reflects them.
    Socket,
}

pub(super) struct Router {
    program: Program,
    daemon: Option<Daemon>,
    feed: Feed,
    _attached: Ebpf,
    line: Line,
}

enum Feed {
    LiveFrames { ifindex: u32 },
    Socket(Socket),
}

impl Program {
    pub(super) const ALL: [Self; 7] = [
        Self::None,
        Self::EmptyTc,
        Self::OursTc,
        Self::EmptyXdp,
        Self::OursXdp,
        Self::Nftables,
        Self::Discard,
    ];

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::None => "no program",
            Self::EmptyTc => "empty tc",
            Self::OursTc => "router-ctl, tc",
            Self::EmptyXdp => "empty XDP",
            Self::OursXdp => "router-ctl, XDP",
            Self::Nftables => "nftables",
            Self::Discard => "the generator alone",
        }
    }

    /// Returns its daemon, if it has one.
    fn install(self, router: &Namespace, object: &mut Ebpf) -> Result<Option<Daemon>> {
        let start = |place| Daemon::start(router, &format!("{place} {STAMP_AND_MARK}")).map(Some);
        match self {
            Self::None => {}
            Self::OursTc => return start("--iface out"),
            Self::OursXdp => return start("--iface in --hook xdp"),
            Self::EmptyTc => {
                let tc = program::<SchedClassifier>(object, "empty_tc")?;
                tc.load()?;
                router.enter(|| tc.attach("out", TcAttachType::Egress))?;
            }
            Self::EmptyXdp => attach_xdp(object, "empty_xdp", router, "in")?,
            Self::Discard => attach_xdp(object, "discard", router, "in")?,
            Self::Nftables => {
                COUNT_AND_MARK.iter().try_for_each(|line| router.run(line).map(drop))?
            }
        }
        Ok(None)
    }
}

impl Router {
    pub(super) fn new(program: Program, source: Source) -> Result<Self> {
        let (line, mut object) = (Line::new()?, EbpfLoader::new().btf(None).load(BENCH)?);
        // A veth takes XDP frames only while it polls, which GRO makes it do.
        line.left.run("ethtool -K eth0 gro on")?;
        line.router.run("ethtool -K in gro on")?;
        // The receiver then discards each packet early.
        line.right.ip(&format!("address delete {}/24 dev eth0", RIGHT[0]))?;
        let feed = match source {
            Source::LiveFrames => Feed::LiveFrames { ifindex: line.left.ifindex("eth0")? },
            Source::Socket => {
                attach_xdp(&mut object, "reflect", &line.left, "eth0")?;
                Feed::Socket(packet_socket(&line.router, "in", 0)?)
            }
        };
        let daemon = program.install(&line.router, &mut object)?;
        Ok(Self { program, daemon, feed, _attached: object, line })
    }

    /// Returns the seconds that it took.
    pub(super) fn offer(&self, generator: &mut Generator, frames: u32) -> Result<f64> {
        self.line.left.enter(|| {
            pin_to_one_core(0)?;
            match &self.feed {
                Feed::LiveFrames { ifindex } => generator.send(*ifindex, frames),
                Feed::Socket(socket) => generator.send_by_socket(socket, frames),
            }
        })
    }

    /// The packets that have gone all the way that they are meant to.
    pub(super) fn handled(&self) -> Result<u64> {
        let (device, way) =
            if self.program == Program::Discard { ("in", "rx") } else { ("out", "tx") };
        let shown: Value =
            serde_json::from_str(&self.line.router.run(&format!("ip -s -j link show {device}"))?)?;
        shown[0]["stats64"][way]["packets"].as_u64().context("ip gave no count")
    }

    /// The same since there were `before`, once it is sure that the work was done.
    pub(super) fn handled_since(&self, before: u64, offered: u64) -> Result<u64> {
        let (name, handled) = (self.program.name(), self.handled()? - before);
        ensure!(handled > offered / 2, "{name}: only {handled} of {offered} frames got through");
        if let Some(daemon) = &self.daemon {
            // Its figures are those of its last update.
            let link = daemon.link()?;
            ensure!(
                link.stamped >= before && link.unparsed == 0,
                "{name}: the frames were not stamped: {link:?}"
            );
        }
        Ok(handled)
    }
}

fn attach_xdp(object: &mut Ebpf, name: &str, host: &Namespace, device: &str) -> Result<()> {
    let xdp = program::<Xdp>(object, name)?;
    xdp.load()?;
    host.enter(|| xdp.attach(device, XdpMode::Driver))?;
    Ok(())
}
