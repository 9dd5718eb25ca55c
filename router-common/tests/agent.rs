//! The host agent's decisions, on the host's build.

use router_common::agent::{Connection, Flow, Terms};
use router_common::record::{Echo, Record, WirePrice};

/// Sends `segments`, a millisecond apart, and returns how many carried the option.
fn send(flow: &mut Flow, connection: &mut Connection, segments: usize) -> usize {
    let carries_option = |_: &usize| {
        connection.now_ns += 1_000_000;
        flow.on_segment();
        let carries = flow.sends_option();
        if carries {
            flow.on_send(&Terms { min_bytes_per_second: 0, weight: 1 }, connection, 1432);
        }
        carries
    };
    (0..segments).filter(carries_option).count()
}

#[test]
fn a_silent_peer_is_reminded_now_and_then_and_followed_again_once_it_answers() {
    let mut connection =
        Connection { now_ns: 0, smoothed_rtt_us: 20_000, segment_bytes: 1432, header_bytes: 82 };
    let (mut flow, answer) =
        (Flow::default(), Record { echo: Echo::of(WirePrice(5000)), ..Record::default() });
    flow.on_record(&answer);
    assert_eq!(send(&mut flow, &mut connection, 1000), 1000);
    assert!(!flow.has_price());
    send(&mut flow, &mut connection, 2500);
    assert_eq!(send(&mut flow, &mut connection, 10 * 1024), 10);
    assert!(flow.on_record(&answer) && flow.has_price());
    assert_eq!(send(&mut flow, &mut connection, 100), 100);
}
