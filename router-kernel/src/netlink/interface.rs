//! Network interfaces, and news of changes to them.

use std::io;
use std::os::fd::{AsRawFd, RawFd};

use netlink_packet_route::RouteNetlinkMessage;
use netlink_sys::protocols::NETLINK_ROUTE;
use netlink_sys::{Socket, SocketAddr};
use router_units::Rate;
use router_units::text::suggest;

use super::{Netlink, attribute, text, u32_at};
use crate::error::Doing;
use crate::{Error, Result};

/// `struct ifinfomsg`.
const HEADER_BYTES: usize = 16;
const IFLA_XDP_ATTACHED: u16 = 2;
const IFLA_XDP_SKB_PROG_ID: u16 = 6;
const ARPHRD_RAWIP: u16 = 519;
const ETHTOOL_GSET: u32 = 1;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Interface {
    pub index: u32,
    pub name: String,
    /// The driver of a virtual device, such as `veth` or `bond`. Empty for a real one.
    pub kind: String,
    pub mtu: u32,
    pub is_up: bool,
    pub has_xdp_program: bool,
    pub(crate) has_generic_xdp_program: bool,
    link_layer: u16,
}

impl Netlink {
    pub fn interfaces(&mut self) -> Result<Vec<Interface>> {
        let mut interfaces = Vec::new();
        let request = RouteNetlinkMessage::GetLink(Default::default());
        self.dump(request, |message| interfaces.extend(Interface::parse(message)))
            .doing("list the interfaces")?;
        Ok(interfaces)
    }
}

impl Interface {
    fn parse(message: &[u8]) -> Option<Self> {
        let (header, attributes) = message.split_at_checked(HEADER_BYTES)?;
        let nested = |outer, inner| attribute(attribute(attributes, outer)?, inner);
        let string = |value| String::from_utf8_lossy(text(value)).into_owned();
        Some(Self {
            index: u32_at(header, 4),
            name: string(attribute(attributes, libc::IFLA_IFNAME)),
            kind: string(nested(libc::IFLA_LINKINFO, libc::IFLA_INFO_KIND)),
            mtu: u32_at(attribute(attributes, libc::IFLA_MTU)?, 0),
            is_up: u32_at(header, 8) & libc::IFF_RUNNING as u32 != 0,
            has_xdp_program: nested(libc::IFLA_XDP, IFLA_XDP_ATTACHED)
                .is_some_and(|mode| mode != [0]),
            has_generic_xdp_program: nested(libc::IFLA_XDP, IFLA_XDP_SKB_PROG_ID).is_some(),
            link_layer: u16::from_ne_bytes([header[2], header[3]]),
        })
    }

    pub fn named<'a>(interfaces: &'a [Self], name: &str) -> Result<&'a Self> {
        interfaces.iter().find(|interface| interface.name == name).ok_or_else(|| {
            let names: Vec<&str> =
                interfaces.iter().map(|interface| interface.name.as_str()).collect();
            Error::NoInterface { name: name.to_owned(), remedy: suggest(name, &names) }
        })
    }

    /// Whether its packets have no Ethernet header.
    pub fn starts_at_ip(&self) -> Result<bool> {
        match self.link_layer {
            libc::ARPHRD_ETHER | libc::ARPHRD_LOOPBACK => Ok(false),
            libc::ARPHRD_NONE
            | libc::ARPHRD_VOID
            | libc::ARPHRD_PPP
            | libc::ARPHRD_TUNNEL
            | libc::ARPHRD_TUNNEL6
            | libc::ARPHRD_SIT
            | libc::ARPHRD_IPGRE
            | ARPHRD_RAWIP => Ok(true),
            kind => Err(Error::LinkLayer { iface: self.name.clone(), kind }),
        }
    }

    /// The negotiated speed, if the driver knows one.
    pub fn speed(&self, netlink: &Netlink) -> Option<Rate> {
        // `struct ethtool_cmd`. Unlike sysfs, the ioctl answers for the socket's own namespace.
        let mut command = [0_u32; 11];
        command[0] = ETHTOOL_GSET;
        // SAFETY: zero is a valid `ifreq`.
        let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
        for (to, from) in request.ifr_name.iter_mut().zip(self.name.bytes()) {
            *to = from as libc::c_char;
        }
        request.ifr_ifru.ifru_data = command.as_mut_ptr().cast();
        // SAFETY: the request points to a buffer of the size that this command fills.
        if unsafe {
            libc::ioctl(netlink.socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request)
        } != 0
        {
            return None;
        }
        let megabits = command[3] & 0xffff | command[7] << 16;
        (megabits != 0 && megabits != u32::MAX).then(|| Rate::from_bps(f64::from(megabits) * 1e6))
    }
}

/// Becomes readable when any interface is made, changed or deleted.
pub struct InterfaceEvents(Socket);

impl InterfaceEvents {
    pub fn open() -> Result<Self> {
        let open = || {
            let mut socket = Socket::new(NETLINK_ROUTE)?;
            socket.bind(&SocketAddr::new(0, libc::RTMGRP_LINK as u32))?;
            socket.set_non_blocking(true)?;
            io::Result::Ok(Self(socket))
        };
        open().doing("subscribe to interface changes")
    }

    /// Discards the news. The reader lists the interfaces anew, so that lost news does no harm.
    pub fn clear(&self) {
        let more = |error: io::Error| error.raw_os_error() == Some(libc::ENOBUFS);
        while self.0.recv(&mut [0_u8; 64].as_mut_slice(), 0).map_or_else(more, |_| true) {}
    }
}

impl AsRawFd for InterfaceEvents {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}
