//! Which flows get entries, and which keep them.

use std::collections::HashSet;
use std::net::IpAddr;
use std::time::Duration;

use router_common::flow::Told;

use crate::frames::{ACK, FIN, Frame, RST, SYN, TCP};
use crate::path::End;
use crate::router::{Fate, Router};
use crate::script::{Connection, pass};

/// Flows differ as little as those of a real network do.
fn datagram(flow: u32) -> Frame {
    let [_, high, middle, low] = flow.to_be_bytes();
    let mut frame = Frame {
        is_ipv6: low & 1 == 1,
        ports: (40_000 + u16::from(low >> 1), 443),
        ..Frame::default()
    };
    frame.ipv4_addresses[0] = [10, 8, high, middle];
    frame.ipv6_addresses[0][7] = (flow >> 8) as u16;
    frame
}

fn establish(router: &mut Router, flows: impl Iterator<Item = u32>) {
    for frame in flows.map(datagram) {
        assert_eq!([router.forward(&frame), router.forward(&frame)], [Fate::Passed; 2]);
    }
}

fn listed(router: &Router) -> HashSet<(IpAddr, u16)> {
    router.active().map(|(flow, _)| flow.key().source()).collect()
}

#[test]
fn a_table_of_the_default_size_takes_its_flows_with_hardly_any_left_over() {
    for seed in [0x6a09_e667_f3bc_c909, 0xbb67_ae85_84ca_a73b, 0x3c6e_f372_fe94_f82b] {
        let mut router = Router::with_room_for(100_000);
        router.state.flow_seed.set(seed);
        establish(&mut router, 0..100_000);
        let tracked = listed(&router).len();
        assert!(tracked > 99_700, "{tracked}");
        assert_eq!(router.counters.untracked, 2 * (100_000 - tracked as u64));
    }
}

#[test]
fn every_field_of_the_key_tells_flows_apart() {
    let (four, six) = (Frame::default(), Frame { is_ipv6: true, ..Frame::default() });
    let mut frames = vec![
        Frame { ports: (40_001, 9), ..four.clone() },
        Frame { ports: (40_000, 10), ..four.clone() },
        Frame { protocol: TCP, ..four.clone() },
        Frame { protocol: 47, ..four.clone() },
        Frame { protocol: 50, ..four.clone() },
        four.clone().reversed(),
    ];
    for end in 0..2 {
        for part in 0..8 {
            let mut frame = six.clone();
            frame.ipv6_addresses[end][part] ^= 0x100;
            frames.push(frame);
        }
        for part in 0..4 {
            let mut frame = four.clone();
            frame.ipv4_addresses[end][part] ^= 0x10;
            frames.push(frame);
        }
    }
    frames.extend([four, six]);
    let mut router = Router::with_room_for(1000);
    frames.iter().chain(&frames).for_each(|frame| _ = router.forward(frame));
    assert_eq!(router.active().count(), frames.len());
}

#[test]
fn a_flow_is_listed_with_its_ends_and_its_rate() {
    for (is_ipv6, ends) in [(false, ["10.9.0.1", "10.9.1.2"]), (true, ["fd00:9::1", "fd00:9:1::2"])]
    {
        let (mut router, frame) = (Router::new(), Frame { is_ipv6, ..Frame::default() });
        for _ in 0..1000 {
            router.now += Duration::from_millis(1);
            router.forward(&frame);
        }
        let (flow, told) = router.active().next().unwrap();
        let [source, destination] = ends.map(|end| end.parse().unwrap());
        assert_eq!(
            (flow.key().source(), flow.key().destination(), flow.key().protocol(), told),
            ((source, 40_000), (destination, 9), 17, Told::NotTcp)
        );
        assert!(flow.kilobits_per_second().abs_diff(8 * frame.bytes().len() as u32) < 20);
        router.now += Duration::from_secs(3);
        assert_eq!(router.told(), []);
    }
}

#[test]
fn a_full_table_keeps_its_flows_and_lets_the_others_through() {
    let (mut router, mut connection) =
        (Router::with_room_for(64), Connection::opened_by(End::Receiver));
    connection.open(&mut router);
    establish(&mut router, 0..1000);
    let (before, untracked) = (listed(&router), router.counters.untracked);
    assert_eq!((before.len(), router.held()), (80, 80));
    for round in 1..=60 {
        connection.converse(&mut router);
        establish(&mut router, (1000 * round..1000 * round + 100).chain(0..1000));
    }
    assert_eq!(listed(&router), before);
    assert_eq!(router.counters.untracked - untracked, 60 * 2 * (1100 - 79));
    connection.assert_windowed(&mut router, 7);

    let mut late = Connection { port: 50_000, ..Connection::opened_by(End::Receiver) };
    late.open(&mut router);
    assert!(late.converse(&mut router).iter().all(|window| *window == u16::MAX));
}

#[test]
fn idle_flows_give_up_their_entries_but_only_to_others_that_need_them() {
    let (mut router, mut connection) =
        (Router::with_room_for(64), Connection::opened_by(End::Sender));
    connection.open(&mut router);
    router.now += Duration::from_secs(3600);
    connection.assert_windowed(&mut router, 7);
    establish(&mut router, 0..1000);
    router.now += Duration::from_secs(120);
    assert_eq!(router.held(), 0);
    let untracked = router.counters.untracked;
    establish(&mut router, 2000..2020);
    assert_eq!((router.active().count(), router.counters.untracked), (20, untracked));
}

#[test]
fn a_connection_that_has_ended_gives_up_its_entry_at_once() {
    for (from, tcp_flags) in [(End::Sender, FIN | ACK), (End::Sender, RST), (End::Receiver, RST)] {
        let (mut router, mut connection) = (Router::new(), Connection::opened_by(End::Sender));
        connection.open(&mut router);
        connection.exchange(&mut router);
        assert_eq!(router.held(), 1);
        pass(&mut router, from, &Frame { tcp_flags, ..connection.bare(from) });
        pass(&mut router, End::Receiver, &connection.bare(End::Receiver));
        assert_eq!(router.held(), 0);
    }
}

#[test]
fn a_flood_of_syns_from_either_side_evicts_no_established_flow() {
    let mut router = Router::with_room_for(1000);
    let mut connections: Vec<Connection> = (Connection::each_way_round().into_iter().cycle())
        .zip(1000..1500)
        .map(|(connection, port)| Connection { port, ..connection })
        .collect();
    connections.iter().for_each(|connection| _ = connection.open(&mut router));
    // They have also been idle for longer than they hold their entries against real flows.
    router.now += Duration::from_secs(60);
    for number in 0..200_000 {
        router.now += Duration::from_micros(5);
        let syn = Frame {
            protocol: TCP,
            tcp_flags: SYN,
            sequence: number,
            payload: Vec::new(),
            ..datagram(number)
        };
        let reply =
            Frame { tcp_flags: SYN | ACK, acknowledgement: number + 1, ..syn.clone().reversed() };
        let (crossing, answering) = if number & 2 == 0 { (&syn, &reply) } else { (&reply, &syn) };
        router.answer(answering);
        router.forward(crossing);
        router.answer(answering);
    }
    let windowed = connections
        .iter_mut()
        .filter_map(|connection| (connection.exchange(&mut router) < u16::MAX).then_some(()));
    assert_eq!(windowed.count(), 500);
}

#[test]
fn links_that_share_a_table_do_not_share_flows_and_a_new_seed_forgets_them() {
    let changes: [fn(&Router); 2] = [
        |router| router.state.slot.set(7),
        |router| router.state.flow_seed.set(0xa54f_f53a_5f1d_36f1),
    ];
    for change in changes {
        let (mut router, mut connection) = (Router::new(), Connection::opened_by(End::Sender));
        connection.open(&mut router);
        connection.assert_windowed(&mut router, 7);
        change(&router);
        router.now += Duration::from_secs(3);
        connection.assert_left_alone(&mut router, Told::MissedHandshake);
    }
}
