//! Which addresses are one machine. A thread follows the kernel's neighbours, since a list of them can be long.

use std::collections::HashMap;
use std::net::IpAddr;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use router_kernel::netlink::{Failures, InterfaceEvents, Mac, Netlink};

/// Between two lists the thread rests for this long, or for so many times what the last one took.
const REST: (Duration, u32) = (Duration::from_millis(20), 100);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) enum Identity {
    Router,
    Neighbour(Mac),
    /// One that lies beyond another router, or on a link without Ethernet.
    Address(IpAddr),
}

/// The addresses of this machine and of its neighbours, at one time.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Machines(pub HashMap<IpAddr, Identity>);

pub(super) struct MachineWatch {
    news: Receiver<Machines>,
    latest: Arc<Machines>,
}

impl MachineWatch {
    pub(super) fn start() -> Result<Self> {
        let (events, mut netlink) = (InterfaceEvents::of_addresses()?, Netlink::open()?);
        let (latest, (sender, news)) =
            (Arc::new(Machines::read(&mut netlink)?), mpsc::sync_channel(1));
        let (mut known, mut failures) = (latest.0.clone(), Failures::default());
        let follow = move || loop {
            let _ = poll(&mut [PollFd::new(events.as_fd(), PollFlags::POLLIN)], PollTimeout::NONE);
            events.clear();
            let start = Instant::now();
            let machines = failures.tolerate(Machines::read(&mut netlink));
            let rest = (start.elapsed() * REST.1).max(REST.0);
            if let Some(machines) = machines.filter(|machines| machines.0 != known) {
                known.clone_from(&machines.0);
                if sender.send(machines).is_err() {
                    return;
                }
            }
            thread::sleep(rest);
        };
        thread::Builder::new().name("neighbours".to_owned()).spawn(follow)?;
        Ok(Self { news, latest })
    }

    /// Returns whether there was news.
    pub(super) fn refresh(&mut self) -> bool {
        self.news.try_recv().map(|machines| self.latest = Arc::new(machines)).is_ok()
    }

    pub(super) fn latest(&self) -> &Arc<Machines> {
        &self.latest
    }
}

impl Machines {
    fn read(netlink: &mut Netlink) -> router_kernel::Result<Self> {
        let neighbours = netlink
            .neighbours()?
            .into_iter()
            .map(|(address, mac)| (address, Identity::Neighbour(mac)));
        let own =
            netlink.own_addresses()?.into_iter().map(|(_, address)| (address, Identity::Router));
        Ok(Self(neighbours.chain(own).collect()))
    }

    pub(super) fn identity(&self, address: IpAddr) -> Option<Identity> {
        self.0.get(&address).copied()
    }
}

impl Identity {
    pub(super) fn mac(self) -> Option<Mac> {
        if let Self::Neighbour(mac) = self { Some(mac) } else { None }
    }
}
