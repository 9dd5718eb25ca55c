//! A home's namespaces.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use router_kernel::netlink::QdiscStats;
use router_sim::scenario::{Scenario, Slots, Transport, user_address};

use super::Line;
use crate::awake::Awake;
use crate::interrupt::sleep_until;
use crate::namespace::Namespace;
use crate::network::{Event, Shaper, events, forwarding_namespace, quiet_namespace};
use crate::process::output;

/// The router's interfaces to the modem and to the user, as a scenario's daemon knows them.
pub(super) const WAN: &str = "in";
pub(super) const INNER: &str = "out";
/// Without ARP a device addresses frames to itself, so all have one address.
const MAC: &str = "02:00:00:00:00:01";
/// The numbers of the networks. Each server has one from the last on.
const LAN: usize = 0;
const LINE: usize = 1;
const BACKHAUL: usize = 2;
const FIRST_SERVER: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    /// Behind NAT.
    Ipv4,
    Ipv6,
    /// IPv4, with all but the call in one tunnel from the user to the internet.
    Tunnel,
}

pub(super) struct Home {
    pub user: Namespace,
    pub router: Namespace,
    /// For each group of flows.
    pub servers: Vec<Server>,
    modem: Namespace,
    download: Shaper,
    internet: Namespace,
    _awake: Awake,
}

pub(super) struct Server {
    pub host: Namespace,
    pub address: IpAddr,
}

impl Home {
    pub(super) fn build(scenario: &Scenario, line: Line<'_>, family: Family) -> Result<Self> {
        let (user, router) = (family.host()?, family.router()?);
        let (modem, internet) = (family.router()?, family.router()?);
        family.join((&user, "eth0"), (&router, INNER), LAN)?;
        family.join((&router, WAN), (&modem, "inner0"), LINE)?;
        family.join((&modem, "outer0"), (&internet, "access0"), BACKHAUL)?;
        for (namespace, network) in [(&modem, LINE), (&internet, BACKHAUL)] {
            let inner = family.address(network, 1);
            for behind in (LAN..network).map(|behind| family.prefix(behind)) {
                namespace.ip(&format!("route add {behind} via {inner}"))?;
            }
        }
        let download = Shaper::add(&modem, "inner0", line.down)?;
        Shaper::add(&modem, "outer0", line.up)?;
        let local = line.down.local_slots;
        for (namespace, device, slots) in [
            (&internet, "access0", line.down.slots),
            (&router, INNER, local),
            (&user, "eth0", local),
        ] {
            if slots.is_some() {
                netem(namespace, device, Duration::ZERO, slots)?;
            }
        }
        if family == Family::Tunnel {
            dig_tunnel(&user, &internet)?;
        }
        if family != Family::Ipv6 {
            let rules = format!(
                "table ip home {{\nchain nat {{\ntype nat hook postrouting priority 100\noifname \"{WAN}\" masquerade\n}}\n}}\n"
            );
            output(router.command("nft").args(["-f", "-"]), &rules)?;
        }
        let mut servers = Vec::new();
        for (number, flow) in scenario.flows.iter().enumerate() {
            let network = FIRST_SERVER + number;
            let (host, port) = (family.host()?, server_port(number));
            family.join((&host, "eth0"), (&internet, &port), network)?;
            netem(&internet, &port, flow.base_rtt, line.down.slots)?;
            let (server, gateway) = (family.prefix(network), family.address(LAN, 2));
            match family {
                // Each group of flows is a machine.
                Family::Ipv4 => {
                    let own = user_address(number);
                    user.ip(&format!(
                        "address add {own} dev eth0\nroute add {server} via {gateway} src {own}"
                    ))?;
                    router.ip(&format!("route add {own} dev {INNER}"))?;
                }
                Family::Tunnel if flow.transport != Transport::Call => {
                    user.ip(&format!("route add {server} dev vpn0"))?
                }
                _ => {}
            }
            servers.push(Server { host, address: family.address(network, 1).parse()? });
        }
        Ok(Self { user, router, servers, modem, download, internet, _awake: Awake::keep() })
    }

    /// Changes the line and the routes as the scenario has it, and returns after the last change.
    pub(super) fn play(&self, scenario: &Scenario, start: Instant) -> Result<()> {
        let link = &scenario.links[0];
        for (at, event) in events(scenario) {
            sleep_until(start + at)?;
            match event {
                Event::Change(_) => self.download.set(link, link.at(at).0)?,
                Event::Replay(_, span) => self.download.replay(link, span)?,
                Event::Reroute(flow, base_rtt) => {
                    netem(&self.internet, &server_port(flow), base_rtt, link.slots)?
                }
                Event::Cut(_) | Event::Mend(_) => bail!("a home's link takes no outages"),
            }
        }
        Ok(())
    }

    /// What the qdiscs of the modem and the router dropped, and what the modem was offered.
    pub(super) fn drops_and_packets(&self) -> Result<(u64, u64)> {
        let (mut drops, mut packets) = (0, 0);
        self.modem.netlink()?.root_qdiscs(|fifo: QdiscStats| {
            drops += u64::from(fifo.drops);
            packets += u64::from(fifo.sent_packets) + u64::from(fifo.drops);
        })?;
        self.router.netlink()?.root_qdiscs(|qdisc| drops += u64::from(qdisc.drops))?;
        Ok((drops, packets))
    }
}

fn server_port(flow: usize) -> String {
    format!("server{flow}")
}

fn netem(namespace: &Namespace, device: &str, delay: Duration, slots: Option<Slots>) -> Result<()> {
    let slot = slots.map(|slots| {
        format!("slot {}us {}us", slots.shortest.as_micros(), slots.longest.as_micros())
    });
    let (delay, slot) = (delay.as_micros(), slot.unwrap_or_default());
    namespace
        .run(&format!(
            "tc qdisc replace dev {device} root netem delay {delay}us {slot} limit 1000000"
        ))
        .map(drop)
}

fn dig_tunnel(user: &Namespace, internet: &Namespace) -> Result<()> {
    let family = Family::Tunnel;
    let [inner, outer, far] =
        [(LAN, 1), (LINE, 1), (BACKHAUL, 2)].map(|(network, host)| family.address(network, host));
    user.ip(&format!("link add vpn0 type ipip local {inner} remote {far}\nlink set vpn0 up"))?;
    internet.ip(&format!("link add vpn0 type ipip local {far} remote {outer}\nlink set vpn0 up\nroute add {inner} dev vpn0"))
}

impl Family {
    fn host(self) -> Result<Namespace> {
        self.prepare(quiet_namespace()?)
    }

    fn router(self) -> Result<Namespace> {
        let router = self.prepare(forwarding_namespace()?)?;
        router.sysctl(&[("ipv6/conf/all/forwarding", "1")]).map(|()| router)
    }

    fn prepare(self, namespace: Namespace) -> Result<Namespace> {
        if self == Self::Ipv6 {
            namespace.sysctl(&[
                ("ipv6/conf/default/disable_ipv6", "0"),
                ("ipv6/conf/default/addr_gen_mode", "1"),
            ])?;
        }
        Ok(namespace)
    }

    /// The first end is host 1 of the `network`, and has the second as its way out.
    fn join(
        self,
        inner: (&Namespace, &str),
        outer: (&Namespace, &str),
        network: usize,
    ) -> Result<()> {
        inner.0.connect(inner.1, outer.0, outer.1)?;
        let length = if self == Self::Ipv6 { "64 nodad" } else { "24" };
        for ((namespace, device), host) in [(inner, 1), (outer, 2)] {
            let address = self.address(network, host);
            namespace.ip(&format!(
                "link set {device} address {MAC} arp off\naddress add {address}/{length} dev {device}"
            ))?;
        }
        inner.0.ip(&format!("route add default via {}", self.address(network, 2)))
    }

    fn address(self, network: usize, host: u8) -> String {
        match self {
            Self::Ipv4 | Self::Tunnel => format!("10.8.{network}.{host}"),
            Self::Ipv6 => format!("fd00:8:{network}::{host}"),
        }
    }

    fn prefix(self, network: usize) -> String {
        self.address(network, 0) + if self == Self::Ipv6 { "/64" } else { "/24" }
    }
}
