//! A netlink socket that recovers from a failed exchange.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::time::{Duration, Instant};

use netlink_packet_core::{NLM_F_DUMP_INTR, NetlinkBuffer};
use netlink_sys::Socket;

use super::u32_at;
use crate::Result;

/// An interface may have 64 KiB of other names.
const REPLY_BYTES: usize = 128 << 10;
const WARNING_SPACING: Duration = Duration::from_secs(10);

pub(super) struct Connection {
    protocol: isize,
    socket: Socket,
    /// The rest of an earlier reply may still come, and would be taken for the next one.
    is_out_of_step: bool,
    reply: Vec<u8>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reply {
    Whole,
    /// A list changed while the kernel went through it, so entries may be missing.
    Interrupted,
}

/// Keeps reads that fail again and again from filling the log.
#[derive(Default)]
pub struct Failures {
    last_warning: Option<Instant>,
}

impl Connection {
    pub(super) fn open(protocol: isize) -> io::Result<Self> {
        let (socket, reply) = (Socket::new(protocol)?, Vec::with_capacity(REPLY_BYTES));
        Ok(Self { protocol, socket, is_out_of_step: false, reply })
    }

    /// Passes the payload of each message to `visit`, up to the one that ends the reply.
    pub(super) fn ask(
        &mut self,
        request: &[u8],
        mut visit: impl FnMut(&[u8]),
    ) -> io::Result<Reply> {
        if std::mem::replace(&mut self.is_out_of_step, true) {
            self.socket = Socket::new(self.protocol)?;
        }
        self.socket.send(request, 0)?;
        let mut reply = Reply::Whole;
        loop {
            self.reply.clear();
            // The kernel answers before a call returns, so what is not there was lost.
            self.socket.recv(&mut self.reply, libc::MSG_DONTWAIT)?;
            let mut rest = self.reply.as_slice();
            while !rest.is_empty() {
                let message = NetlinkBuffer::new_checked(rest).map_err(io::Error::other)?;
                if message.flags() & NLM_F_DUMP_INTR != 0 {
                    reply = Reply::Interrupted;
                }
                if matches!(i32::from(message.message_type()), libc::NLMSG_DONE | libc::NLMSG_ERROR)
                {
                    self.is_out_of_step = false;
                    return match u32_at(message.payload(), 0).cast_signed() {
                        0.. => Ok(reply),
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

impl AsRawFd for Connection {
    fn as_raw_fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }
}

impl Failures {
    /// For a read that will be tried again.
    pub fn tolerate<T>(&mut self, read: Result<T>) -> Option<T> {
        if let Err(error) = &read
            && self.last_warning.is_none_or(|last| last.elapsed() >= WARNING_SPACING)
        {
            self.last_warning = Some(Instant::now());
            log::warn!("{error}; the links carry on, and this is tried again");
        }
        read.ok()
    }
}
