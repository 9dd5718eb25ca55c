//! Echo requests, and what comes back of them.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::time::{Duration, SystemTime};

use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt,
    sockopt,
};
use router_common::frame::fold;
use socket2::{Domain, Protocol, Socket, Type};

/// The types of a request, its reply, and the news that it ran out of hops.
const IPV4_TYPES: [u8; 3] = [8, 0, 11];
const IPV6_TYPES: [u8; 3] = [128, 129, 3];
const HEADER_BYTES: usize = 8;
const IPV6_HEADER_BYTES: usize = 40;

/// For one version of IP. Opening it takes `CAP_NET_RAW`, and using it does not.
pub struct EchoSocket {
    socket: Socket,
    is_ipv6: bool,
}

/// It comes back in any answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Token(pub u32);

#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub to: IpAddr,
    pub token: Token,
    pub hops: u8,
    /// The index of the interface to leave by, or zero for the route's.
    pub ifindex: u32,
}

#[derive(Clone, Copy, Debug)]
pub struct Answer {
    pub from: IpAddr,
    pub token: Token,
    /// Whether it is from a router on the way, where the request ran out of hops.
    pub has_expired: bool,
    /// How long it waited to be read.
    pub age: Duration,
}

impl EchoSocket {
    pub fn open(is_ipv6: bool) -> io::Result<Self> {
        let socket = match is_ipv6 {
            true => Socket::new(Domain::IPV6, Type::RAW, Some(Protocol::ICMPV6))?,
            false => Socket::new(Domain::IPV4, Type::RAW, Some(Protocol::ICMPV4))?,
        };
        socket.set_nonblocking(true)?;
        Ok(Self { socket, is_ipv6 })
    }

    pub fn reaches(&self, address: IpAddr) -> bool {
        address.is_ipv6() == self.is_ipv6
    }

    /// The kernel then reads its clock for every packet that arrives, which costs a little.
    pub fn keep_time(&self, is_on: bool) -> io::Result<()> {
        Ok(setsockopt(&self.socket, sockopt::ReceiveTimestampns, &is_on)?)
    }

    pub fn send(&self, request: Request) -> io::Result<()> {
        let mut packet = [self.types()[0], 0, 0, 0, 0, 0, 0, 0];
        packet[4..].copy_from_slice(&request.token.0.to_be_bytes());
        let to = SockaddrStorage::from(SocketAddr::new(request.to, 0));
        let send = |packet: &[u8], way: ControlMessage<'_>| {
            sendmsg(
                self.socket.as_raw_fd(),
                &[IoSlice::new(packet)],
                &[way],
                MsgFlags::empty(),
                Some(&to),
            )
        };
        if self.is_ipv6 {
            // The kernel fills in the checksum.
            self.socket.set_unicast_hops_v6(request.hops.into())?;
            let way = libc::in6_pktinfo {
                ipi6_addr: libc::in6_addr { s6_addr: [0; 16] },
                ipi6_ifindex: request.ifindex,
            };
            return Ok(send(&packet, ControlMessage::Ipv6PacketInfo(&way)).map(drop)?);
        }
        let checksum =
            !fold(u64::from(u16::from_be_bytes([packet[0], 0])) + u64::from(request.token.0));
        packet[2..4].copy_from_slice(&checksum.to_be_bytes());
        self.socket.set_ttl_v4(request.hops.into())?;
        let any = libc::in_addr { s_addr: 0 };
        let way = libc::in_pktinfo {
            ipi_ifindex: request.ifindex.cast_signed(),
            ipi_spec_dst: any,
            ipi_addr: any,
        };
        Ok(send(&packet, ControlMessage::Ipv4PacketInfo(&way)).map(drop)?)
    }

    /// Fails once nothing more waits. The socket also gets all other ICMP, which is `None`.
    pub fn receive(&self) -> io::Result<Option<Answer>> {
        let (mut bytes, mut control) = ([0; 160], [0; 64]);
        let mut buffers = [IoSliceMut::new(&mut bytes)];
        let message = recvmsg::<SockaddrStorage>(
            self.socket.as_raw_fd(),
            &mut buffers,
            Some(&mut control),
            MsgFlags::empty(),
        )?;
        let age = message.cmsgs()?.find_map(|control| match control {
            ControlMessageOwned::ScmTimestampns(time) => {
                (SystemTime::UNIX_EPOCH + time.into()).elapsed().ok()
            }
            _ => None,
        });
        let from = message.address.and_then(|from| {
            let v4 = from.as_sockaddr_in().map(|from| IpAddr::V4(from.ip()));
            v4.or_else(|| from.as_sockaddr_in6().map(|from| IpAddr::V6(from.ip())))
        });
        let length = message.bytes;
        let answer = |(from, (token, has_expired))| Answer {
            from,
            token,
            has_expired,
            age: age.unwrap_or_default(),
        };
        Ok(from.zip(self.parse(&bytes[..length])).map(answer))
    }

    fn parse(&self, packet: &[u8]) -> Option<(Token, bool)> {
        // Only IPv4's sockets get the outer header.
        let icmp = if self.is_ipv6 { packet } else { self.after_ip_header(packet)? };
        let ([request, reply, expired], kind) = (self.types(), *icmp.first()?);
        let (echo, wanted) = match kind == expired {
            true => (self.after_ip_header(icmp.get(HEADER_BYTES..)?)?, request),
            false => (icmp, reply),
        };
        let token = u32::from_be_bytes(*echo.get(4..)?.first_chunk()?);
        (echo[0] == wanted).then_some((Token(token), kind == expired))
    }

    fn after_ip_header<'a>(&self, packet: &'a [u8]) -> Option<&'a [u8]> {
        packet.get(
            if self.is_ipv6 { IPV6_HEADER_BYTES } else { usize::from(packet.first()? & 0xf) * 4 }..,
        )
    }

    fn types(&self) -> [u8; 3] {
        if self.is_ipv6 { IPV6_TYPES } else { IPV4_TYPES }
    }
}

impl AsFd for EchoSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
