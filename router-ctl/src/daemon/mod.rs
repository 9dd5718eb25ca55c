//! `router-ctl run`: the control loop, and what it answers to.

mod census;
mod link;
mod links;
mod memory;
mod meter;
mod metrics;
mod server;
mod socket;

use std::net::{SocketAddr, TcpListener};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::Args;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use router_input::Document;
use router_kernel::netlink::InterfaceEvents;
use router_kernel::privilege::{self, Capability};
use router_laws::text::Spelled;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;
use tokio_timerfd::Delay;

use self::links::Links;
use self::server::Order;
use self::socket::ControlSocket;
use crate::commands::{Supervisor, runtime};
use crate::config::{self, Capacity, LinkConfig, LinkFlags};
use crate::control::{Reply, Request};

/// After news of interfaces, more usually follows. One look then covers it all.
const SETTLING_TIME: Duration = Duration::from_millis(20);

#[derive(Args)]
pub(crate) struct Options {
    #[command(flatten)]
    link: LinkFlags,
    /// Control the links that this TOML file lists
    #[arg(long, value_name = "FILE", conflicts_with = "link")]
    config: Option<PathBuf>,
    /// Where status, top, reload and set reach this daemon [default: /run/router-ctl/control.sock]
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
    /// Serve /metrics for Prometheus on this address
    #[arg(long, value_name = "ADDR:PORT")]
    metrics: Option<SocketAddr>,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    memory::use_one_arena();
    let configs = options.links()?;
    let interface_events = InterfaceEvents::open()?;
    let mut links = Links::new()?;
    links.check(&configs)?;
    privilege::require()?;
    let socket = ControlSocket::bind(options.socket.as_deref())?;
    let bind_metrics = |address| {
        TcpListener::bind(address).with_context(|| format!("cannot serve metrics on {address}"))
    };
    let metrics = options.metrics.map(bind_metrics).transpose()?;
    // Each link holds two descriptors.
    let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files)?;
    // Root reads other users' files by a capability, and a reload must read what the start did.
    privilege::drop_all_but(if options.config.is_some() {
        &[Capability::CAP_DAC_READ_SEARCH]
    } else {
        &[]
    })?;

    runtime()?.block_on(async {
        // Signals are caught before anything is attached, so that none can skip the clean-up.
        let mut stops = [signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?];
        let mut hangups = signal(SignalKind::hangup())?;
        links.apply(configs)?;
        memory::give_back();
        let mut orders = server::start(socket.as_ref(), metrics)?;
        // SAFETY: the events own their socket, which stays open for as long as they do.
        let interface_events = unsafe {
            AsyncFd::register_with_interest(interface_events, Interest::READABLE | Interest::ERROR)
        }?;
        let mut supervisor = Supervisor::ready();
        let mut timer = Delay::new(Instant::now())?;
        let [terminate, interrupt] = &mut stops;
        loop {
            tokio::select! {
                biased;
                _ = terminate.recv() => break,
                _ = interrupt.recv() => break,
                _ = hangups.recv() => drop(reload(options, &mut links)),
                news = interface_events.ready(Interest::READABLE | Interest::ERROR) => {
                    news?.clear_ready();
                    interface_events.get_ref().clear();
                    links.look_at_interfaces_by(Instant::now() + SETTLING_TIME);
                }
                woken = &mut timer => woken?,
                Some(order) = orders.recv() => obey(order, options, &mut links),
            }
            // After any event, so that none of them can starve the links.
            timer.reset(links.run_due()?);
            supervisor.still_alive();
            obey_waiting(&mut orders, options, &mut links);
        }
        supervisor.stopping();
        Ok(())
    })
}

impl Options {
    fn links(&self) -> Result<Vec<LinkConfig>> {
        match &self.config {
            Some(path) => Ok(config::parse(&Document::read(path)?)?),
            None => Ok(vec![self.link.link()?]),
        }
    }
}

/// A loop that is always due would otherwise never get to its orders.
fn obey_waiting(orders: &mut mpsc::Receiver<Order>, options: &Options, links: &mut Links) {
    if let Ok(order) = orders.try_recv() {
        obey(order, options, links);
    }
}

fn obey(Order { request, reply }: Order, options: &Options, links: &mut Links) {
    let outcome = match request {
        Request::Status => Ok(Reply::Status(links.status())),
        Request::Reload => reload(options, links).map(Reply::Done),
        Request::SetCapacity { link, capacity } => Capacity::read(&capacity)
            .map_err(Into::into)
            .and_then(|capacity| links.set_capacity(&link, capacity))
            .map(Reply::Done),
    };
    // The asker may have left.
    let _ = reply.send(outcome.unwrap_or_else(|error| Reply::Error(format!("{error:#}"))));
}

fn reload(options: &Options, links: &mut Links) -> Result<String> {
    let outcome = (options.config.as_ref())
        .context("this daemon was started with flags, so it has no file to read: use --config")
        .and_then(|_| links.apply(options.links()?))
        .context("the running configuration stays");
    memory::give_back();
    match &outcome {
        Ok(changes) => log::info!("reloaded: {changes}"),
        Err(error) => log::error!("{error:#}"),
    }
    outcome
}
