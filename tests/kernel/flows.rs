//! `router-ctl send` and `recv`, on real sockets.

use std::net::UdpSocket;
use std::time::Duration;

use serde_json::Value;
use testbed::daemon::Daemon;
use testbed::frames::{RECORD_PORT, record, udp_payload};
use testbed::line::{Line, RIGHT};
use testbed::process::{Process, built};

use crate::support::{assert_refused, router_ctl};
use tests::bounds::known_failure;

fn receiver(line: &Line) -> Process {
    let mut receiver = Process::spawn(line.right.command(built("router-ctl")).arg("recv")).unwrap();
    receiver.wait_for_log("listening").unwrap();
    receiver
}

fn send(line: &Line, words: &str) -> Process {
    Process::spawn(
        line.left
            .command(built("router-ctl"))
            .args(["send", "--json", "--time", "4s", "--omit", "1s"])
            .args(words.split(' ')),
    )
    .unwrap()
}

fn result(mut sender: Process) -> Value {
    serde_json::from_str(&sender.finish().unwrap()).unwrap()
}

#[test]
fn one_receiver_serves_senders_that_each_follow_the_price() {
    let line = Line::new().unwrap();
    let _daemon = Daemon::start(
        &line.router,
        "--iface out --capacity 1gbit --law fixed --param rate=400kbit --interval 50ms",
    )
    .unwrap();
    let _receiver = receiver(&line);
    let senders = [
        (RIGHT[0].to_owned(), 4e5),
        (format!("{} --weight 3", RIGHT[1]), 12e5),
        (format!("{}:{RECORD_PORT} --min-rate 300kbit", RIGHT[0]), 7e5),
        (format!("[{}]:{RECORD_PORT} --weight 9 --peak-rate 500kbit", RIGHT[1]), 5e5),
    ];
    for (sender, expected) in senders.map(|(words, expected)| (send(&line, &words), expected)) {
        let result = result(sender);
        assert!(
            (0.75..1.03).contains(&(result["rate_bps"].as_f64().unwrap() / expected)),
            "{expected}: {result}"
        );
        assert!(
            result["lost"] == 0 && result["sent"].as_u64() > Some(80) && result["stamped"] == true,
            "{result}"
        );
        assert!(
            ["min", "p50", "p99"].map(|key| result["rtt_ms"][key].as_f64().unwrap()).is_sorted(),
            "{result}"
        );
    }
}

#[test]
fn a_bottleneck_that_does_not_stamp_is_treated_as_tcp_would() {
    // Without a router, and behind one that offers a thousand times too much.
    for stamps in [false, true] {
        let line = Line::new().unwrap();
        line.router.run("tc qdisc add dev out root tbf rate 2mbit burst 5k limit 30k").unwrap();
        let _daemon =
            stamps.then(|| Daemon::start(&line.router, "--iface out --capacity 2gbit").unwrap());
        let _receiver = receiver(&line);
        let result = result(send(&line, RIGHT[0]));
        assert!((1.5e6..2.1e6).contains(&result["rate_bps"].as_f64().unwrap()), "{result}");
        // Only the first window can be far too large: 240 packets for each millisecond of the first
        // round trip. A sender that kept to the offer would lose 600,000.
        // How long that round trip takes depends on the machine.
        let (target, tolerated) = if stamps { (3000.0, 6000.0) } else { (100.0, 100.0) };
        known_failure("the packets lost", result["lost"].as_f64().unwrap(), ..target, ..tolerated);
    }
}

#[test]
fn a_sender_falls_silent_with_its_receiver() {
    let line = Line::new().unwrap();
    let daemon =
        Daemon::start(&line.router, "--iface out --capacity 1gbit --law fixed --param rate=2mbit")
            .unwrap();
    let mut receiver = receiver(&line);
    let sender = send(&line, RIGHT[0]);
    crate::support::eventually("some data", || daemon.link().unwrap().stamped > 20);
    receiver.signal(nix::sys::signal::Signal::SIGSTOP);
    let before = daemon.link().unwrap().stamped;
    let result = result(sender);
    assert!(daemon.link().unwrap().stamped - before < 60, "it would have sent 600");
    assert!(result["lost"].as_u64() > Some(0), "{result}");
    drop(receiver);
    assert_refused(
        &router_ctl(&line.left, &format!("send {}", RIGHT[0])),
        "is `router-ctl recv` running there?",
    );
}

#[test]
fn no_answer_is_longer_than_what_it_answers() {
    let line = Line::new().unwrap();
    let _receiver = receiver(&line);
    let socket: UdpSocket = line.socket_towards(RIGHT[0].parse().unwrap()).unwrap();
    socket.connect((RIGHT[0], RECORD_PORT)).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
    // The sequence number is the length, so each answer says what it answers.
    for length in 0..=70_u8 {
        let mut datagram =
            [udp_payload(record(1, 1, 0)), vec![1], vec![0; 18], vec![length], vec![0; 40]]
                .concat();
        datagram.truncate(length.into());
        socket.send(&datagram).unwrap();
    }
    for answered in 60..=70 {
        let mut answer = [0; 200];
        assert_eq!((socket.recv(&mut answer).unwrap(), answer[35]), (60, answered));
    }
}
