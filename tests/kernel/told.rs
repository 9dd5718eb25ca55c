//! How the daemon says that real flows are told their rate.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::os::fd::AsRawFd;
use std::thread::sleep;
use std::time::Duration;

use serde_json::{Value, json};
use socket2::{Domain, Protocol, SockAddr, Socket, Type};
use testbed::daemon::Daemon;
use testbed::frames::{ACK, Frame, SYN, TCP, record};
use testbed::line::{LEFT, Line, RIGHT, packet_socket};

use crate::support::eventually;
use tests::transfer::{STALL, assert_arrives_intact, connect, windowed};

const LINK: &str = "--iface out --capacity 20mbit";

/// Keeps `traffic` up until `status` and `flows` both show the flow from `port` as told in this way.
#[track_caller]
fn wait_until_told(daemon: &Daemon, port: u16, way: &str, mut traffic: impl FnMut()) -> Value {
    let (told_by, reason) = match way {
        "window" | "stamp" => (way, None),
        reason => ("marks", Some(reason)),
    };
    let mut listed = None;
    eventually(way, || {
        traffic();
        let flows: Value = serde_json::from_str(&daemon.ask("flows --json").unwrap()).unwrap();
        listed = flows["flows"]
            .as_array()
            .unwrap()
            .iter()
            .find(|flow| flow["source_port"] == port)
            .cloned();
        let status: Value = serde_json::from_str(&daemon.ask("status --json").unwrap()).unwrap();
        let counts = &status["links"][0]["flows"];
        listed
            .as_ref()
            .is_some_and(|flow| flow["told_by"] == told_by && flow["no_window"] == json!(reason))
            && counts[told_by].as_u64() > Some(0)
            && reason.is_none_or(|reason| counts["no_window"][reason] == 1)
            && (reason != Some("one_way") || counts["one_way"] == 1)
    });
    listed.unwrap()
}

#[track_caller]
fn wait_until_connection_is_told(
    daemon: &Daemon,
    [left, right]: &[TcpStream; 2],
    way: &str,
) -> Value {
    right.set_read_timeout(Some(STALL)).unwrap();
    wait_until_told(daemon, left.local_addr().unwrap().port(), way, || {
        let mut piece = [0; 20_000];
        { left }.write_all(&piece).unwrap();
        { right }.read_exact(&mut piece).unwrap();
    })
}

/// A segment between two addresses that no host has, so that nothing answers it.
fn unanswered(port: u16) -> Frame {
    let ipv4_addresses = [[10, 9, 0, 77], [10, 9, 1, 77]];
    Frame { protocol: TCP, ipv4_addresses, ports: (port, 80), ..Frame::default() }
}

/// Both ends are made by `socket`, which is given the address of the other.
fn connect_sockets(line: &Line, socket: impl Fn(&str) -> Socket + Sync) -> [TcpStream; 2] {
    let listener = line.right.enter(|| socket(LEFT[0]));
    listener.bind(&address(RIGHT[0])).and_then(|()| listener.listen(1)).unwrap();
    let left = line.left.enter(|| socket(RIGHT[0]));
    left.connect_timeout(&listener.local_addr().unwrap(), STALL).unwrap();
    [left.into(), listener.accept().unwrap().0.into()]
}

fn address(host: &str) -> SockAddr {
    SocketAddr::new(host.parse().unwrap(), 0).into()
}

fn signing_socket(peer: &str) -> Socket {
    /// Linux's `tcp_md5sig`.
    #[repr(C)]
    struct Signature {
        peer: socket2::SockAddrStorage,
        flags_and_prefix: [u8; 2],
        key_length: u16,
        ifindex: i32,
        key: [u8; 80],
    }
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    let peer = address(peer).as_storage();
    let signature =
        Signature { peer, flags_and_prefix: [0; 2], key_length: 16, ifindex: 0, key: [7; 80] };
    // SAFETY: the option takes this structure.
    let result = unsafe {
        let (value, length) = ((&raw const signature).cast(), size_of::<Signature>() as u32);
        libc::setsockopt(socket.as_raw_fd(), libc::SOL_TCP, libc::TCP_MD5SIG, value, length)
    };
    assert_eq!(result, 0, "this test needs a kernel with CONFIG_TCP_MD5SIG");
    socket
}

fn multipath_socket(_peer: &str) -> Socket {
    Socket::new(Domain::IPV4, Type::STREAM, Some(Protocol::MPTCP))
        .expect("this test needs a kernel with CONFIG_MPTCP")
}

#[test]
fn each_kind_of_flow_is_listed_and_counted_by_how_it_is_told() {
    let line = Line::new().unwrap();
    let earlier = connect(&line, RIGHT[0]);
    let daemon = Daemon::start(&line.router, LINK).unwrap();
    wait_until_connection_is_told(&daemon, &earlier, "missed_handshake");
    for (from, to) in LEFT.into_iter().zip(RIGHT) {
        let flow = wait_until_connection_is_told(&daemon, &connect(&line, to), "window");
        assert_eq!(["protocol", "source", "destination"].map(|key| &flow[key]), ["tcp", from, to]);
        assert!(
            flow["window_bytes"].as_u64() >= Some(1000) && flow["rtt_ms"].as_f64() > Some(0.0),
            "{flow}"
        );
    }
    for (way, frame) in [
        ("not_tcp", Frame { ports: (1, 9), ..Frame::default() }),
        ("stamp", Frame::udp(record(0, 1, 100))),
        ("one_way", unanswered(2)),
    ] {
        wait_until_told(&daemon, frame.ports.0, way, || line.inject(&frame.bytes()).unwrap());
    }
}

#[test]
fn a_connection_keeps_its_window_through_larger_tables_and_a_new_interface() {
    for hook in ["tc", "xdp"] {
        let line = Line::new().unwrap();
        let link = format!(
            "[[link]]\niface = 'out'\nfacing = 'subscribers'\ndownload = '50mbit'\nupload = '50mbit'\nhook = '{hook}'\n"
        );
        let daemon = Daemon::with_config(&line.router, &link, "").unwrap();
        let download = connect(&line, RIGHT[0]);
        let [far, near] = connect(&line, RIGHT[0]);
        let upload = [near, far];
        let assert_kept = |step: &str| {
            for (number, [from, to]) in [&download, &upload].into_iter().enumerate() {
                let (port, before) = (from.local_addr().unwrap().port(), windowed(&daemon)[number]);
                to.set_read_timeout(Some(STALL)).unwrap();
                eventually(&format!("windows under {hook} {step}"), || {
                    let mut piece = [0; 20_000];
                    { from }
                        .write_all(&piece)
                        .and_then(|()| { to }.read_exact(&mut piece))
                        .unwrap();
                    let flows: Value =
                        serde_json::from_str(&daemon.ask("flows --json").unwrap()).unwrap();
                    let is_it =
                        |flow: &Value| flow["source_port"] == port && flow["told_by"] == "window";
                    flows["flows"].as_array().unwrap().iter().any(is_it)
                        && windowed(&daemon)[number] > before + 20
                });
            }
        };
        let rewire = || {
            line.router.ip("link delete out").unwrap();
            eventually("its loss", || daemon.links().unwrap().iter().all(|link| !link.attached));
            line.wire_right().unwrap();
            eventually("its return", || daemon.links().unwrap().iter().all(|link| link.attached));
        };
        assert_kept("at first");
        rewire();
        assert_kept("on a new interface");
        let group =
            "[[link.group]]\nname = 'right'\nprefixes = '10.9.1.0/24'\ndownload = '20mbit'\n";
        for more in [group, &format!("share = 'host'\n{group}")] {
            daemon.reload(&(link.clone() + more)).unwrap();
            assert_kept(more);
        }
        rewire();
        assert_kept("with groups on a new interface");
        assert!(daemon.ask("groups right").unwrap().contains(RIGHT[0]));
    }
}

#[test]
fn a_sender_that_ignores_its_window_is_listed_as_overrunning() {
    let line = Line::new().unwrap();
    let daemon = Daemon::start(&line.router, LINK).unwrap();
    let (right, mut sequence) = (packet_socket(&line.right, "eth0", 0).unwrap(), 0);
    wait_until_told(&daemon, 3, "overran", || {
        sequence += 1_000_000;
        let syn = Frame { tcp_flags: SYN, sequence, payload: Vec::new(), ..unanswered(3) };
        let reply = Frame { tcp_flags: SYN | ACK, acknowledgement: sequence + 1, ..syn.clone() };
        line.inject(&syn.bytes()).unwrap();
        right.send(&reply.reversed().bytes()).unwrap();
        // A label is written again only now and then.
        for _ in 0..20 {
            line.inject(&Frame { sequence: sequence + 100_000, ..unanswered(3) }.bytes()).unwrap();
            sleep(Duration::from_millis(20));
        }
    });
}

#[test]
fn with_windows_off_tcp_is_listed_so() {
    let line = Line::new().unwrap();
    let daemon = Daemon::start(&line.router, &format!("{LINK} --param window=off")).unwrap();
    wait_until_connection_is_told(&daemon, &connect(&line, RIGHT[0]), "window_off");
    assert_eq!(windowed(&daemon), [0]);
}

#[test]
fn signed_and_multipath_connections_work_and_keep_their_windows() {
    for socket in [signing_socket, multipath_socket] {
        let line = Line::new().unwrap();
        let daemon = Daemon::start(&line.router, LINK).unwrap();
        let ends = connect_sockets(&line, socket);
        wait_until_connection_is_told(&daemon, &ends, "protected");
        assert_arrives_intact(&ends[0], &ends[1], 500_000);
        assert_eq!(
            (windowed(&daemon), line.left.count("TcpExtTCPMD5Failure").unwrap()),
            (vec![0], 0)
        );
    }
}

#[test]
fn a_full_table_says_so_keeps_its_flows_and_passes_the_others() {
    let line = Line::new().unwrap();
    let daemon = Daemon::start(&line.router, &format!("{LINK} --max-flows 8")).unwrap();
    let established = connect(&line, RIGHT[0]);
    wait_until_connection_is_told(&daemon, &established, "window");
    let sink = line.right.enter(|| UdpSocket::bind((RIGHT[0], 9))).unwrap();
    sink.set_read_timeout(Some(STALL)).unwrap();
    for port in (1..=100).flat_map(|port| [port; 2]) {
        line.inject(&Frame { ports: (port, 9), ..Frame::default() }.bytes()).unwrap();
        assert_eq!(sink.recv_from(&mut [0; 100]).unwrap().1.port(), port);
    }
    eventually("a full table", || {
        let link = &daemon.status().unwrap()["links"][0];
        link["flow_table"] == json!({ "used": 8, "size": 8 })
            && link["untracked"].as_u64() > Some(100)
    });
    let [left, right] = connect(&line, RIGHT[0]);
    assert_arrives_intact(&left, &right, 500_000);
    wait_until_connection_is_told(&daemon, &established, "window");
}

#[test]
fn a_reload_that_resizes_the_table_is_refused_and_changes_nothing() {
    let line = Line::new().unwrap();
    let file = |flows, rate| {
        format!("max_flows = {flows}\n[[link]]\niface = 'out'\ncapacity = '{rate}'\n")
    };
    let daemon = Daemon::with_config(&line.router, &file(64, "20mbit"), "").unwrap();
    let refusal = daemon.reload(&file(128, "30mbit")).unwrap_err().to_string();
    assert!(refusal.contains("max_flows cannot change from 64"), "{refusal}");
    let link = &daemon.status().unwrap()["links"][0];
    assert_eq!([&link["flow_table"]["size"], &link["capacity_bps"]], [64, 20_000_000]);
}
