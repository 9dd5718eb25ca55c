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

/// The machine's own addresses, those of `interface` first. `None` unless the machine routes, and the
/// interface has an address and is not its way out. A server's own traffic is its link's whole load.
pub fn own_addresses(interface: &Interface, netlink: &mut Netlink) -> Option<Vec<IpAddr>> {
    let is_on = |path: &&str| fs::read_to_string(path).is_ok_and(|value| value.trim() != "0");
    let is_way_out =
        ANYWHERE.into_iter().any(|address| netlink.way_to(address) == Some(interface.index));
    if !FORWARDING.iter().any(is_on) || is_way_out || interface.master.is_some() {
        return None;
    }
    let mut all = netlink.own_addresses().ok()?;
    all.retain(|(_, address)| !address.is_loopback());
    all.sort_by_key(|(ifindex, _)| *ifindex != interface.index);
    let has_address = all.first().is_some_and(|(ifindex, _)| *ifindex == interface.index);
    has_address.then(|| all.into_iter().map(|(_, address)| address).collect())
}
