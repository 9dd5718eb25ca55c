//! Why a driver refuses XDP. It gives its reason in words only over netlink.

use std::os::fd::{AsRawFd, BorrowedFd, RawFd};

use netlink_packet_core::NLM_F_ACK;
use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::link::{LinkAttribute, LinkMessage, LinkXdp};
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_ROUTE;

use super::{attribute, encode, text, u32_at};

const ONLY_IF_FREE: u32 = 1;
const DRIVER_MODE: u32 = 4;
/// In a reply: the code follows the header, and the words follow a copy of the request's.
const CODE_OFFSET: usize = 16;
const WORDS_OFFSET: usize = 36;
const NLMSGERR_ATTR_MSG: u16 = 1;

/// Asks once more for what has just been refused.
pub(crate) fn drivers_reason(program: BorrowedFd<'_>, ifindex: u32) -> Option<String> {
    let socket = Socket::new(NETLINK_ROUTE).ok()?;
    socket.set_ext_ack(true).and_then(|()| socket.set_cap_ack(true)).ok()?;
    let set = |program: RawFd, flags| {
        let mut message = LinkMessage::default();
        message.header.index = ifindex;
        message
            .attributes
            .push(LinkAttribute::Xdp(vec![LinkXdp::Fd(program), LinkXdp::Flags(flags)]));
        socket.send(&encode(RouteNetlinkMessage::SetLink(message), NLM_F_ACK), 0).ok()?;
        socket.recv_from_full().ok().map(|(reply, _)| reply)
    };
    let reply = set(program.as_raw_fd(), DRIVER_MODE | ONLY_IF_FREE)?;
    if u32_at(&reply, CODE_OFFSET) == 0 {
        // The obstacle has gone meanwhile, and a program attached this way would outlive the daemon.
        set(-1, DRIVER_MODE);
        return None;
    }
    let words = attribute(reply.get(WORDS_OFFSET..)?, NLMSGERR_ATTR_MSG)?;
    Some(String::from_utf8_lossy(text(Some(words))).into_owned())
}
