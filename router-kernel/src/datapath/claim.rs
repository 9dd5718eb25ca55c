//! Keeps two daemons off one link.
//!
//! A claim is an abstract socket. Its name is private to the network namespace, as interface
//! indices are, and the kernel frees it however the daemon ends.

use std::io;
use std::os::fd::AsRawFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener};

use nix::sys::socket::{self, AddressFamily, SockFlag, SockType, UnixAddr, sockopt};

use super::Direction;
use crate::error::Doing;
use crate::netlink::Interface;
use crate::{Error, Result, privilege};

pub(super) struct Claim {
    socket: Option<UnixListener>,
}

impl Claim {
    pub(super) fn new(interface: &Interface, direction: Direction) -> Result<Self> {
        let name = format!("router-ctl/{}/{}", interface.index, direction.name());
        match SocketAddr::from_abstract_name(&name)
            .and_then(|address| UnixListener::bind_addr(&address))
            .and_then(|socket| socket.set_nonblocking(true).map(|()| socket))
        {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => {}
            bound => return Ok(Self { socket: Some(bound.doing("claim the link")?) }),
        }
        // Any user can take such a name, and must not be able to keep the daemon out.
        match holder(&name) {
            Ok(pid) if privilege::is_network_admin(pid) => Err(Error::Taken {
                iface: interface.name.clone(),
                direction: direction.name(),
                pid,
            }),
            _ => {
                log::warn!(
                    "something other than a daemon holds @{name}: a second daemon would not be noticed"
                );
                Ok(Self { socket: None })
            }
        }
    }

    /// Each rival leaves a connection behind, and a full backlog would refuse the next one.
    pub(super) fn drain(&self) {
        const AT_ONCE: usize = 64;
        if let Some(socket) = &self.socket {
            socket.incoming().take(AT_ONCE).map_while(Result::ok).for_each(drop);
        }
    }
}

fn holder(name: &str) -> nix::Result<i32> {
    let flags = SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC;
    let probe = socket::socket(AddressFamily::Unix, SockType::Stream, flags, None)?;
    socket::connect(probe.as_raw_fd(), &UnixAddr::new_abstract(name.as_bytes())?)?;
    Ok(socket::getsockopt(&probe, sockopt::PeerCredentials)?.pid())
}
