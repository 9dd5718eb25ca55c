//! Living beside other programs, and on interfaces of every kind.

use std::io::{Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};

use aya::EbpfLoader;
use aya::programs::{SchedClassifier, TcAttachType, Xdp, XdpMode};
use nix::sched::{CloneFlags, unshare};
use nix::sys::signal::Signal;
use router_kernel::objects::{BENCH, program};
use testbed::daemon::Daemon;
use testbed::frames::{Frame, record};
use testbed::line::Line;
use testbed::tun::open_tun;

use crate::support::{
    FIXED, HOOKS, PRICE, assert_refused, eventually, fixed_daemon, has_tcx, price, router_ctl,
};

/// The packets that the filter on `out` has seen.
fn seen_by_filter(line: &Line) -> u64 {
    let shown = line.router.run("tc -s filter show dev out egress").unwrap();
    shown
        .split("Sent ")
        .nth(1)
        .and_then(|counts| counts.split(' ').nth(2)?.parse().ok())
        .expect(&shown)
}

#[test]
fn an_existing_clsact_and_its_filters_survive_and_still_see_packets() {
    let line = Line::new().unwrap();
    line.router
        .ip("link add sink type veth peer name drain\nlink set sink up\nlink set drain up")
        .unwrap();
    line.router.run("tc qdisc add dev out clsact").unwrap();
    line.router.run("tc filter add dev out egress protocol ip prio 5 u32 match u32 0 0 action mirred egress mirror dev sink").unwrap();
    let setup = || {
        line.router.run("tc qdisc show dev out").unwrap()
            + &line.router.run("tc filter show dev out egress").unwrap()
    };
    let before = setup();
    let daemon = fixed_daemon(&line, HOOKS[0]);
    assert_eq!((price(&line), seen_by_filter(&line)), (Some(PRICE), 1));
    drop(daemon);
    assert_eq!((price(&line), seen_by_filter(&line), setup()), (Some(0), 2, before));
}

#[test]
fn the_qdiscs_are_as_they_were_after_a_stop() {
    let line = Line::new().unwrap();
    line.router.run("tc qdisc add dev out root tbf rate 30mbit burst 10k limit 100k").unwrap();
    let qdiscs = || line.router.run("tc qdisc show").unwrap();
    let before = qdiscs();
    let daemon = fixed_daemon(&line, "--iface out --queue qdisc");
    assert_eq!(qdiscs() == before, has_tcx(), "only a kernel without tcx needs a clsact");
    drop(daemon);
    assert_eq!(qdiscs(), before);
}

#[test]
fn another_tc_program_stays_attached() {
    let line = Line::new().unwrap();
    let mut other = EbpfLoader::new().btf(None).load(BENCH).unwrap();
    let classifier = program::<SchedClassifier>(&mut other, "empty_tc").unwrap();
    classifier.load().unwrap();
    line.router.run("tc qdisc add dev out clsact").unwrap();
    line.router.enter(|| {
        let link = classifier.attach("out", TcAttachType::Egress).unwrap();
        let daemon = fixed_daemon(&line, HOOKS[0]);
        assert_eq!(price(&line), Some(PRICE));
        drop(daemon);
        if has_tcx() {
            assert_eq!(SchedClassifier::query_tcx("out", TcAttachType::Egress).unwrap().1.len(), 1);
        }
        classifier.detach(link).unwrap();
    });
}

#[track_caller]
fn assert_falls_back(daemon: &Daemon, why: &str) {
    let log = daemon.process.stderr();
    assert!(log.contains(why) && log.contains("using tc at ingress"), "{log}");
    assert_eq!(daemon.link().unwrap().hook, "tc");
}

#[test]
fn a_taken_xdp_slot_is_left_alone() {
    for mode in [XdpMode::Driver, XdpMode::Skb] {
        let line = Line::new().unwrap();
        let mut other = EbpfLoader::new().btf(None).load(BENCH).unwrap();
        let xdp = program::<Xdp>(&mut other, "empty_xdp").unwrap();
        xdp.load().unwrap();
        line.router.enter(|| xdp.attach("in", mode)).unwrap();
        if mode == XdpMode::Skb {
            let refused =
                Daemon::start(&line.router, &format!("{} {FIXED}", HOOKS[1])).err().unwrap();
            assert!(refused.to_string().contains("generic mode"), "{refused}");
        } else {
            let daemon = fixed_daemon(&line, HOOKS[1]);
            assert_falls_back(&daemon, "another XDP program");
            assert_eq!(price(&line), Some(PRICE));
        }
        assert!(
            line.router
                .run("ip link show in")
                .unwrap()
                .contains(&format!("id {}", xdp.info().unwrap().id()))
        );
    }
}

#[test]
fn a_driver_without_xdp_or_too_large_an_mtu_falls_back_to_tc() {
    let line = Line::new().unwrap();
    line.router.ip("link add bridge0 type bridge").unwrap();
    assert_falls_back(&fixed_daemon(&line, "--iface bridge0 --hook xdp"), "no native XDP");
    // Some kernels let a veth take any MTU under XDP. Either way the link works, and says how.
    line.left.ip("link set eth0 mtu 65535").unwrap();
    let daemon = fixed_daemon(&line, HOOKS[1]);
    if daemon.link().unwrap().hook != "xdp" {
        assert_falls_back(&daemon, "MTU");
    }
    assert_eq!(price(&line), Some(PRICE));
}

#[test]
fn a_second_daemon_on_a_link_is_refused() {
    let line = Line::new().unwrap();
    for place in HOOKS {
        let first = fixed_daemon(&line, place);
        let second = router_ctl(
            &line.router,
            &format!("run {place} {FIXED} --socket {}2", first.socket().display()),
        );
        assert_refused(&second, &format!("already controlled by process {}", first.process.id()));
        assert_eq!(price(&line), Some(PRICE));
    }
}

#[test]
fn across_pid_namespaces_a_daemon_holds_a_link_and_another_user_cannot() {
    const NOBODY: u32 = 65534;
    let line = Line::new().unwrap();
    let name = format!("router-ctl/{}/egress", line.router.ifindex("out").unwrap());
    let _squatter = line.router.enter(|| {
        // SAFETY: the call takes integers. Unlike the library's, it changes only this thread.
        assert_eq!(unsafe { libc::syscall(libc::SYS_setresuid, NOBODY, NOBODY, NOBODY) }, 0);
        UnixListener::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap()
    });
    line.router.enter(|| {
        // This thread's children cannot see the test's process.
        unshare(CloneFlags::CLONE_NEWPID).unwrap();
        let first = fixed_daemon(&line, HOOKS[0]);
        assert!(first.process.stderr().contains("something other than a daemon"));
        let flags = format!("run {} {FIXED} --socket {}2", HOOKS[0], first.socket().display());
        assert_refused(&router_ctl(&line.router, &flags), "already controlled by another daemon");
        assert_eq!(first.links().unwrap().iter().filter(|link| link.attached).count(), 1);
    });
}

#[test]
fn rivals_leave_no_connections_waiting_on_a_claim() {
    let line = Line::new().unwrap();
    let _daemon = fixed_daemon(&line, HOOKS[0]);
    let name = format!("router-ctl/{}/egress", line.router.ifindex("out").unwrap());
    let claim = SocketAddr::from_abstract_name(name).unwrap();
    let mut rival = line.router.enter(|| UnixStream::connect_addr(&claim)).unwrap();
    rival.set_nonblocking(true).unwrap();
    eventually("the daemon to hang up", || rival.read(&mut [0]).is_ok_and(|length| length == 0));
}

#[test]
fn a_link_outlives_a_flush_of_the_interfaces_filters() {
    let line = Line::new().unwrap();
    line.router.run("tc qdisc add dev out clsact").unwrap();
    let daemon = fixed_daemon(&line, HOOKS[0]);
    // The kernel announces no change of interface for this.
    line.router.run("tc filter del dev out egress").unwrap();
    eventually("the stamp", || price(&line) == Some(PRICE));
    assert_eq!(
        daemon.process.stderr().contains("is gone"),
        !has_tcx(),
        "only a filter can be flushed"
    );
}

#[test]
fn devices_without_an_ethernet_header_are_controlled_in_both_directions() {
    let line = Line::new().unwrap();
    let mut tun = open_tun(&line.router, "tun0").unwrap();
    line.router
        .ip("link set tun0 up\nroute add 10.9.1.2/32 dev tun0\nroute add fd00:9:1::2/128 dev tun0")
        .unwrap();
    let link = |name, hook| {
        format!(
            "[[link]]\nname = '{name}'\niface = 'tun0'\nhook = '{hook}'\ncapacity = '1gbit'\nlaw = 'fixed'\nparams.rate = '10mbit'\n"
        )
    };
    let daemon =
        Daemon::with_config(&line.router, &(link("up", "tc") + &link("down", "xdp")), "").unwrap();
    assert!(daemon.process.stderr().contains("no Ethernet header"));
    for (is_ipv6, price_at) in [(false, 36), (true, 56)] {
        // It comes in and is routed straight out again, so it crosses both links.
        let packet = Frame { has_ethernet: false, is_ipv6, ..Frame::udp(record(0, 1, 1)) }.bytes();
        tun.write_all(&packet).unwrap();
        let mut out = [0; 200];
        eventually("the packet", || tun.read(&mut out).is_ok_and(|length| length == packet.len()));
        assert_eq!(out[price_at..][..4], (2 * PRICE).to_be_bytes());
    }
}

#[test]
fn tags_are_followed_whether_in_the_frame_or_offloaded() {
    let line = Line::new().unwrap();
    // A bridge takes the outer tag out of the frame, as a network card's offload does.
    line.router.ip("link add bridge0 type bridge\nlink set in master bridge0\nlink set out master bridge0\nlink set bridge0 up").unwrap();
    line.router
        .ip("link set in address 02:00:00:00:01:01\nlink set out address 02:00:00:00:01:02")
        .unwrap();
    for place in HOOKS {
        let mut daemon = fixed_daemon(&line, place);
        let capture = line.capture().unwrap();
        for tags in 1..=3 {
            line.inject(
                &Frame { vlans: vec![0x8100; tags], ..Frame::tcp(record(0, 1, 1)) }.bytes(),
            )
            .unwrap();
            eventually("the stamp", || {
                capture.records().iter().any(|record| record[4..8] == PRICE.to_be_bytes())
            });
        }
        assert!(daemon.process.stop(Signal::SIGTERM).unwrap().success());
    }
}
