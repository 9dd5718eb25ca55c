//! A small home with real Ethernet, for tests of who is who.
//!
//! ```text
//! laptop, phone ── lan0 (a bridge), router (NAT for IPv4), wan0 ── internet
//! ```

use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::time::Duration;

use anyhow::Result;

use crate::namespace::Namespace;
use crate::network::forwarding_namespace;
use crate::process::output;

/// Each has IPv4 first.
pub const SERVER: [&str; 2] = ["198.51.100.2", "2001:db8:1::2"];
pub const OUTER: [&str; 2] = ["198.51.100.1", "2001:db8:1::1"];
pub const GATEWAY: [&str; 2] = ["192.168.1.1", "2001:db8:2::1"];
pub const LAPTOP: Identity =
    Identity { mac: "02:00:00:00:00:0a", addresses: ["192.168.1.10", "2001:db8:2::a"] };
pub const PHONE: Identity =
    Identity { mac: "02:00:00:00:00:0b", addresses: ["192.168.1.11", "2001:db8:2::b"] };

pub struct Identity {
    pub mac: &'static str,
    pub addresses: [&'static str; 2],
}

pub struct House {
    pub laptop: Namespace,
    pub phone: Namespace,
    pub router: Namespace,
    pub internet: Namespace,
}

/// One UDP flow each way.
pub struct Exchange {
    pub near: UdpSocket,
    far: UdpSocket,
}

impl House {
    pub fn new() -> Result<Self> {
        let [laptop, phone, internet] = [Namespace::new()?, Namespace::new()?, Namespace::new()?];
        let router = forwarding_namespace()?;
        for namespace in [&laptop, &phone, &router, &internet] {
            namespace.sysctl(&[
                ("ipv6/conf/default/disable_ipv6", "0"),
                ("ipv6/conf/default/accept_dad", "0"),
            ])?;
        }
        router.sysctl(&[("ipv6/conf/all/forwarding", "1")])?;
        router.connect("wan0", &internet, "eth0")?;
        router.ip("link add lan0 type bridge mcast_snooping 0\nlink set lan0 up")?;
        configure(&router, "lan0", GATEWAY, None)?;
        configure(&router, "wan0", OUTER, Some(SERVER))?;
        configure(&internet, "eth0", SERVER, Some(OUTER))?;
        for (host, identity, port) in [(&laptop, LAPTOP, "port0"), (&phone, PHONE, "port1")] {
            router.connect(port, host, "eth0")?;
            router.ip(&format!("link set {port} master lan0"))?;
            host.ip(&format!("link set eth0 address {}", identity.mac))?;
            configure(host, "eth0", identity.addresses, Some(GATEWAY))?;
        }
        let house = Self { laptop, phone, router, internet };
        house.add_rule("nat", "postrouting", "meta nfproto ipv4 oifname wan0 masquerade")?;
        Ok(house)
    }

    /// To the router's firewall, in a chain of this `kind` on this `hook`.
    pub fn add_rule(&self, kind: &str, hook: &str, rule: &str) -> Result<()> {
        let table = format!(
            "table inet home {{\nchain {kind}_{hook} {{\ntype {kind} hook {hook} priority 0\n{rule}\n}}\n}}\n"
        );
        output(self.router.command("nft").args(["-f", "-"]), &table).map(drop)
    }

    /// From this address of `host` to the server.
    pub fn exchange(&self, host: &Namespace, address: &str) -> Result<Exchange> {
        let address: IpAddr = address.parse()?;
        let far =
            self.internet.enter(|| UdpSocket::bind((SERVER[usize::from(address.is_ipv6())], 0)))?;
        let near = host.enter(|| UdpSocket::bind((address, 0)))?;
        near.connect(far.local_addr()?)?;
        for socket in [&near, &far] {
            socket.set_read_timeout(Some(Duration::from_millis(200)))?;
        }
        Ok(Exchange { near, far })
    }
}

impl Exchange {
    /// Sends a datagram there and back. It may be lost while neighbours are being found.
    pub fn echo(&self) -> Option<SocketAddr> {
        let mut bytes = [0; 100];
        self.near.send(&bytes).ok()?;
        let (_, from) = self.far.recv_from(&mut bytes).ok()?;
        self.far.send_to(&bytes, from).ok()?;
        self.near.recv(&mut bytes).ok().map(|_| from)
    }
}

/// Both ends of a connection that `client` opens to this `address` of `server`.
pub fn connect(client: &Namespace, address: &str, server: &Namespace) -> Result<[TcpStream; 2]> {
    let listener = server.enter(|| TcpListener::bind((address, 0)))?;
    let near = client.enter(|| TcpStream::connect(listener.local_addr()?))?;
    Ok([near, listener.accept()?.0])
}

fn configure(
    host: &Namespace,
    device: &str,
    [v4, v6]: [&str; 2],
    gateway: Option<[&str; 2]>,
) -> Result<()> {
    let routes: String = gateway
        .iter()
        .flatten()
        .map(|gateway| format!("\nroute add default via {gateway}"))
        .collect();
    host.ip(&format!(
        "address add {v4}/24 dev {device}\naddress add {v6}/64 dev {device} nodad{routes}"
    ))
}
