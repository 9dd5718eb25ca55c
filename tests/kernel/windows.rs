//! What the programs do to the frames of flows that carry no trusted record.

use std::time::Duration;

use router_kernel::datapath::ProgramKind;
use router_laws::link::{RateLimited, Share, Signal};
use router_laws::units::{Bytes, Rate};
use testbed::frames::{
    ACK, Frame, SYN, TCP, TIMESTAMP, ones_complement_sum, record, sack_option, syn_options,
    tcp_option,
};
use testbed::probe::{Fate, Probe};

use crate::support::{adding, differences, each_hook, through, wrappings};

const OWN_WINDOW: u16 = 0xfedc;
const SCALE: u8 = 5;

/// So low a share that no test depends on how fast it runs.
fn sharing() -> Signal {
    let share = Share {
        jitter: Duration::ZERO,
        clock_rate: Rate::ZERO,
        answer_rate: Rate::ZERO,
        load: Rate::ZERO,
        full_line_rate: Rate::ZERO,
        limit: None,
        baseline: 0,
        rate: Rate::from_bps(1000.0),
        policed_rate: Rate::from_bps(1000.0),
        burst: Bytes::new(10_000.0),
        patience: Duration::from_millis(400),
        growth: Bytes::new(3000.0),
        most_segment: None,
        queue: Duration::ZERO,
        tolerated_queue: Duration::from_secs(10),
        drop_chances: RateLimited::default(),
        lowers_windows: true,
        drops: true,
    };
    Signal { share: Some(share), ..Signal::default() }
}

/// The receiver's SYN, the sender's answer, its first data, and the acknowledgement of that.
fn opening(data: &Frame) -> [Frame; 4] {
    let own = |tcp_flags, sequence, acknowledgement| Frame {
        tcp_flags,
        sequence,
        acknowledgement,
        window: OWN_WINDOW,
        ..data.clone()
    };
    let syn = |frame: Frame| Frame {
        tcp_options: [syn_options(1460, Some(SCALE)), frame.tcp_options.clone()].concat(),
        payload: Vec::new(),
        ..frame
    };
    [
        syn(own(SYN, 70, 0)).reversed(),
        syn(own(SYN | ACK, u32::MAX - 9, 71)),
        own(ACK, u32::MAX - 8, 71),
        own(ACK, 71, data.payload.len() as u32 - 9).reversed(),
    ]
}

/// The window that `segment` leaves with. Nothing else may change, and its checksum must be right.
#[track_caller]
fn answer(probe: &mut Probe, segment: &Frame) -> u16 {
    probe.signal(&sharing()).unwrap();
    let Fate::Passed(after) = probe.answer(&segment.bytes()).unwrap() else {
        panic!("an answer was dropped: {segment:?}");
    };
    let with = |window| Frame { window, ..segment.clone() }.bytes();
    let at = differences(&with(0), &with(0x100))[0];
    let window = u16::from_be_bytes([after[at], after[at + 1]]);
    assert_eq!(after, with(window), "{segment:?}");
    window
}

/// Takes [`opening`] through the programs, and returns the windows of the receiver's two segments.
#[track_caller]
fn open(probe: &mut Probe, data: &Frame) -> [u16; 2] {
    let [syn, reply, data, acknowledgement] = opening(data);
    let first = answer(probe, &syn);
    for bytes in [reply.bytes(), data.bytes()] {
        assert_eq!(through(probe, &sharing(), &bytes), Some(bytes));
    }
    [first, answer(probe, &acknowledgement)]
}

fn tcp(tcp_options: Vec<u8>) -> Frame {
    Frame { protocol: TCP, tcp_options, ..Frame::default() }
}

#[test]
fn windows_are_lowered_in_every_wrapping_and_only_the_checksum_changes_with_them() {
    let options =
        [vec![], TIMESTAMP.to_vec(), [TIMESTAMP.to_vec(), sack_option(500, 600)].concat()];
    let frames: Vec<Frame> =
        options.into_iter().flat_map(|options| wrappings(&tcp(options))).collect();
    each_hook(|probe| {
        for (frame, port) in frames.iter().zip(1000..) {
            let [first, next] = open(probe, &Frame { ports: (port, 443), ..frame.clone() });
            let bytes = [u32::from(first), u32::from(next) << SCALE];
            assert!(
                bytes.iter().all(|bytes| (1460..20_000).contains(bytes)),
                "{bytes:?}: {frame:?}"
            );
        }
        assert_eq!(probe.totals().windowed, 2 * frames.len() as u64);
        assert_eq!(probe.totals().plain.packets, 2 * frames.len() as u64, "answers are not load");
    });
}

#[test]
fn a_slow_link_lowers_the_segment_size_of_the_receivers_syn_with_a_right_checksum() {
    let (mut probe, mut signal) = (Probe::new(ProgramKind::Tc).unwrap(), sharing());
    signal.share.as_mut().unwrap().most_segment = Some(Bytes::new(600.0));
    let signature = [vec![19, 18], vec![0x5a; 16]].concat();
    let mut ports = 1000..;
    for wrapping in wrappings(&tcp(Vec::new())) {
        for (tcp_flags, offered, rest, expected) in [
            (SYN, 1460, &[][..], 600),
            (SYN | ACK, 8960, &TIMESTAMP, 600),
            (SYN, 536, &[], 536),
            (SYN, 1460, &signature, 1460),
            (SYN, 1460, &tcp_option(record(0, 1, 1)), 1460),
            (ACK, 1460, &[], 1460),
        ] {
            let ports = (ports.next().unwrap(), 443);
            // A window that is too small to be lowered as well.
            let offering = |size| {
                let tcp_options = [&syn_options(size, None), rest].concat();
                Frame { tcp_flags, tcp_options, ports, window: 1000, ..wrapping.clone() }.bytes()
            };
            probe.signal(&signal).unwrap();
            assert_eq!(probe.answer(&offering(offered)).unwrap(), Fate::Passed(offering(expected)));
        }
    }
}

#[test]
fn the_checksum_stays_right_whatever_it_was() {
    let mut probe = Probe::new(ProgramKind::Tc).unwrap();
    let data = tcp(Vec::new());
    let [_, lowered] = open(&mut probe, &data);
    let [.., acknowledgement] = opening(&data);
    for window in [OWN_WINDOW, lowered] {
        // Two bytes of data that make the checksum zero, or nearly, before or after the change.
        let empty = Frame { window, payload: vec![0; 2], ..acknowledgement.clone() }.bytes();
        let checksum = u16::from_be_bytes([empty[50], empty[51]]);
        for filling in [checksum.wrapping_sub(1), checksum, checksum.wrapping_add(1)] {
            let payload = filling.to_be_bytes().to_vec();
            assert_eq!(answer(&mut probe, &Frame { payload, ..acknowledgement.clone() }), lowered);
        }
    }
}

#[test]
fn signed_multipath_and_unknown_connections_stay_byte_for_byte() {
    each_hook(|probe| {
        for (kind, length) in [(19, 18), (29, 16), (30, 8)] {
            let option = [vec![1, 1, kind, length], vec![0x5a; usize::from(length) - 2]].concat();
            for is_ipv6 in [false, true] {
                let data = Frame { is_ipv6, ports: (kind.into(), 443), ..tcp(option.clone()) };
                assert_eq!(open(probe, &data), [OWN_WINDOW; 2], "{data:?}");
            }
        }
        let [.., stranger] = opening(&tcp(Vec::new()));
        assert_eq!(answer(probe, &stranger), OWN_WINDOW);
        // Where the flow is known, what only looks like its acknowledgement.
        open(probe, &tcp(Vec::new()));
        let later_fragment = Frame { fragment: Some(3), ..stranger.clone() };
        let datagram = Frame { payload: vec![0xff; 40], ..Frame::default() }.reversed();
        for bytes in [later_fragment.bytes(), datagram.bytes()] {
            assert_eq!(probe.answer(&bytes).unwrap(), Fate::Passed(bytes));
        }
        assert!(answer(probe, &stranger) < OWN_WINDOW);
    });
}

#[test]
fn a_flood_is_marked_and_then_dropped_and_its_neighbour_is_not() {
    each_hook(|probe| {
        for is_ipv6 in [false, true] {
            let flood =
                Frame { is_ipv6, traffic_class: 2, payload: vec![0; 1000], ..Frame::default() };
            let (plain, marked) =
                (flood.bytes(), Frame { traffic_class: 3, ..flood.clone() }.bytes());
            let mut fates: Vec<_> = (0..40).map(|_| through(probe, &sharing(), &plain)).collect();
            assert_eq!((fates[0].as_ref(), fates[39].as_ref()), (Some(&plain), None));
            fates.dedup();
            assert!(fates.contains(&Some(marked)), "{fates:?}");
            let neighbour = Frame { ports: (1, 2), payload: Vec::new(), ..flood }.bytes();
            for _ in 0..10 {
                assert_eq!(through(probe, &sharing(), &neighbour).as_ref(), Some(&neighbour));
            }
        }
    });
}

#[test]
fn records_from_outside_the_trusted_prefixes_are_stamped_and_policed() {
    let signal = Signal { stamp: adding(1000).stamp, ..sharing() };
    each_hook(|probe| {
        for (trusted, is_ipv6) in [("10.9.0.0", true), ("fd00:9::", false)] {
            probe.state().trust.believe_only([(trusted.parse().unwrap(), 24)]);
            let mut outsider = Frame { is_ipv6, ..Frame::udp(record(0, 1, 100)) };
            outsider.payload.resize(1000, 0);
            let insider = Frame { is_ipv6: !is_ipv6, ..outsider.clone() };
            let [outsider, insider] = [outsider, insider].map(|frame| {
                let before = frame.bytes();
                let passed = (0..40).filter_map(|_| through(probe, &signal, &before));
                let is_stamped = |after: &Vec<u8>| {
                    *after != before && ones_complement_sum(after) == ones_complement_sum(&before)
                };
                passed.filter(is_stamped).count()
            });
            assert!((5..20).contains(&outsider) && insider == 40, "{outsider} and {insider}");
        }
        assert_eq!(probe.totals().untrusted, 80);
    });
}
