//! One home on one line, under a FIFO, SQM or router-ctl, as its user would notice them.
//!
//! ```text
//! user ── router (NAT) ── modem (two FIFOs) ── internet (delay) ── a server for each group of flows
//! ```
//!
//! Every connection is opened from the home, and every host has Linux's defaults. It needs `fq`, CAKE and
//! netem, which the guests have.

mod call;
mod contender;
mod loads;
mod network;
mod simulated;

use std::ops::Range;
use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use router_sim::scenario::{Flow, Link, Scenario, Transport};
use serde::{Deserialize, Serialize};

pub use self::call::Echo;
pub use self::contender::Contender;
use self::loads::Loads;
pub use self::network::Family;
use self::network::Home;
use crate::interrupt::sleep_until;
use crate::namespace::{Namespace, joined};

/// Time for every thread to be ready when the run starts.
const LEAD: Duration = Duration::from_millis(200);

/// One run.
#[derive(Clone)]
pub struct Trial {
    pub scenario: Scenario,
    pub contender: Contender,
    pub family: Family,
    /// When the contender starts, if that is after the load. What it takes to start is then added to
    /// the call's `omit`.
    pub late_start: Option<Duration>,
    /// For the daemon's `--state`.
    pub state: Option<PathBuf>,
}

/// What a run came to, from the scenario's `omit` on.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Figures {
    pub contender: Contender,
    /// What the call waited, there and back. Beside pages, only while one loads.
    pub call_p50_ms: f64,
    pub call_p99_ms: f64,
    pub call_loss: f64,
    pub download_mbps: f64,
    pub upload_mbps: f64,
    /// The same for a mean flow of each group.
    pub flow_mbps: Vec<f64>,
    /// The mean time from a page's start to its last byte.
    pub page_ms: Option<f64>,
    /// The part of all packets that the modem or the router dropped, in the whole run.
    pub loss: f64,
}

/// The same, with the call's every packet.
#[derive(Clone, Serialize, Deserialize)]
pub struct Outcome {
    pub figures: Figures,
    pub echoes: Vec<Echo>,
}

impl Trial {
    pub fn new(scenario: Scenario, contender: Contender) -> Self {
        Self { scenario, contender, family: Family::Ipv4, late_start: None, state: None }
    }

    pub fn run(&self) -> Result<Outcome> {
        let (scenario, line) = (&self.scenario, Line::of(&self.scenario)?);
        let home = Home::build(scenario, line, self.family)?;
        let loads = Loads::prepare(scenario, &home)?;
        let begin = || self.contender.start(&home, scenario, line, self.state.as_deref());
        let early = self.late_start.is_none().then(begin);
        let mut daemon = early.transpose()?.flatten();
        let start = Instant::now() + LEAD;
        let mut call_omit = scenario.omit;
        let (carried, echoes) = thread::scope(|scope| {
            let call = scope.spawn(|| call::run(scenario, &home, start));
            let loading = scope.spawn(|| loads.run(start));
            let playing = scope.spawn(|| home.play(scenario, start));
            if let Some(time) = self.late_start {
                sleep_until(start + time)?;
                daemon = begin()?;
                let taken = start.elapsed() - time;
                call_omit += taken;
                ensure!(
                    call_omit < scenario.duration,
                    "the contender took {taken:.1?} to start, which leaves none of the call to count"
                );
            }
            joined(playing.join())?;
            anyhow::Ok((joined(loading.join())?, joined(call.join())?))
        })?;
        let (mut dropped, packets) = home.drops_and_packets()?;
        if let Some(daemon) = &daemon {
            dropped += daemon.links()?.iter().map(|link| link.dropped).sum::<u64>();
        }
        let seconds = (scenario.duration - scenario.omit).as_secs_f64();
        let rates = || carried.bytes.iter().map(|bytes| *bytes as f64 * 8.0 / 1e6 / seconds);
        let total = |reverse| {
            let flows = rates().zip(&scenario.flows).filter(|(_, flow)| flow.reverse == reverse);
            flows.fold(0.0, |sum, (rate, _)| sum + rate)
        };
        let pages: Vec<Range<Duration>> =
            carried.pages.into_iter().filter(|page| page.start >= scenario.omit).collect();
        let counts = |echo: &&Echo| match pages.is_empty() {
            true => echo.sent >= call_omit,
            false => pages.iter().any(|page| page.contains(&echo.sent)),
        };
        let ([call_p50_ms, call_p99_ms], call_loss) = call::summarize(echoes.iter().filter(counts));
        let loading: Duration = pages.iter().map(|page| page.end - page.start).sum();
        let figures = Figures {
            contender: self.contender,
            call_p50_ms,
            call_p99_ms,
            call_loss,
            download_mbps: total(false),
            upload_mbps: total(true),
            flow_mbps: (rates().zip(&scenario.flows))
                .map(|(rate, flow)| rate / f64::from(flow.count))
                .collect(),
            page_ms: (!pages.is_empty()).then(|| loading.as_secs_f64() * 1e3 / pages.len() as f64),
            loss: dropped as f64 / packets.max(1) as f64,
        };
        Ok(Outcome { figures, echoes })
    }
}

/// Whether this kernel has the qdiscs.
pub fn can_run_here() -> Result<bool> {
    let namespace = Namespace::new()?;
    let has = |kind| namespace.run(&format!("tc qdisc replace dev lo root {kind}")).is_ok();
    Ok(["fq", "cake", "netem"].into_iter().all(has))
}

/// A scenario's one link, and its way back.
#[derive(Clone, Copy)]
struct Line<'a> {
    down: &'a Link,
    up: &'a Link,
}

impl<'a> Line<'a> {
    fn of(scenario: &'a Scenario) -> Result<Self> {
        let name = &scenario.name;
        let [down, up] = scenario.links.as_slice() else {
            bail!("{name}: a home has one link, with a reverse_capacity");
        };
        ensure!(
            down.upstream && up.reverses.is_some(),
            "{name}: a home's link is upstream, and has a reverse_capacity"
        );
        ensure!(
            down.outages.is_empty() && down.qdisc.is_empty() && down.loss.get() == 0.0,
            "{name}: a home's link takes no outages, qdisc or loss"
        );
        if let Some(flow) = scenario.flows.iter().find(|flow| !is_at_home(flow)) {
            bail!("{name}: flow {:?} is of a kind that only `testbed` runs", flow.name);
        }
        let calls = scenario.flows.iter().filter(|flow| flow.transport == Transport::Call);
        ensure!(calls.map(|call| call.count).sum::<u32>() == 1, "{name}: a home has one call");
        Ok(Self { down, up })
    }
}

fn is_at_home(flow: &Flow) -> bool {
    let is_known = match flow.transport {
        Transport::Cubic | Transport::Bbr => {
            flow.peak_rate.is_none() && !(flow.reverse && flow.size.is_some())
        }
        Transport::QuicCubic | Transport::QuicBbr => !flow.reverse,
        Transport::Call => true,
        _ => false,
    };
    is_known && flow.arrivals.is_none() && flow.jitter.is_zero() && !flow.ecn
}
