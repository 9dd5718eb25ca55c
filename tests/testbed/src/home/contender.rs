//! What runs on a home's router.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use router_daemon::input::Pacing;
use router_laws::units::Rate;
use router_sim::scenario::{CapacityTrace, Link, Scenario, daemon_config};
use serde::{Deserialize, Serialize};

use super::Line;
use super::network::{Home, WAN};
use crate::daemon::Daemon;

/// The parts of the line that SQM is usually given.
const SQM_UPLOAD: f64 = 0.98;
const SQM_DOWNLOAD: f64 = 0.95;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Contender {
    /// Nothing but the modem's buffer
    Fifo,
    /// CAKE both ways, with an IFB for the download
    Sqm,
    /// The same at the least rate of a line that varies, and not at its mean
    SqmAtLeast,
    /// The README's first command, or the scenario's groups and weights
    RouterCtl,
    /// The same with --pacing off, as on a kernel without fq
    Unpaced,
}

impl Contender {
    pub fn name(self) -> &'static str {
        match self {
            Self::Fifo => "FIFO",
            Self::Sqm => "SQM",
            Self::SqmAtLeast => "SQM, at the least rate",
            Self::RouterCtl => "router-ctl",
            Self::Unpaced => "router-ctl, unpaced",
        }
    }

    fn download_for_sqm(self, link: &Link, duration: Duration) -> Rate {
        let steps =
            (0..).map(|step| CapacityTrace::STEP * step).take_while(|time| *time < duration);
        let rates: Vec<Rate> = steps.map(|time| link.at(time).0).collect();
        match self {
            Self::SqmAtLeast => rates.into_iter().fold(Rate::MAX, Rate::min),
            _ => rates.iter().copied().sum::<Rate>() * (rates.len() as f64).recip(),
        }
    }

    /// Returns its daemon, if it has one.
    pub(super) fn start(
        self,
        home: &Home,
        scenario: &Scenario,
        line: Line<'_>,
        state: Option<&Path>,
    ) -> Result<Option<Daemon>> {
        let pacing = match self {
            Self::Fifo => return Ok(None),
            Self::Sqm | Self::SqmAtLeast => {
                return sqm(home, line, self.download_for_sqm(line.down, scenario.duration))
                    .map(|()| None);
            }
            Self::RouterCtl => None,
            Self::Unpaced => Some(Pacing::Off),
        };
        let mut scenario = scenario.clone();
        scenario.links[0].pacing = pacing;
        let config =
            daemon_config::text(&scenario, 0, Duration::ZERO).context("the link has no law")?;
        let flags = state.map(|folder| format!("--state {}", folder.display()));
        let daemon = Daemon::with_config(&home.router, &config, &flags.unwrap_or_default())?;
        let is_as_meant =
            daemon.links()?.iter().all(|link| link.pacing == (self == Self::RouterCtl));
        ensure!(
            is_as_meant,
            "the daemon does not pace as it was told: {}",
            daemon.process.stderr()
        );
        Ok(Some(daemon))
    }
}

fn sqm(home: &Home, line: Line<'_>, download: Rate) -> Result<()> {
    let (down, up) = (download * SQM_DOWNLOAD, line.up.capacity * SQM_UPLOAD);
    let (down, up) = (down.bps().round(), up.bps().round());
    home.router.ip("link add ifb4wan type ifb\nlink set ifb4wan up")?;
    [
        format!("tc qdisc add dev {WAN} root cake bandwidth {up}bit"),
        format!("tc qdisc add dev ifb4wan root cake bandwidth {down}bit ingress"),
        format!("tc qdisc add dev {WAN} ingress"),
        format!(
            "tc filter add dev {WAN} ingress matchall action mirred egress redirect dev ifb4wan"
        ),
    ]
    .iter()
    .try_for_each(|command| home.router.run(command).map(drop))
}
