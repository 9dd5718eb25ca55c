//! Replies from the kernel that are lost or incomplete.

use std::fs;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use nix::sys::socket::{NetlinkAddr, getsockname};
use socket2::{SockFilter, Socket};
use testbed::daemon::Daemon;
use testbed::line::Line;

use crate::support::{PRICE, eventually, price};

const DROP_ALL: [SockFilter; 1] = [SockFilter::new(0x06, 0, 0, 0)];
/// Cuts each part of a list of interfaces after its first entry. The header is little-endian.
const KEEP_FIRST_INTERFACE: [SockFilter; 11] = [
    SockFilter::new(0x30, 0, 0, 4),
    SockFilter::new(0x15, 0, 8, libc::RTM_NEWLINK as u32),
    SockFilter::new(0x30, 0, 0, 6),
    SockFilter::new(0x45, 0, 6, libc::NLM_F_MULTI as u32),
    SockFilter::new(0x30, 0, 0, 1),
    SockFilter::new(0x64, 0, 0, 8),
    SockFilter::new(0x07, 0, 0, 0),
    SockFilter::new(0x30, 0, 0, 0),
    SockFilter::new(0x4c, 0, 0, 0),
    SockFilter::new(0x16, 0, 0, 0),
    SockFilter::new(0x06, 0, 0, u32::MAX),
];

/// Copies of the sockets on which the test's daemon asks the kernel.
fn request_sockets(daemon: &Daemon) -> Vec<Socket> {
    let own = |result: libc::c_long| {
        // SAFETY: both calls return a new descriptor, or fail.
        (result >= 0).then(|| unsafe { OwnedFd::from_raw_fd(result as i32) })
    };
    // SAFETY: the call takes integers.
    let process =
        own(unsafe { libc::syscall(libc::SYS_pidfd_open, daemon.process.id(), 0) }).unwrap();
    // SAFETY: the call takes integers.
    let copy =
        |fd: i32| unsafe { libc::syscall(libc::SYS_pidfd_getfd, process.as_raw_fd(), fd, 0) };
    let sockets: Vec<Socket> = (fs::read_dir(format!("/proc/{}/fd", daemon.process.id())).unwrap())
        .filter_map(|entry| own(copy(entry.ok()?.file_name().to_str()?.parse().ok()?)))
        .filter(|fd| {
            getsockname::<NetlinkAddr>(fd.as_raw_fd()).is_ok_and(|name| name.groups() == 0)
        })
        .map(Socket::from)
        .collect();
    assert!(!sockets.is_empty());
    sockets
}

#[test]
fn no_link_is_lost_to_a_failed_read_or_to_a_list_with_gaps() {
    let line = Line::new().unwrap();
    line.router.ip("link add spare type veth").unwrap();
    let link =
        |iface| format!("[[link]]\niface = '{iface}'\nlaw = 'fixed'\nparams.rate = '10mbit'\n");
    let config = link("out")
        + "capacity = 'auto'\nqueue = 'qdisc'\n"
        + &link("spare")
        + "capacity = '1gbit'\n"
        + &link("late")
        + "capacity = '1gbit'\n";
    let daemon = Daemon::with_config(&line.router, &config, "").unwrap();

    // The control loop and the thread that reads the qdiscs each meet a failure.
    request_sockets(&daemon).iter().for_each(|socket| socket.attach_filter(&DROP_ALL).unwrap());
    line.router.run("tc qdisc add dev out root tbf rate 30mbit burst 10k limit 100k").unwrap();
    eventually("the new capacity", || daemon.link().unwrap().capacity_bps == 30_000_000);
    assert_eq!(daemon.process.stderr().matches("the links carry on").count(), 2);

    let sockets = request_sockets(&daemon);
    sockets.iter().for_each(|socket| socket.attach_filter(&KEEP_FIRST_INTERFACE).unwrap());
    line.router.ip("link add late type veth\nlink set spare name moved").unwrap();
    eventually("the new name", || daemon.links().unwrap()[1].iface == "moved");
    assert!(!daemon.links().unwrap()[2].attached, "the list had no gap");
    sockets.iter().for_each(|socket| socket.detach_filter().unwrap());
    line.router.ip("link set late mtu 1400").unwrap();
    eventually("the late link", || daemon.links().unwrap()[2].attached);

    let log = daemon.process.stderr();
    assert!(!log.contains("is gone") && log.matches("fixed at").count() == 3, "{log}");
    assert_eq!(price(&line), Some(PRICE));
}
