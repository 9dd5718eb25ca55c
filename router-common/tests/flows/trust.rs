//! Whose records a link believes.

use std::net::IpAddr;

use router_common::flow::Told;
use router_common::maps::{PriceWord, mode};
use router_common::record::WirePrice;
use router_common::trust::MOST_TRUSTED_PREFIXES;

use crate::frames::{Frame, RECORD_PORT, record, tcp_option};
use crate::policing::offer;
use crate::router::{Router, WINDOWS_ON};
use crate::script::{Connection, OWN_WINDOW};

const FOLLOW: u8 = 0;
const REQUEST: u8 = 1;
const PRICE: u32 = 5000;

/// `None` believes all.
fn believing(prefixes: Option<&[(&str, u8)]>) -> Router {
    let router = Router::new();
    let state = &router.state;
    state.format.set_udp_ports(&[RECORD_PORT]);
    state.price.set(PriceWord::new(WirePrice(PRICE), 0).0);
    state.share.price.set(PRICE);
    state.step.set(1 << 12);
    state.epoch.set(1 << 16);
    state.mode.set(WINDOWS_ON | mode::ADD_PRICE);
    if let Some(prefixes) = prefixes {
        state
            .trust
            .believe_only(prefixes.iter().map(|(start, length)| (start.parse().unwrap(), *length)));
        state.mode.set(state.mode.get() | mode::CHECK_TRUST);
    }
    router
}

fn is_believed(router: &mut Router, source: &str) -> bool {
    let mut frame = Frame::udp(record(FOLLOW, 1, 100));
    match source.parse().unwrap() {
        IpAddr::V4(source) => frame.ipv4_addresses[0] = source.octets(),
        IpAddr::V6(source) => (frame.is_ipv6, frame.ipv6_addresses[0]) = (true, source.segments()),
    }
    let before = router.counters;
    router.forward(&frame);
    let believed = router.counters.recorded.packets - before.recorded.packets;
    assert_eq!(believed + router.counters.untrusted - before.untrusted, 1);
    believed == 1
}

#[test]
fn a_source_is_believed_if_it_lies_in_a_prefix() {
    for (prefix, inside, outside) in [
        (
            ("10.9.0.0", 24),
            &["10.9.0.0", "10.9.0.255"][..],
            &["10.9.1.0", "10.8.255.255", "::a09:1"][..],
        ),
        (("10.9.0.77", 23), &["10.9.1.1"], &["10.9.2.1"]),
        (("10.9.0.1", 32), &["10.9.0.1"], &["10.9.0.0", "138.9.0.1"]),
        (("0.0.0.0", 0), &["0.0.0.0", "255.255.255.255"], &["fd00:9::1", "::"]),
        (("fd00:9::", 32), &["fd00:9::", "fd00:9:ffff::1"], &["fd00:8::1", "10.9.0.1"]),
        (("fd00:9::", 65), &["fd00:9::7fff:0:0:1"], &["fd00:9::8000:0:0:1", "fd00:9:0:1::"]),
        (("fd00:9::1", 128), &["fd00:9::1"], &["fd00:9::", "7d00:9::1"]),
        // The destination does not count.
        (("10.9.1.2", 32), &[], &["10.9.0.1"]),
    ] {
        let mut router = believing(Some(&[prefix]));
        for (sources, expected) in [(inside, true), (outside, false)] {
            for source in sources {
                assert_eq!(is_believed(&mut router, source), expected, "{source} in {prefix:?}");
            }
        }
    }
}

#[test]
fn all_none_and_the_last_of_a_full_list_mean_what_they_say() {
    let mut full = vec![("192.0.2.0", 24); MOST_TRUSTED_PREFIXES - 1];
    full.push(("10.0.0.0", 8));
    for (source, is_in_list) in
        [("10.9.0.1", true), ("0.0.0.0", false), ("::", false), ("::1", false)]
    {
        let believed = [None, Some(&[][..]), Some(&full)]
            .map(|list| is_believed(&mut believing(list), source));
        assert_eq!(believed, [true, false, is_in_list], "{source}");
    }
}

#[test]
fn a_shorter_list_replaces_a_longer() {
    let mut router = believing(Some(&[("192.0.2.0", 24), ("10.0.0.0", 8)]));
    router.state.trust.believe_only([("192.0.2.0".parse().unwrap(), 24)]);
    assert!(!is_believed(&mut router, "10.9.0.1"));
}

#[test]
fn an_untrusted_record_is_stamped_with_one_share_and_moves_nothing() {
    for carrier in [Frame::udp, Frame::tcp] {
        let request = record(REQUEST, 200, u16::MAX);
        let (mut trusting, mut wary) = (believing(None), believing(Some(&[])));
        let mut bytes = carrier(request).bytes();
        let at = bytes.windows(12).position(|found| found == request).unwrap();
        wary.forward_bytes(&mut bytes);
        assert_eq!(bytes[at + 4..at + 8], (200 * PRICE).to_be_bytes());
        trusting.forward(&carrier(request));
        let moved = |Router { state, counters, .. }: &Router| {
            let pending = state.price_word().pending_weight().into();
            [pending, counters.admitted, counters.rtt_byte_sum, counters.longest_rtt]
                .map(|count| count != 0)
        };
        assert_eq!((moved(&trusting), moved(&wary)), ([true; 4], [false; 4]));
    }
}

#[test]
fn only_an_untrusted_flood_of_records_is_policed() {
    let mut frame = Frame::udp(record(FOLLOW, 255, 100));
    frame.payload.resize(1200, 0);
    offer(&mut believing(Some(&[])), 4.0, |_| frame.clone()).assert_held_to_its_share();
    let mut trusting = believing(Some(&[("10.9.0.0", 24)]));
    let tally = offer(&mut trusting, 4.0, |router| {
        // Only the first record after each update is listed.
        router.state.epoch.fetch_add(1 << 16);
        frame.clone()
    });
    assert_eq!(tally.dropped, 0);
    assert_eq!(trusting.told(), [Told::Stamp]);
}

#[test]
fn tcp_with_records_keeps_its_own_windows_only_if_it_is_trusted() {
    for mut connection in Connection::each_way_round() {
        connection.options = tcp_option(record(REQUEST, 1, 100));
        let (mut wary, mut untrusted) = (believing(Some(&[])), connection.clone());
        untrusted.open(&mut wary);
        untrusted.assert_windowed(&mut wary, 7);
        let mut router = believing(None);
        assert_eq!(connection.send_syn(&mut router, connection.opener), OWN_WINDOW);
        assert_eq!(connection.send_syn(&mut router, connection.answerer()), OWN_WINDOW);
        connection.assert_left_alone(&mut router, Told::Stamp);
    }
}
