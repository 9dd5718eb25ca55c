//! Lowered windows harm no connection, whatever else is on its path.

use std::io::{self, Read};
use std::net::{Shutdown, SocketAddrV4, TcpListener, TcpStream};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use testbed::daemon::Daemon;
use testbed::frames::{Frame, SYN, TCP, syn_options};
use testbed::interrupt::{sleep_until, wait_for};
use testbed::line::{LEFT, Line, RIGHT, packet_socket};
use testbed::namespace::{Namespace, joined};
use testbed::process::output;

use crate::holds;
use crate::other_stack::{DEVICE, OtherStack};
use tests::bounds::known_failure;
use tests::transfer::{assert_arrives_intact, connect, receive, send, windowed};

const GIGABYTE: u64 = 1_000_000_000;
const BOTH_WAYS: &str = "--download 2gbit --upload 2gbit";
const DOWNLOAD: usize = 0;
const UPLOAD: usize = 1;

fn both_ways(line: &Line, iface: &str) -> Daemon {
    Daemon::start(&line.router, &format!("--iface {iface} {BOTH_WAYS}")).unwrap()
}

/// Checks that `link` lowered windows all through a `transfer` of a gigabyte.
#[track_caller]
fn assert_windowed(daemon: &Daemon, link: usize, transfer: impl FnOnce()) {
    let (before, start) = (windowed(daemon)[link], Instant::now());
    transfer();
    let (lowered, status) = (windowed(daemon)[link] - before, daemon.status().unwrap());
    println!("{lowered} windows were lowered in {:.1?}", start.elapsed());
    // One acknowledgement may cover a whole GSO packet.
    assert!(lowered > GIGABYTE / 200_000, "only {lowered} windows were lowered: {status}");
    assert_eq!(status["links"][link]["flows"]["no_window"]["overran"], 0, "{status}");
}

fn add_rules(namespace: &Namespace, rules: &str) {
    output(namespace.command("nft").args(["-f", "-"]), rules).unwrap();
}

fn counted(namespace: &Namespace, counter: &str) -> u64 {
    let listed = namespace.run(&format!("nft list counter inet test {counter}")).unwrap();
    let mut words = listed.split_whitespace().skip_while(|word| *word != "packets");
    words.nth(1).and_then(|count| count.parse().ok()).expect(&listed)
}

#[test]
fn a_gigabyte_arrives_intact_through_loss_and_reordering() {
    let line = Line::new().unwrap();
    // Whole GSO packets would share one fate. A short timeout keeps thousands of losses quick.
    line.left.run("ethtool -K eth0 tso off").unwrap();
    line.left.ip("route change default via 10.9.0.254 rto_min 5ms").unwrap();
    add_rules(
        &line.router,
        "table inet test {
            counter lost {}
            chain forward {
                type filter hook forward priority 0
                numgen random mod 100 == 0 counter name lost drop
                numgen random mod 100 == 0 meta priority set 1:2
            }
        }",
    );
    // Packets in the slow class are overtaken, in both directions.
    for (port, slow) in [("out", "40mbit"), ("in", "2mbit")] {
        line.router.run(&format!("tc qdisc add dev {port} root handle 1: htb")).unwrap();
        line.router
            .run(&format!(
                "tc class add dev {port} parent 1: classid 1:2 htb rate {slow} burst 1 cburst 1"
            ))
            .unwrap();
    }
    let daemon = Daemon::start(&line.router, "--iface in --download 1gbit").unwrap();
    let [left, right] = connect(&line, RIGHT[0]);
    assert_windowed(&daemon, 0, || assert_arrives_intact(&left, &right, GIGABYTE));
    let reordered =
        ["TcpExtTCPSACKReorder", "TcpExtTCPTSReorder"].map(|name| line.left.count(name).unwrap());
    let lost = counted(&line.router, "lost");
    assert!(
        lost > 6000 && reordered.iter().sum::<u64>() > 100,
        "{lost} lost, {reordered:?} reordered"
    );
}

#[test]
fn a_gigabyte_arrives_intact_each_way_through_nat_with_strict_conntrack() {
    let line = Line::new().unwrap();
    add_rules(
        &line.router,
        "table inet test {
            counter invalid {}
            chain check {
                type filter hook prerouting priority 0
                meta l4proto tcp ct state invalid counter name invalid drop
            }
            chain translate {
                type nat hook postrouting priority srcnat
                oifname out masquerade random
            }
        }",
    );
    let strict = ["be_liberal", "loose"].map(|key| format!("netfilter/nf_conntrack_tcp_{key}"));
    line.router.sysctl(&strict.each_ref().map(|key| (key.as_str(), "0"))).unwrap();
    // Conntrack sees the upload's windows after they are lowered, and the download's before.
    let daemon = both_ways(&line, "out");
    for (link, to) in [(UPLOAD, RIGHT[0]), (DOWNLOAD, RIGHT[1])] {
        let mut ends = connect(&line, to);
        assert_ne!(ends[0].local_addr().unwrap().ip(), ends[1].peer_addr().unwrap().ip());
        ends.rotate_left(usize::from(link == DOWNLOAD));
        assert_windowed(&daemon, link, || assert_arrives_intact(&ends[0], &ends[1], GIGABYTE));
    }
    assert_eq!(counted(&line.router, "invalid"), 0);
    // A segment of no connection shows that the rule works.
    line.inject(&Frame { protocol: TCP, ..Frame::default() }.bytes()).unwrap();
    assert_eq!(counted(&line.router, "invalid"), 1);
}

/// Acknowledgements go from right to left, and `without` names the devices' features that are off.
fn assert_intact_without(without: impl Fn(&Line) -> Vec<(&Namespace, &'static str)>, to: &str) {
    let line = Line::new().unwrap();
    for (namespace, features) in without(&line) {
        namespace.run(&format!("ethtool -K {features}")).unwrap();
    }
    let daemon = both_ways(&line, "out");
    let [left, right] = connect(&line, to);
    assert_windowed(&daemon, UPLOAD, || assert_arrives_intact(&left, &right, GIGABYTE));
    assert_eq!([&line.left, &line.right].map(|host| host.checksum_errors().unwrap()), [0, 0]);
}

#[test]
fn a_gigabyte_arrives_intact_with_checksums_that_are_never_finished() {
    assert_intact_without(|_| Vec::new(), RIGHT[0]);
}

#[test]
fn a_gigabyte_arrives_intact_with_checksums_that_are_finished_after_the_link() {
    assert_intact_without(
        |line| vec![(&line.router, "in tx off"), (&line.left, "eth0 rx off")],
        RIGHT[1],
    );
}

#[test]
fn a_gigabyte_arrives_intact_with_checksums_that_are_finished_before_the_link() {
    assert_intact_without(|line| vec![(&line.right, "eth0 tx off")], RIGHT[0]);
}

#[test]
fn a_gigabyte_arrives_intact_with_no_checksum_offload_anywhere() {
    assert_intact_without(
        |line| {
            let hosts = [&line.left, &line.right].map(|host| (host, "eth0 tx off rx off"));
            let ports = ["in tx off rx off", "out tx off rx off"].map(|port| (&line.router, port));
            [hosts, ports].concat()
        },
        RIGHT[1],
    );
}

/// Runs `other` on smoltcp against `linux` on the left host, and compares the digests that they return.
fn assert_stacks_agree(
    link: usize,
    other: impl FnOnce(&mut OtherStack, SocketAddrV4) -> Vec<u8>,
    linux: impl FnOnce(&TcpStream) -> Vec<u8> + Send,
) {
    let line = Line::new().unwrap();
    let mut stack = OtherStack::behind(&line.router);
    let daemon = both_ways(&line, DEVICE);
    let address = SocketAddrV4::new(LEFT[0].parse().unwrap(), 80);
    let listener = line.left.enter(|| TcpListener::bind(address)).unwrap();
    assert_windowed(&daemon, link, || {
        thread::scope(|scope| {
            let serving = scope.spawn(|| linux(&listener.accept().unwrap().0));
            assert_eq!(other(&mut stack, address), joined(serving.join()));
        });
    });
}

#[test]
fn a_gigabyte_arrives_intact_from_another_stack() {
    assert_stacks_agree(DOWNLOAD, |stack, to| stack.send(to, GIGABYTE), receive);
}

#[test]
fn a_gigabyte_arrives_intact_at_another_stack() {
    assert_stacks_agree(UPLOAD, OtherStack::receive, |stream| send(stream, GIGABYTE));
}

/// Each end is paced once by its acknowledgements and once by its data, on one of the router's two sides.
#[test]
#[ignore = "it needs fq, which `cargo xtask vm` has"]
fn in_a_guest_another_stack_gets_its_rate_as_sender_and_as_receiver() {
    const LENGTH: u64 = 10_000_000;
    for (place, is_sender) in ["in", "tun0 --facing subscribers"]
        .into_iter()
        .flat_map(|place| [(place, true), (place, false)])
    {
        let line = Line::new().unwrap();
        let mut stack = OtherStack::behind(&line.router);
        line.left.run("tc qdisc add dev eth0 root netem delay 20ms").unwrap();
        let daemon = Daemon::start(
            &line.router,
            &format!("--iface {place} --download 10mbit --upload 10mbit"),
        )
        .unwrap();
        let address = SocketAddrV4::new(LEFT[0].parse().unwrap(), 80);
        let listener = line.left.enter(|| TcpListener::bind(address)).unwrap();
        let start = Instant::now();
        thread::scope(|scope| {
            let serving = scope.spawn(|| {
                let stream = listener.accept().unwrap().0;
                if is_sender { receive(&stream) } else { send(&stream, LENGTH) }
            });
            let digest =
                if is_sender { stack.send(address, LENGTH) } else { stack.receive(address) };
            assert_eq!(digest, joined(serving.join()));
        });
        let megabits = LENGTH as f64 * 8e-6 / start.elapsed().as_secs_f64();
        let link = daemon.links().unwrap().remove(usize::from(is_sender));
        assert!(link.pacing && link.windowed > 100 && link.dropped == 0, "{link:?}");
        // Acknowledgements that are timed right beside it leave part of the line unused.
        let tolerated = if is_sender && place != "in" { 8.0 } else { 8.7 };
        known_failure(
            format_args!("the goodput on {place}, sending {is_sender}"),
            megabits,
            8.7..9.8,
            tolerated..9.8,
        );
    }
}

/// Sends SYNs to the right host for five seconds, each from another address and port of the left's network.
fn flood_with_syns(line: &Line, count: u32) {
    const BATCH: u32 = 100;
    let (socket, start) = (packet_socket(&line.left, "eth0", 0).unwrap(), Instant::now());
    let tcp_options = syn_options(1460, Some(7));
    let mut syn = Frame {
        protocol: TCP,
        tcp_flags: SYN,
        tcp_options,
        payload: Vec::new(),
        ..Frame::default()
    };
    for number in 0..count {
        if number % BATCH == 0 {
            sleep_until(start + Duration::from_secs(5) * number / count).unwrap();
        }
        syn.ipv4_addresses[0][3] = 128 + (number % 64) as u8;
        (syn.ports, syn.sequence) = ((1024 + (number / 64) as u16, 80), number);
        socket.send(&syn.bytes()).unwrap();
    }
}

/// The part of their goodput that four flows keep during a flood of ten times as many SYNs as the table holds.
fn goodput_kept_beside_syns() -> f64 {
    const SYNS: u32 = 100_000;
    let line = Line::new().unwrap();
    line.router.run("tc qdisc add dev out root tbf rate 20mbit burst 6k latency 50ms").unwrap();
    line.router.ip("route add blackhole 10.9.0.128/26").unwrap();
    let daemon =
        Daemon::start(&line.router, "--iface out --capacity 20mbit --max-flows 10000").unwrap();
    let _listener = line.right.enter(|| TcpListener::bind((RIGHT[0], 80))).unwrap();
    let (connections, received) = ([(); 4].map(|()| connect(&line, RIGHT[0])), AtomicU64::new(0));
    let goodput_during = |work: &dyn Fn()| {
        let (before, start) = (received.load(Relaxed), Instant::now());
        work();
        (received.load(Relaxed) - before) as f64 * 8.0 / start.elapsed().as_secs_f64()
    };
    let (calm, flooded, link) = thread::scope(|scope| {
        for [left, right] in &connections {
            // Bounded, so that the threads end even if this one does not get to stop them.
            scope.spawn(move || io::copy(&mut io::repeat(0).take(GIGABYTE / 8), &mut { left }));
            scope.spawn(|| {
                let (mut right, mut buffer): (&TcpStream, _) = (right, vec![0; 1 << 16]);
                right.set_read_timeout(Some(Duration::from_secs(5))).unwrap();
                while let Ok(count @ 1..) = right.read(&mut buffer) {
                    received.fetch_add(count as u64, Relaxed);
                }
            });
        }
        sleep(Duration::from_secs(1));
        let calm = goodput_during(&|| sleep(Duration::from_secs(3)));
        let flooded = goodput_during(&|| flood_with_syns(&line, SYNS));
        let link = daemon.status().unwrap()["links"][0].take();
        connections.iter().for_each(|[left, _]| left.shutdown(Shutdown::Both).unwrap());
        (calm, flooded, link)
    });
    println!("{:.1} Mbit/s fell to {:.1}", calm / 1e6, flooded / 1e6);
    assert_eq!(link["flows"]["window"], 4, "{link}");
    wait_for("the count", || Ok((daemon.link()?.packets > SYNS.into()).then_some(()))).unwrap();
    assert!(
        line.right.count("TcpExtSyncookiesSent").unwrap() > 1000,
        "the flood must reach its host"
    );
    flooded / calm
}

#[test]
#[ignore = "a busy host disturbs it, so `cargo xtask vm` runs it"]
fn undisturbed_a_flood_of_syns_costs_established_flows_at_most_a_tenth() {
    holds(goodput_kept_beside_syns, |kept| *kept >= 0.9);
}
