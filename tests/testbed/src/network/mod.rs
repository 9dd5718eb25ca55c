//! A scenario's network, in namespaces.
//!
//! Every link is a router of its own, which its data enters by `in` and leaves by `out`. Every
//! group of flows has a sending and a receiving host. A fabric between them steers each packet to
//! the next router of its path, and adds the delays. Acknowledgements return through the same
//! routers.

mod router;
mod shaper;
mod steering;
mod timeline;

use std::net::Ipv4Addr;
use std::time::Instant;

use anyhow::{Result, ensure};
use router_laws::units::text::Spelled;
use router_sim::scenario::{Flow, Scenario, Transport};

pub use self::router::Router;
pub(crate) use self::shaper::Shaper;
use self::steering::Steering;
pub(crate) use self::steering::delay_of_data;
pub(crate) use self::timeline::{Event, events};
use crate::awake::Awake;
use crate::interrupt::sleep_until;
use crate::namespace::Namespace;

/// Every test host's address is in here.
pub const HOSTS: &str = "10.0.0.0/8";
/// Each link and each group of flows has a /24.
const MOST_OF_EACH: usize = 250;

pub struct Network {
    /// For each link but the ways back.
    pub routers: Vec<Router>,
    /// For each group of flows.
    pub hosts: Vec<Hosts>,
    pub fabric: Namespace,
    steering: Steering,
    _awake: Awake,
}

pub struct Hosts {
    pub sender: Namespace,
    pub receiver: Namespace,
    pub sender_address: Ipv4Addr,
    pub receiver_address: Ipv4Addr,
}

impl Network {
    pub fn build(scenario: &Scenario) -> Result<Self> {
        ensure!(
            scenario.links.len().max(scenario.flows.len()) <= MOST_OF_EACH,
            "the testbed takes at most {MOST_OF_EACH} links and groups of flows"
        );
        let fabric = forwarding_namespace()?;
        let routers = (0..scenario.links.len())
            .filter(|&number| scenario.links[number].reverses.is_none())
            .map(|number| Router::build(&fabric, scenario, number));
        let routers = routers.collect::<Result<Vec<_>>>()?;
        let hosts = scenario
            .flows
            .iter()
            .enumerate()
            .map(|(number, flow)| Hosts::build(&fabric, number, flow, scenario));
        let hosts = hosts.collect::<Result<Vec<_>>>()?;
        let steering = Steering::start(&fabric, scenario, &hosts)?;
        let network = Self { routers, hosts, fabric, steering, _awake: Awake::keep() };
        network.rehearse_outage(scenario)?;
        Ok(network)
    }

    /// For each of the scenario's links.
    pub(crate) fn shapers(&self) -> impl Iterator<Item = &Shaper> {
        let forward = self.routers.iter().map(|router| &router.shaper);
        forward.chain(self.routers.iter().filter_map(|router| router.reverse_shaper.as_ref()))
    }

    /// Pulls the cable behind the link with this number, and puts it back at `until`.
    pub fn unplug(&self, link: usize, until: Instant) -> Result<()> {
        self.fabric.ip(&format!("link set from-link{link} down"))?;
        sleep_until(until)?;
        self.fabric.ip(&format!("link set from-link{link} up"))?;
        self.steering.restore(&self.fabric)
    }
}

impl Hosts {
    fn build(fabric: &Namespace, number: usize, flow: &Flow, scenario: &Scenario) -> Result<Self> {
        let control = if matches!(flow.transport, Transport::Bbr | Transport::Dctcp) {
            flow.transport.spell()
        } else {
            "cubic".to_owned()
        };
        let host = |role: &str, side: u8| {
            let host = quiet_namespace()?;
            host.sysctl(&[
                ("ipv4/tcp_ecn", if flow.ecn { "1" } else { "2" }),
                ("ipv4/tcp_no_metrics_save", "1"),
                ("ipv4/ip_default_ttl", "255"),
            ])?;
            plug(fabric, &format!("{role}{number}"), &host, "eth0", [side, number as u8])?;
            host.ip(&format!("route add default via 10.{side}.{number}.1 congctl {control}"))?;
            // Only to count what reaches the host.
            fabric.run(&format!("tc qdisc add dev {role}{number} root pfifo limit 10000"))?;
            if !scenario.offloads {
                host.run("ethtool -K eth0 tx off tso off gso off")?;
            }
            anyhow::Ok(host)
        };
        let [from, to] = if flow.reverse { [2, 1] } else { [1, 2] };
        let (sender, receiver) = (host("sender", from)?, host("receiver", to)?);
        let address = |side| Ipv4Addr::new(10, side, number as u8, 2);
        Ok(Self { sender, receiver, sender_address: address(from), receiver_address: address(to) })
    }
}

/// One that sends nothing of its own accord.
pub fn quiet_namespace() -> Result<Namespace> {
    let namespace = Namespace::new()?;
    namespace.sysctl(&[("ipv6/conf/default/disable_ipv6", "1")])?;
    Ok(namespace)
}

pub fn forwarding_namespace() -> Result<Namespace> {
    let namespace = quiet_namespace()?;
    for key in
        ["all/rp_filter", "default/rp_filter", "all/send_redirects", "default/send_redirects"]
    {
        namespace.sysctl(&[(&format!("ipv4/conf/{key}"), "0")])?;
    }
    namespace.sysctl(&[("ipv4/ip_forward", "1")])?;
    Ok(namespace)
}

/// Joins `other` to the fabric, as 10.a.b.2 and 10.a.b.1.
fn plug(
    fabric: &Namespace,
    port: &str,
    other: &Namespace,
    device: &str,
    [a, b]: [u8; 2],
) -> Result<()> {
    fabric.connect(port, other, device)?;
    // A full queue would drop ARP too. Without it a device addresses frames to itself.
    let set_up = |end: &str, host: u8| {
        format!(
            "link set {end} address 02:00:00:00:00:01 arp off\naddress add 10.{a}.{b}.{host}/24 dev {end}"
        )
    };
    fabric.ip(&set_up(port, 1))?;
    other.ip(&set_up(device, 2))
}
