//! The kernel's connection tracking, which knows who is behind NAT.
//!
//! A program could ask it directly, but only on a kernel with BTF, which small routers lack.

use std::net::IpAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::{fs, io};

use netlink_packet_core::{NLA_F_NESTED, NLM_F_ACK, NLM_F_DUMP, NLM_F_REQUEST, NetlinkBuffer};
use netlink_sys::protocols::NETLINK_NETFILTER;
use netlink_sys::{Socket, SocketAddr};
use nix::sys::socket::{setsockopt, sockopt};
use router_common::flow::Key;
use router_common::packet::{TCP, UDP};

use super::addresses::ip_address;
use super::connection::Connection;
use super::{attribute, encode_attribute};
use crate::Result;
use crate::error::Doing;

const SETTINGS: &str = "/proc/sys/net/netfilter";
/// Each is the subsystem above the message.
const CT_GET: u16 = 0x101;
const CT_DELETE: u16 = 0x102;
/// The bits of the groups for connections that begin, change and end.
const NEW_GROUP: u32 = 1;
const UPDATE_GROUP: u32 = 2;
const DESTROY_GROUP: u32 = 4;
/// `struct nlmsghdr`, and `struct nfgenmsg`.
const NETLINK_HEADER_BYTES: usize = 16;
pub(super) const NETFILTER_HEADER_BYTES: usize = 4;
const CTA_TUPLE_ORIG: u16 = 1;
const CTA_TUPLE_REPLY: u16 = 2;
const CTA_MARK: u16 = 8;
const CTA_TUPLE_IP: u16 = 1;
const CTA_TUPLE_PROTO: u16 = 2;
/// The source and the destination, in IPv4 and in IPv6.
const CTA_IP: [[u16; 2]; 2] = [[1, 2], [3, 4]];
const CTA_PROTO_NUM: u16 = 1;
const CTA_PROTO_PORTS: [u16; 2] = [2, 3];
/// News of a few thousand connections can wait.
const NEWS_BUFFER_BYTES: usize = 4 << 20;
const MESSAGE_BYTES: usize = 8 << 10;

/// One connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tracked {
    /// Its packets as they arrive, before any translation: those of the end that opened it, and the replies.
    original: Key,
    reply: Key,
    pub mark: u32,
}

pub struct Conntrack(Connection);

/// Becomes readable when a connection begins or ends.
pub struct ConntrackNews {
    socket: Socket,
    message: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum News {
    Present(Tracked),
    Ended(Tracked),
    /// More came than could wait.
    Lost,
}

impl Conntrack {
    /// Without it there can be no NAT.
    pub fn is_loaded() -> bool {
        fs::exists(format!("{SETTINGS}/nf_conntrack_count")).unwrap_or(false)
    }

    pub(super) fn can_send_news() -> bool {
        fs::exists(format!("{SETTINGS}/nf_conntrack_events")).unwrap_or(false)
    }

    pub fn sends_news() -> bool {
        fs::read_to_string(format!("{SETTINGS}/nf_conntrack_events"))
            .is_ok_and(|value| value.trim() != "0")
    }

    pub fn open() -> Result<Self> {
        Connection::open(NETLINK_NETFILTER).map(Self).doing("ask the kernel's connection tracking")
    }

    pub fn visit_all(&mut self, mut visit: impl FnMut(Tracked)) -> Result<()> {
        let request = netfilter_request(CT_GET, NLM_F_DUMP, libc::AF_UNSPEC, &[]);
        let asked = self
            .0
            .ask(&request, |message| Tracked::parse(message).into_iter().for_each(&mut visit));
        asked.map(drop).doing("list the tracked connections")
    }

    /// The one whose packets arrive as `flow`, in either direction.
    pub fn find(&mut self, flow: &Key) -> Option<Tracked> {
        let ends = [flow.source(), flow.destination()];
        let (family, kinds) = if ends[0].0.is_ipv4() {
            (libc::AF_INET, CTA_IP[0])
        } else {
            (libc::AF_INET6, CTA_IP[1])
        };
        let (mut ip, mut protocol) =
            (Vec::new(), encode_attribute(CTA_PROTO_NUM, &[flow.protocol()]));
        for (((address, port), kind), port_kind) in ends.into_iter().zip(kinds).zip(CTA_PROTO_PORTS)
        {
            ip.extend(match address {
                IpAddr::V4(address) => encode_attribute(kind, &address.octets()),
                IpAddr::V6(address) => encode_attribute(kind, &address.octets()),
            });
            protocol.extend(encode_attribute(port_kind, &port.to_be_bytes()));
        }
        let nested = |kind: u16, inner: &[u8]| encode_attribute(kind | NLA_F_NESTED, inner);
        let tuple = [nested(CTA_TUPLE_IP, &ip), nested(CTA_TUPLE_PROTO, &protocol)].concat();
        let (request, mut found) =
            (netfilter_request(CT_GET, NLM_F_ACK, family, &nested(CTA_TUPLE_ORIG, &tuple)), None);
        self.0.ask(&request, |message| found = Tracked::parse(message)).ok().and(found)
    }
}

impl ConntrackNews {
    /// A mark can change at any time, but so does much else that is of no interest.
    pub fn open(follows_marks: bool) -> Result<Self> {
        let groups = NEW_GROUP | DESTROY_GROUP | if follows_marks { UPDATE_GROUP } else { 0 };
        let open = || {
            let mut socket = Socket::new(NETLINK_NETFILTER)?;
            socket.bind(&SocketAddr::new(0, groups))?;
            socket.set_non_blocking(true)?;
            // In a user namespace, the usual size must do.
            let _ = setsockopt(&socket, sockopt::RcvBufForce, &NEWS_BUFFER_BYTES);
            io::Result::Ok(Self { socket, message: Vec::with_capacity(MESSAGE_BYTES) })
        };
        open().doing("follow the kernel's connection tracking")
    }
}

/// It ends when nothing more waits.
impl Iterator for ConntrackNews {
    type Item = News;

    fn next(&mut self) -> Option<News> {
        loop {
            self.message.clear();
            match self.socket.recv(&mut self.message, 0) {
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => {
                    return Some(News::Lost);
                }
                received => received.ok()?,
            };
            if let Ok(message) = NetlinkBuffer::new_checked(self.message.as_slice())
                && let Some(tracked) = Tracked::parse(message.payload())
            {
                let has_ended = message.message_type() == CT_DELETE;
                return Some(if has_ended { News::Ended(tracked) } else { News::Present(tracked) });
            }
        }
    }
}

impl AsFd for ConntrackNews {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl Tracked {
    /// For each of its directions: its packets as they arrive, and as they leave.
    pub fn flows(&self) -> [[Key; 2]; 2] {
        [[self.original, self.reply.reversed()], [self.reply, self.original.reversed()]]
    }

    fn parse(message: &[u8]) -> Option<Self> {
        let all = message.get(NETFILTER_HEADER_BYTES..)?;
        let mark = attribute(all, CTA_MARK).and_then(|mark| mark.try_into().ok());
        Some(Self {
            original: tuple(attribute(all, CTA_TUPLE_ORIG)?)?,
            reply: tuple(attribute(all, CTA_TUPLE_REPLY)?)?,
            mark: mark.map_or(0, u32::from_be_bytes),
        })
    }
}

fn tuple(all: &[u8]) -> Option<Key> {
    let (ip, protocol) = (attribute(all, CTA_TUPLE_IP)?, attribute(all, CTA_TUPLE_PROTO)?);
    let number = *attribute(protocol, CTA_PROTO_NUM)?.first()?;
    let end = |side: usize| {
        let address = CTA_IP.iter().find_map(|kinds| attribute(ip, kinds[side]))?;
        let port =
            attribute(protocol, CTA_PROTO_PORTS[side]).filter(|_| matches!(number, TCP | UDP));
        Some((
            ip_address(address)?,
            port.and_then(|port| port.try_into().ok()).map_or(0, u16::from_be_bytes),
        ))
    };
    Some(Key::between(number, end(0)?, end(1)?))
}

pub(super) fn netfilter_request(kind: u16, flags: u16, family: i32, attributes: &[u8]) -> Vec<u8> {
    let mut bytes = [&[0; NETLINK_HEADER_BYTES][..], &[family as u8, 0, 0, 0], attributes].concat();
    let length = bytes.len() as u32;
    let mut header = NetlinkBuffer::new(&mut bytes);
    header.set_length(length);
    header.set_message_type(kind);
    header.set_flags(flags | NLM_F_REQUEST);
    bytes
}
