//! The wire format, byte by byte.

use router_common::record::{Echo, Intent, Record, TCP_PREFIX, UDP_PREFIX, WirePrice, WireRtt};

#[test]
fn a_record_has_its_documented_bytes() {
    let record = Record {
        intent: Intent::Probe,
        weight: 5,
        rtt: WireRtt::from_micros(20_000),
        price: WirePrice(0x0102_0304),
        echo: Echo(0xabcd),
    };
    let bytes = *b"\xfd\x10\x52\x43\x12\x05\x04\xe2\x01\x02\x03\x04\x00\x00\xab\xcd";
    assert_eq!(
        (record.carried(TCP_PREFIX), Record::read(bytes, TCP_PREFIX)),
        (bytes, Some(record))
    );
    assert_eq!(Record::read(bytes, UDP_PREFIX), None);
}

#[test]
fn round_trips_round_up_and_saturate() {
    assert_eq!(
        [0, 1, 16, 17, u32::MAX].map(|micros| WireRtt::from_micros(micros).0),
        [0, 1, 1, 2, u16::MAX]
    );
}

#[test]
fn an_echo_is_the_least_that_is_no_lower_than_the_price() {
    let mut values: Vec<u32> =
        (1..=u16::MAX).filter_map(|echo| Echo(echo).price()).map(|price| price.0).collect();
    values.sort_unstable();
    values.dedup();
    for pair in values.windows(2) {
        for price in [pair[0] + 1, pair[1]] {
            assert_eq!(Echo::of(WirePrice(price)).price(), Some(WirePrice(pair[1])), "{price}");
        }
    }
    assert_eq!((Echo::of(WirePrice(0)), Echo::NONE.price()), (Echo::NONE, None));
    assert_eq!(Echo::of(WirePrice(3_276_800)), Echo(11 << 11 | 1600));
}
