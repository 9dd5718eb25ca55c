//! Interfaces and qdiscs, through route netlink.
//!
//! Replies are read in place and only for the attributes needed. Polling a backlog then allocates
//! nothing, and an attribute from a newer kernel cannot fail a read.

mod features;
mod filter;
mod interface;
mod qdisc;

use std::io;

pub use interface::{Interface, InterfaceEvents};
use netlink_packet_core::{
    NLA_HEADER_SIZE, NLM_F_ACK, NLM_F_DUMP, NLM_F_REQUEST, NetlinkBuffer, NetlinkMessage, NlaBuffer,
};
use netlink_packet_route::RouteNetlinkMessage;
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_ROUTE;
pub use qdisc::QdiscStats;

use crate::Result;
use crate::error::Doing;

/// The kernel fills at most this much of a dump at a time.
const REPLY_BYTES: usize = 32 << 10;

/// A connection to the network namespace that it was opened in.
pub struct Netlink {
    socket: Socket,
    /// Requests that are made all the time, encoded once.
    qdisc_dump: Vec<u8>,
    class_dump: Vec<u8>,
    reply: Vec<u8>,
}

impl Netlink {
    pub fn open() -> Result<Self> {
        Socket::new(NETLINK_ROUTE).map(Self::over).doing("open a netlink socket")
    }

    fn over(socket: Socket) -> Self {
        Self {
            socket,
            qdisc_dump: encode(
                RouteNetlinkMessage::GetQueueDiscipline(Default::default()),
                NLM_F_DUMP,
            ),
            class_dump: encode(
                RouteNetlinkMessage::GetTrafficClass(Default::default()),
                NLM_F_DUMP,
            ),
            reply: Vec::with_capacity(REPLY_BYTES),
        }
    }

    fn dump(&mut self, request: RouteNetlinkMessage, visit: impl FnMut(&[u8])) -> io::Result<()> {
        self.socket.send(&encode(request, NLM_F_DUMP), 0)?;
        self.receive(visit)
    }

    fn change(&mut self, request: RouteNetlinkMessage, flags: u16) -> io::Result<()> {
        self.socket.send(&encode(request, flags | NLM_F_ACK), 0)?;
        self.receive(|_| ())
    }

    /// Passes the payload of each message to `visit`, up to the one that ends the reply.
    fn receive(&mut self, mut visit: impl FnMut(&[u8])) -> io::Result<()> {
        loop {
            self.reply.clear();
            self.socket.recv(&mut self.reply, 0)?;
            let mut rest = self.reply.as_slice();
            while !rest.is_empty() {
                let message = NetlinkBuffer::new_checked(rest).map_err(io::Error::other)?;
                if matches!(i32::from(message.message_type()), libc::NLMSG_DONE | libc::NLMSG_ERROR)
                {
                    return match u32_at(message.payload(), 0).cast_signed() {
                        0.. => Ok(()),
                        code => Err(io::Error::from_raw_os_error(-code)),
                    };
                }
                visit(message.payload());
                rest =
                    rest.get((message.length() as usize).next_multiple_of(4)..).unwrap_or_default();
            }
        }
    }
}

fn encode(request: RouteNetlinkMessage, flags: u16) -> Vec<u8> {
    let mut message = NetlinkMessage::from(request);
    message.header.flags = flags | NLM_F_REQUEST;
    message.finalize();
    let mut bytes = vec![0; message.buffer_len()];
    message.serialize(&mut bytes);
    bytes
}

/// The value of the attribute `kind` among `attributes`.
fn attribute(mut attributes: &[u8], kind: u16) -> Option<&[u8]> {
    // Running off the end would make an error, which allocates.
    while attributes.len() >= NLA_HEADER_SIZE {
        let first = NlaBuffer::new_checked(attributes).ok()?;
        let length = usize::from(first.length());
        if first.kind() == kind {
            return attributes.get(NLA_HEADER_SIZE..length);
        }
        attributes = attributes.get(length.next_multiple_of(4)..)?;
    }
    None
}

/// A string attribute's bytes, without the terminator.
fn text(value: Option<&[u8]>) -> &[u8] {
    value.and_then(|bytes| bytes.split(|byte| *byte == 0).next()).unwrap_or_default()
}

/// The native integer at `offset`, or zero if the bytes are too few.
fn u32_at(bytes: &[u8], offset: usize) -> u32 {
    bytes.get(offset..).and_then(<[u8]>::first_chunk).copied().map_or(0, u32::from_ne_bytes)
}

fn u64_at(bytes: &[u8], offset: usize) -> u64 {
    bytes.get(offset..).and_then(<[u8]>::first_chunk).copied().map_or(0, u64::from_ne_bytes)
}
