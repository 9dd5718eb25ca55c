//! A scenario's network, in namespaces.
//!
//! Every link is a router of its own, with an `in` and a shaped `out` interface. Every group of
//! flows has a sending and a receiving host. A fabric between them steers each packet to the next
//! link of its path, by the interface that it came from, and adds the delays. Acknowledgements
//! return through the same routers.

mod steering;

use std::fs::File;
use std::net::Ipv4Addr;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nix::errno::Errno;
use router_input::Hook;
use router_laws::link::LawChoice;
use router_laws::text::Spelled;
use router_laws::{Bytes, Probability, Rate};
use router_sim::scenario::{Flow, Link, Scenario, Transport};
use serde_json::Value;

use self::steering::Steering;
use crate::awake::Awake;
use crate::daemon::Daemon;
use crate::interrupt::sleep_until;
use crate::namespace::Namespace;

/// Every test host's address is in here.
pub const HOSTS: &str = "10.0.0.0/8";
/// Each link and each group of flows has a /24.
const MOST_OF_EACH: usize = 250;
/// The shaper's bucket, which must cover the lateness of its own timer.
const BUCKET: Duration = Duration::from_micros(500);
/// Up to here a shaper queues, drops and counts single packets, as a wire has them. Beyond, a timer
/// for each would take a whole core, and the senders would be too slow to fill the queue.
const FASTEST_SPLITTING: Rate = Rate::from_bps(500e6);
/// The most that segmentation offload makes of 64 KiB.
const FRAMES_IN_BATCH: f64 = 46.0;

pub struct Network {
    pub routers: Vec<Router>,
    /// For each group of flows.
    pub hosts: Vec<Hosts>,
    pub fabric: Namespace,
    steering: Steering,
    _awake: Awake,
}

pub struct Router {
    pub daemon: Option<Daemon>,
    pub namespace: Namespace,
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
        let routers = scenario
            .links
            .iter()
            .enumerate()
            .map(|(number, link)| Router::build(&fabric, number, link));
        let routers = routers.collect::<Result<Vec<_>>>()?;
        let hosts = scenario
            .flows
            .iter()
            .enumerate()
            .map(|(number, flow)| Hosts::build(&fabric, number, flow, scenario));
        let hosts = hosts.collect::<Result<Vec<_>>>()?;
        let steering = Steering::start(&fabric, scenario, &hosts)?;
        Ok(Self { routers, hosts, fabric, steering, _awake: Awake::keep() })
    }

    /// Pulls the cable behind the link with this number, and puts it back at `until`.
    pub fn unplug(&self, link: usize, until: Instant) -> Result<()> {
        self.fabric.ip(&format!("link set from-link{link} down"))?;
        sleep_until(until)?;
        self.fabric.ip(&format!("link set from-link{link} up"))?;
        self.steering.restore(&self.fabric)
    }
}

impl Router {
    fn build(fabric: &Namespace, number: usize, link: &Link) -> Result<Self> {
        let namespace = forwarding_namespace()?;
        plug(fabric, &format!("to-link{number}"), &namespace, "in", [3, number as u8])?;
        plug(fabric, &format!("from-link{number}"), &namespace, "out", [4, number as u8])?;
        namespace.ip(&format!(
            "route add default via 10.4.{number}.1\nroute add 10.1.0.0/16 via 10.3.{number}.1"
        ))?;
        shape(&namespace, link, link.capacity)?;
        if !link.qdisc.is_empty() {
            namespace.run(&format!("tc qdisc add dev out parent 1:1 {}", link.qdisc.join(" ")))?;
        }
        if link.loss > Probability::ZERO {
            let per_million = (link.loss.get() * 1e6).round();
            fabric.run("nft add table ip testbed")?;
            fabric.run(
                "nft add chain ip testbed loss { type filter hook prerouting priority 0 ; }",
            )?;
            fabric.run(&format!("nft add rule ip testbed loss iifname from-link{number} numgen random mod 1000001 < {per_million} drop"))?;
        }
        let daemon = link
            .law
            .as_ref()
            .map(|law| Daemon::with_config(&namespace, &config(link, link.capacity, law), ""));
        Ok(Self { daemon: daemon.transpose()?, namespace })
    }

    /// Gives the shaper and the daemon what the scenario has for `time`.
    pub(crate) fn change(&self, link: &Link, time: Duration) -> Result<()> {
        let (capacity, law) = link.at(time);
        shape(&self.namespace, link, capacity)?;
        self.daemon
            .iter()
            .zip(law)
            .try_for_each(|(daemon, law)| daemon.reload(&config(link, capacity, law)).map(drop))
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
            if !scenario.offloads {
                host.run("ethtool -K eth0 tx off tso off gso off")?;
            }
            anyhow::Ok(host)
        };
        let (sender, receiver) = (host("sender", 1)?, host("receiver", 2)?);
        // Only to count what is delivered.
        fabric.run(&format!("tc qdisc add dev receiver{number} root pfifo limit 10000"))?;
        let address = |side| Ipv4Addr::new(10, side, number as u8, 2);
        Ok(Self { sender, receiver, sender_address: address(1), receiver_address: address(2) })
    }
}

/// A tun device, without blocking or packet information.
pub fn open_tun(namespace: &Namespace, name: &str) -> Result<File> {
    let tun = namespace.enter(|| {
        File::options().read(true).write(true).custom_flags(libc::O_NONBLOCK).open("/dev/net/tun")
    })?;
    // SAFETY: zero is a valid `ifreq`.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    request.ifr_name.iter_mut().zip(name.bytes()).for_each(|(to, from)| *to = from as libc::c_char);
    request.ifr_ifru.ifru_flags = (libc::IFF_TUN | libc::IFF_NO_PI) as libc::c_short;
    // SAFETY: this command takes an `ifreq`.
    Errno::result(unsafe { libc::ioctl(tun.as_raw_fd(), libc::TUNSETIFF, &raw mut request) })?;
    Ok(tun)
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

fn shape(router: &Namespace, link: &Link, capacity: Rate) -> Result<()> {
    let (least_bucket, splitting) = if capacity <= FASTEST_SPLITTING {
        // This peak rate limits nothing, but tbf splits every batch that is larger than its `mtu`.
        (Bytes::FULL_FRAME * 2.0, "peakrate 1tbit mtu 1514")
    } else {
        (Bytes::FULL_FRAME * FRAMES_IN_BATCH, "")
    };
    let bucket = capacity.over(BUCKET).max(least_bucket).get().round();
    let (rate, limit) = (capacity.bps().round(), link.buffer_bytes().get().round());
    router
        .run(&format!(
            "tc qdisc replace dev out root handle 1: tbf rate {rate}bit burst {bucket} limit {limit} {splitting}"
        ))
        .map(drop)
}

fn config(link: &Link, capacity: Rate, law: &LawChoice) -> String {
    let params: String = law
        .params()
        .iter()
        .map(|(key, value)| format!("{key} = {}\n", Value::from(value.as_str())))
        .collect();
    format!(
        "[[link]]\niface = {:?}\nhook = {:?}\ncapacity = {:?}\nlaw = {:?}\nqueue = {:?}\ninterval = {:?}\nbuffer = {:?}\n[link.params]\n{params}",
        if link.hook == Hook::Xdp { "in" } else { "out" },
        link.hook.spell(),
        capacity.spell(),
        law.name(),
        link.queue.spell(),
        link.interval.spell(),
        link.buffer.spell(),
    )
}
