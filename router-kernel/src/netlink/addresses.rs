//! Who has which address: this machine, its neighbours, and the way to everyone else.

use std::fmt;
use std::net::IpAddr;

use netlink_packet_route::route::{RouteAttribute, RouteMessage};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};

use super::{Netlink, attribute, u32_at};
use crate::Result;
use crate::error::Doing;

/// `struct ifaddrmsg`, `struct ndmsg` and `struct rtmsg`.
const ADDRESS_HEADER_BYTES: usize = 8;
const NEIGHBOUR_HEADER_BYTES: usize = 12;
const ROUTE_HEADER_BYTES: usize = 12;
/// Entries of devices without ARP hold the device's own address.
const RESOLVED: u16 =
    libc::NUD_REACHABLE | libc::NUD_STALE | libc::NUD_DELAY | libc::NUD_PROBE | libc::NUD_PERMANENT;

/// An Ethernet address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Mac(pub [u8; 6]);

impl Netlink {
    /// Each with the index of its interface.
    pub fn own_addresses(&mut self) -> Result<Vec<(u32, IpAddr)>> {
        let parse = |message: &[u8]| {
            let (header, all) = message.split_at_checked(ADDRESS_HEADER_BYTES)?;
            // On a point-to-point link, the second is the peer's.
            let own = attribute(all, libc::IFA_LOCAL).or_else(|| attribute(all, libc::IFA_ADDRESS));
            Some((u32_at(header, 4), ip_address(own?)?))
        };
        self.list(RouteNetlinkMessage::GetAddress(Default::default()), parse)
            .doing("list the addresses")
    }

    pub fn neighbours(&mut self) -> Result<Vec<(IpAddr, Mac)>> {
        let parse = |message: &[u8]| {
            let (header, all) = message.split_at_checked(NEIGHBOUR_HEADER_BYTES)?;
            let is_resolved = u16::from_ne_bytes([header[8], header[9]]) & RESOLVED != 0;
            let mac = Mac(attribute(all, libc::NDA_LLADDR)?.try_into().ok()?);
            is_resolved.then_some((ip_address(attribute(all, libc::NDA_DST)?)?, mac))
        };
        self.list(RouteNetlinkMessage::GetNeighbour(Default::default()), parse)
            .doing("list the neighbours")
    }

    /// The index of the interface by which a packet for `address` would leave, if there is a route. Nothing is sent.
    pub fn way_to(&mut self, address: IpAddr) -> Option<u32> {
        let mut request = RouteMessage::default();
        request.header.address_family =
            if address.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 };
        request.attributes.push(RouteAttribute::Destination(address.into()));
        let mut found = None;
        let read = |message: &[u8]| {
            let all = message.get(ROUTE_HEADER_BYTES..).unwrap_or_default();
            found = attribute(all, libc::RTA_OIF).map(|index| u32_at(index, 0));
        };
        self.request(RouteNetlinkMessage::GetRoute(request), 0, read).ok().and(found)
    }
}

impl Mac {
    /// Six pairs of hexadecimal digits, with colons or hyphens between them.
    pub fn parse(text: &str) -> Option<Self> {
        let is_pair =
            |pair: &&str| pair.len() == 2 && pair.bytes().all(|digit| digit.is_ascii_hexdigit());
        let byte = |pair| u8::from_str_radix(Some(pair).filter(is_pair)?, 16).ok();
        let bytes: Option<Vec<u8>> = text.trim().split([':', '-']).map(byte).collect();
        bytes?.try_into().ok().map(Self)
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.map(|byte| format!("{byte:02x}")).join(":"))
    }
}

pub(super) fn ip_address(bytes: &[u8]) -> Option<IpAddr> {
    let v4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
    v4.or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()
}
