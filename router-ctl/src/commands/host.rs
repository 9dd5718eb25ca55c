//! `router-ctl host`.

use std::ffi::OsString;
use std::io;
use std::num::NonZeroU8;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::process::{self, ExitCode};
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Args;
use ipnet::IpNet;
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, getpgrp};
use router_daemon::flags::{network, spelled};
use router_daemon::service::{Supervisor, runtime, stop_signal};
use router_kernel::agent::{Agent, AgentOptions, MOST_PEERS};
use router_kernel::cgroup::Cgroup;
use router_kernel::privilege;
use router_units::Rate;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::sleep;

/// How often the agent checks that its cgroup is still the one at its path.
const WATCH_PERIOD: Duration = Duration::from_millis(100);

#[derive(Args)]
pub(crate) struct Options {
    /// The networks whose hosts may see the TCP option
    #[arg(long, value_name = "CIDR,...", required = true, value_delimiter = ',', value_parser = network)]
    peers: Vec<IpNet>,
    /// How many fair shares each connection claims, from 1 to 255
    #[arg(long, value_name = "N", default_value = "1", value_parser = spelled::<NonZeroU8>, allow_hyphen_values = true)]
    weight: NonZeroU8,
    /// A rate that each connection claims before the rest is shared
    #[arg(long, value_name = "RATE", value_parser = spelled::<Rate>, allow_hyphen_values = true)]
    min_rate: Option<Rate>,
    /// Serve the new connections of this cgroup and those below it, until stopped
    #[arg(
        long,
        value_name = "PATH",
        conflicts_with = "command",
        required_unless_present = "command"
    )]
    cgroup: Option<PathBuf>,
    /// Run this in a cgroup of its own, and exit as it does
    #[arg(last = true)]
    command: Vec<OsString>,
}

pub(crate) fn run(options: &Options) -> Result<ExitCode> {
    ensure!(
        options.peers.len() <= MOST_PEERS,
        "--peers takes at most {MOST_PEERS} networks: merge some"
    );
    privilege::require()?;
    let agent = AgentOptions {
        peers: options.peers.clone(),
        weight: options.weight,
        min_rate: options.min_rate.unwrap_or_default(),
    };
    runtime()?.block_on(async {
        match &options.cgroup {
            Some(path) => serve(path, &agent).await.map(|()| ExitCode::SUCCESS),
            None => wrap(&options.command, &agent).await,
        }
    })
}

/// systemd makes a service's cgroup anew when it restarts, so this follows the path.
async fn serve(path: &Path, options: &AgentOptions) -> Result<()> {
    let mut stop = pin!(stop_signal()?);
    let mut agent = Some(Agent::start(Cgroup::open(path)?, options)?);
    log::info!("serving new connections of {}", path.display());
    let mut supervisor = Supervisor::ready();
    loop {
        tokio::select! {
            () = &mut stop => break,
            () = sleep(WATCH_PERIOD) => supervisor.still_alive(),
        }
        if agent.take_if(|agent| !agent.cgroup().exists()).is_some() {
            log::warn!("{} is gone; waiting for it to come back", path.display());
        }
        if agent.is_none()
            && let Ok(cgroup) = Cgroup::open(path)
        {
            agent = Some(Agent::start(cgroup, options)?);
            log::info!("serving new connections of {}", path.display());
        }
    }
    supervisor.stopping();
    Ok(())
}

async fn wrap(words: &[OsString], options: &AgentOptions) -> Result<ExitCode> {
    // Caught before there is anything to clean up.
    let [mut terminate, mut hangup, mut interrupt, mut quit] = [
        signal(SignalKind::terminate())?,
        signal(SignalKind::hangup())?,
        signal(SignalKind::interrupt())?,
        signal(SignalKind::quit())?,
    ];
    let agent =
        Agent::start(Cgroup::temporary(&format!("router-ctl-{}", process::id()))?, options)?;
    let mut command = process::Command::new(&words[0]);
    agent.cgroup().contain(command.args(&words[1..]))?;
    let mut child = match tokio::process::Command::from(command).spawn() {
        Ok(child) => child,
        Err(error) => {
            log::error!("cannot run {}: {error}", words[0].display());
            // As a shell would.
            return Ok(ExitCode::from(if error.kind() == io::ErrorKind::NotFound {
                127
            } else {
                126
            }));
        }
    };
    let status = loop {
        let caught = tokio::select! {
            status = child.wait() => break status?,
            _ = terminate.recv() => Signal::SIGTERM,
            _ = hangup.recv() => Signal::SIGHUP,
            _ = interrupt.recv() => Signal::SIGINT,
            _ = quit.recv() => Signal::SIGQUIT,
        };
        // A terminal sends its keys' signals to the command as well, and twice often means "now".
        let is_from_keyboard =
            matches!(caught, Signal::SIGINT | Signal::SIGQUIT) && is_in_foreground();
        if let Some(pid) = child.id().filter(|_| !is_from_keyboard) {
            let _ = kill(Pid::from_raw(pid.cast_signed()), caught);
        }
    };
    Ok(ExitCode::from(
        status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1) as u8
    ))
}

fn is_in_foreground() -> bool {
    // SAFETY: the call takes a descriptor and no memory.
    (0..=2).any(|stream| unsafe { libc::tcgetpgrp(stream) } == getpgrp().as_raw())
}
