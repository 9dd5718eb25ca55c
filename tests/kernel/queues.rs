//! The backlog that the daemon reads, and the capacity that it finds.

use testbed::daemon::Daemon;
use testbed::line::{Line, RIGHT};

use crate::support::eventually;

const TBF: &str = "tbf rate 8bit burst 2000 limit 1mb";

/// Fills a queue that all but never drains, and checks the daemon's figure against `tc`'s.
#[track_caller]
fn assert_backlog_matches(line: &Line, daemon: &Daemon, at_least: f64) {
    for _ in 0..40 {
        let socket = line.socket_towards(RIGHT[0].parse().unwrap()).unwrap();
        socket.send_to(&[0; 958], (RIGHT[0], 9)).unwrap();
    }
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

#[test]
fn an_automatic_capacity_follows_the_shaper_or_the_link_speed() {
    let line = Line::new().unwrap();
    let daemon = Daemon::start(&line.router, "--iface out --capacity auto").unwrap();
    assert_eq!(daemon.link().unwrap().capacity_bps, 10_000_000_000, "a veth claims 10 Gbit/s");
    for (commands, expected) in [
        (&["qdisc add dev out root handle 1: tbf rate 30mbit burst 10k limit 100k"][..], 3e7),
        (&["qdisc change dev out root handle 1: tbf rate 40gbit burst 10m limit 20m"], 4e10),
        (
            &[
                "qdisc replace dev out root handle 2: htb",
                "class add dev out parent 2: classid 2:1 htb rate 5mbit ceil 20mbit",
            ],
            2e7,
        ),
        (
            &[
                "class add dev out parent 2:1 classid 2:2 htb rate 1mbit",
                "class add dev out parent 2: classid 2:3 htb rate 4mbit",
            ],
            2.4e7,
        ),
        (&["qdisc delete dev out root"], 1e10),
    ] {
        commands.iter().for_each(|words| drop(line.router.run(&format!("tc {words}")).unwrap()));
        eventually("the new capacity", || daemon.link().unwrap().capacity_bps as f64 == expected);
    }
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
