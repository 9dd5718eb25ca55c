//! Whatever happens to the daemon or its interfaces, traffic keeps flowing.

use std::thread::sleep;
use std::time::Duration;

use nix::sys::signal::Signal;
use testbed::daemon::Daemon;
use testbed::line::{Line, RIGHT};
use testbed::process::{Process, built};

use crate::support::{FIXED, HOOKS, PRICE, eventually, fixed_daemon, has_tcx, price};

#[test]
fn a_killed_daemon_stops_stamping_and_the_next_takes_over() {
    let line = Line::new().unwrap();
    for place in HOOKS {
        let mut killed = fixed_daemon(&line, place);
        killed.process.stop(Signal::SIGKILL).unwrap();
        eventually("the stamps to stop", || price(&line) == Some(0));
        let mut again = line.router.command(built("router-ctl"));
        again
            .arg("run")
            .args(format!("{place} {FIXED}").split(' '))
            .arg("--socket")
            .arg(killed.socket());
        let next = Process::spawn(&mut again).unwrap();
        eventually("the socket to be taken over", || killed.status().is_ok());
        assert_eq!(price(&line), Some(PRICE));
        drop(next);
        assert_eq!(
            (price(&line), line.router.run("tc filter show dev out egress").unwrap()),
            (Some(0), String::new())
        );
    }
}

#[test]
fn a_killed_daemons_filters_go_even_if_the_next_needs_none() {
    let line = Line::new().unwrap();
    let filters = || {
        let shown = ["ingress", "egress"]
            .map(|side| line.router.run(&format!("tc filter show dev in {side}")).unwrap());
        shown.concat().matches("handle 0x524").count()
    };
    let mut killed = Daemon::start(&line.router, "--iface in --download 1gbit").unwrap();
    killed.process.stop(Signal::SIGKILL).unwrap();
    assert_eq!(filters(), if has_tcx() { 0 } else { 2 });
    let flags = "--iface in --download 1gbit --hook xdp --param window=off --pacing off";
    let _next = Daemon::start(&line.router, flags).unwrap();
    assert_eq!(filters(), 0);
}

#[test]
fn a_killed_daemons_clsact_goes_with_the_next_and_another_owners_stays() {
    let line = Line::new().unwrap();
    let qdiscs = || line.router.run("tc qdisc show dev in").unwrap();
    for has_its_own in [false, true] {
        if has_its_own {
            line.router.run("tc qdisc add dev in clsact").unwrap();
        }
        let before = qdiscs();
        for signal in [Signal::SIGKILL, Signal::SIGTERM] {
            let flags = "--iface in --download 1gbit --upload 1gbit";
            Daemon::start(&line.router, flags).unwrap().process.stop(signal).unwrap();
        }
        assert_eq!(qdiscs(), before);
    }
}

#[test]
fn a_frozen_daemons_signal_expires_within_a_second_and_waking_is_calm() {
    let line = Line::new().unwrap();
    for place in HOOKS {
        let mut daemon = fixed_daemon(&line, &format!("{place} --interval 100ms"));
        let ticks = |daemon: &Daemon| daemon.status().unwrap()["ticks"]["count"].as_u64().unwrap();
        let before = ticks(&daemon);
        daemon.process.signal(Signal::SIGSTOP);
        sleep(Duration::from_secs(1));
        assert_eq!(price(&line), Some(0));
        sleep(Duration::from_secs(1));
        let woken = std::time::Instant::now();
        daemon.process.signal(Signal::SIGCONT);
        eventually("stamps again", || price(&line) == Some(PRICE));
        let ticks_since = ticks(&daemon) - before;
        assert!(
            ticks_since <= 4 + woken.elapsed().as_millis() as u64 / 100,
            "{ticks_since} updates after missing 20"
        );
    }
}

#[test]
fn a_frozen_daemon_stops_dropping_too() {
    let line = Line::new().unwrap();
    let mut daemon =
        Daemon::start(&line.router, "--iface out --capacity 8kbit --law rem --param gamma=10")
            .unwrap();
    let socket = line.socket_towards(RIGHT[0].parse().unwrap()).unwrap();
    eventually("drops", || {
        socket.send_to(&[0; 1400], (RIGHT[0], 9)).is_ok() && daemon.link().unwrap().dropped > 10
    });
    daemon.process.signal(Signal::SIGSTOP);
    sleep(Duration::from_secs(1));
    assert!((0..20).all(|_| price(&line) == Some(0)));
}

#[test]
fn an_interface_is_followed_through_down_rename_and_deletion() {
    let line = Line::new().unwrap();
    let daemon = Daemon::start(&line.router, "--iface out --capacity 100mbit --law er").unwrap();
    // The price of the whole target rate: any spike would show above it.
    let idle = Some(344_926);
    assert_eq!(price(&line), idle);
    line.router
        .ip("link set out down\nlink set out name wan\nlink set wan up\nlink show wan")
        .unwrap();
    eventually("the new name", || daemon.link().unwrap().iface == "wan");
    eventually("stamps", || price(&line) == idle);
    let index = line.router.ifindex("wan").unwrap();

    line.router.ip("link delete wan").unwrap();
    eventually("the loss to be noticed", || !daemon.link().unwrap().attached);
    let counted = daemon.link().unwrap().stamped;
    line.wire_right().unwrap();
    eventually("the new interface", || daemon.link().unwrap().attached);
    assert_ne!(line.router.ifindex("out").unwrap(), index);
    assert_eq!(price(&line), idle);
    eventually("the count to go on", || daemon.link().unwrap().stamped == counted + 1);
    assert!(daemon.link().unwrap().bytes < 10_000);
}

#[test]
fn an_interface_made_again_under_the_same_index_is_noticed() {
    for hook in ["tc", "xdp"] {
        let line = Line::new().unwrap();
        let make = "link add spare index 77 type veth peer name other";
        line.router.ip(make).unwrap();
        let mut daemon = fixed_daemon(&line, &format!("--iface spare --hook {hook}"));
        daemon.process.signal(Signal::SIGSTOP);
        line.router.ip(&format!("link delete spare\n{make}")).unwrap();
        daemon.process.signal(Signal::SIGCONT);
        eventually("a second attachment", || {
            daemon.process.stderr().matches("fixed at").count() == 2
        });
    }
}
