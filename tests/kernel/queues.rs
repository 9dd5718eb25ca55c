//! The backlog that the daemon reads or computes.

use testbed::daemon::Daemon;
use testbed::line::{Line, RIGHT};

use crate::offloads::qdisc_counts;
use crate::support::{eventually, tc};

const TBF: &str = "tbf rate 8bit burst 2000 limit 1mb";

/// Each in a flow of its own.
fn send_kilobytes(line: &Line, count: usize) {
    for _ in 0..count {
        let socket = line.socket_towards(RIGHT[0].parse().unwrap()).unwrap();
        socket.send_to(&[0; 958], (RIGHT[0], 9)).unwrap();
    }
}

/// Fills a queue that all but never drains, and checks the daemon's figure against `tc`'s.
#[track_caller]
fn assert_backlog_matches(line: &Line, daemon: &Daemon, at_least: f64) {
    send_kilobytes(line, 40);
    eventually("the backlogs to agree", || {
        let root = line.router.run("tc -s -j qdisc show dev out root").unwrap();
        let backlog = serde_json::from_str::<serde_json::Value>(&root).unwrap()[0]["backlog"]
            .as_f64()
            .unwrap();
        // At 8 Mbit/s a thousand bytes are a millisecond.
        backlog >= at_least
            && (daemon.link().unwrap().queue_delay_ms - backlog / 1000.0).abs() < 0.001
    });
}

#[test]
fn the_backlog_is_right_under_each_qdisc_as_one_replaces_another() {
    let line = Line::new().unwrap();
    line.router.ip("link delete out").unwrap();
    line.wire_right_with("numtxqueues 4 numrxqueues 4").unwrap();
    let daemon =
        Daemon::start(&line.router, "--iface out --capacity 8mbit --queue qdisc --law fixed")
            .unwrap();
    let tc = |words: &str| drop(line.router.run(&format!("tc {words}")).unwrap());
    assert_backlog_matches(&line, &daemon, 0.0);

    tc(&format!("qdisc replace dev out root handle 1: {TBF}"));
    assert_backlog_matches(&line, &daemon, 35_000.0);

    tc("qdisc replace dev out root handle 2: htb default 1");
    tc("class add dev out parent 2: classid 2:1 htb rate 800bit burst 1b cburst 1b quantum 1500");
    assert_backlog_matches(&line, &daemon, 35_000.0);

    tc("qdisc replace dev out root handle 3: mq");
    (1..=4).for_each(|queue| tc(&format!("qdisc replace dev out parent 3:{queue} {TBF}")));
    assert_backlog_matches(&line, &daemon, 30_000.0);

    tc("qdisc delete dev out root");
    eventually("an empty queue", || daemon.link().unwrap().queue_delay_ms == 0.0);
}

/// Sends a little at a time, until the controller is given a backlog that `is_right`.
#[track_caller]
fn await_backlog(line: &Line, daemon: &Daemon, is_right: impl Fn(Option<u64>) -> bool) {
    eventually("the backlog", || {
        send_kilobytes(line, 1);
        is_right(daemon.link().unwrap().qdisc_backlog_bytes)
    });
}

#[test]
fn the_default_reads_the_backlog_while_there_is_traffic_and_it_is_the_links_queue() {
    let line = Line::new().unwrap();
    tc(&line.router, &format!("qdisc add dev out root handle 1: {TBF}"));
    let config = "[[link]]\niface = 'out'\ncapacity = '1gbit'\nlaw = 'fixed'\n";
    let daemon = Daemon::with_config(&line.router, config, "").unwrap();
    let backlog = || daemon.link().unwrap().qdisc_backlog_bytes;
    assert_eq!(backlog(), None);
    send_kilobytes(&line, 40);
    eventually("the backlog", || {
        let queued = qdisc_counts(&line).backlog.get() as u64;
        queued >= 35_000 && backlog() == Some(queued)
    });
    tc(&line.router, "qdisc replace dev out root handle 2: pfifo");
    eventually("it to be seen empty, with no more traffic", || backlog() == Some(0));

    // This queue is one class's own.
    let classes = "qdisc replace dev out root handle 3: htb default 1\n\
        class add dev out parent 3: classid 3:1 htb rate 800bit burst 1b cburst 1b quantum 1500\n\
        class add dev out parent 3: classid 3:2 htb rate 1gbit quantum 1500";
    tc(&line.router, classes);
    await_backlog(&line, &daemon, |backlog| backlog.is_none());
    tc(&line.router, "class delete dev out classid 3:2");
    await_backlog(&line, &daemon, |backlog| backlog > Some(10_000));

    daemon.reload(&format!("{config}queue = 'virtual'")).unwrap();
    let before = daemon.link().unwrap().packets;
    eventually("more traffic", || {
        send_kilobytes(&line, 1);
        daemon.link().unwrap().packets > before + 40
    });
    assert_eq!(backlog(), None);
}

#[test]
#[ignore = "needs fq, which the guests have: use `cargo xtask vm`"]
fn in_a_guest_packets_that_wait_for_their_pace_are_no_backlog() {
    let line = Line::new().unwrap();
    tc(&line.router, "qdisc add dev out root handle 1: fq");
    let daemon = Daemon::start(&line.router, "--iface out --capacity 1gbit --law fixed").unwrap();
    await_backlog(&line, &daemon, |backlog| backlog == Some(0));
    tc(&line.router, "qdisc change dev out root handle 1: fq maxrate 8kbit");
    let socket = line.socket_towards(RIGHT[0].parse().unwrap()).unwrap();
    eventually("the readings to stop", || {
        socket.send_to(&[0; 958], (RIGHT[0], 9)).unwrap();
        daemon.link().unwrap().qdisc_backlog_bytes.is_none()
    });
}

#[test]
fn the_virtual_queue_counts_the_overhead_and_stops_at_the_buffer() {
    let line = Line::new().unwrap();
    let socket = line.socket_towards(RIGHT[0].parse().unwrap()).unwrap();
    for (flags, expected_seconds) in
        [("--buffer 60s", 10.0), ("--buffer 60s --overhead 200", 30.0), ("--buffer 2s", 2.0)]
    {
        // 100 frames of 100 bytes, on a link that drains 1,000 bytes a second.
        let daemon = Daemon::start(
            &line.router,
            &format!("--iface out --capacity 8kbit --law fixed {flags}"),
        )
        .unwrap();
        let start = std::time::Instant::now();
        (0..100).for_each(|_| assert!(socket.send_to(&[0; 58], (RIGHT[0], 9)).is_ok()));
        eventually("the counts", || daemon.link().unwrap().packets >= 100);
        let seconds = daemon.link().unwrap().queue_delay_ms / 1e3;
        assert!(
            (expected_seconds - start.elapsed().as_secs_f64() - 0.1..expected_seconds + 1.0)
                .contains(&seconds),
            "{flags}: {seconds}"
        );
    }
}
