//! A router's inner interface, which its line's traffic shares with what stays in the home.

use std::fs;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use router_kernel::netlink::{Interface, Netlink};

/// Addresses for documentation, which only a default route leads to (RFC 5737 and RFC 3849).
const ANYWHERE: [IpAddr; 2] = [
    IpAddr::V4(Ipv4Addr::new(203, 0, 113, 1)),
    IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 0xffff, 0, 0, 0, 0, 1)),
];
const FORWARDING: [&str; 2] =
    ["/proc/sys/net/ipv4/ip_forward", "/proc/sys/net/ipv6/conf/all/forwarding"];

/// The default is a machine that has no address.
#[derive(Default)]
pub struct Addressing {
    forwards: bool,
    ways_out: [Option<u32>; 2],
    /// Each with the index of its interface, sorted by that.
    addresses: Vec<(u32, IpAddr)>,
}

impl Addressing {
    pub fn read(netlink: &mut Netlink) -> Self {
        let is_on = |path: &&str| fs::read_to_string(path).is_ok_and(|value| value.trim() != "0");
        let mut addresses = netlink.own_addresses().unwrap_or_default();
        addresses.retain(|(_, address)| !address.is_loopback());
        addresses.sort_by_key(|(ifindex, _)| *ifindex);
        let ways_out = ANYWHERE.map(|address| netlink.way_to(address));
        Self { forwards: FORWARDING.iter().any(is_on), ways_out, addresses }
    }

    /// Whether the machine routes, and the interface has an address and is not its way out. A server's own
    /// traffic is its link's whole load.
    pub fn is_inner(&self, interface: &Interface) -> bool {
        self.forwards
            && !self.ways_out.contains(&Some(interface.index))
            && interface.master.is_none()
            && self.on(interface).next().is_some()
    }

    pub(crate) fn on(&self, interface: &Interface) -> impl Iterator<Item = IpAddr> {
        let start = self.addresses.partition_point(|(ifindex, _)| *ifindex < interface.index);
        self.addresses[start..].iter().take_while(|own| own.0 == interface.index).map(|own| own.1)
    }

    /// All of the machine's, those of `interface` first.
    pub(crate) fn starting_with(&self, interface: &Interface) -> impl Iterator<Item = IpAddr> {
        let others = self.addresses.iter().filter(|own| own.0 != interface.index);
        self.on(interface).chain(others.map(|own| own.1))
    }
}
