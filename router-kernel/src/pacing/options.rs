//! The settings of `fq` and `tbf`, and of the qdiscs that are put back.

use std::time::Duration;

use router_common::tuning::room_for_packets;
use router_common::units::ByteRate;
use router_laws::units::{Bytes, Rate, RateRange};

use super::Need;
use crate::netlink::{QdiscSpec, ROOT, attribute, encode_attribute, u32_at, u64_at};

const TCA_FQ_PLIMIT: u16 = 1;
const TCA_FQ_FLOW_PLIMIT: u16 = 2;
const TCA_FQ_QUANTUM: u16 = 3;
const TCA_FQ_INITIAL_QUANTUM: u16 = 4;
const TCA_FQ_FLOW_MAX_RATE: u16 = 7;
const TCA_FQ_BUCKETS_LOG: u16 = 8;
const TCA_FQ_ORPHAN_MASK: u16 = 10;
const TCA_FQ_PRIOMAP: u16 = 16;
const FQ_BANDS: u32 = 3;
const TCA_TBF_PARMS: u16 = 1;
const TCA_TBF_RATE64: u16 = 4;
const TCA_TBF_BURST: u16 = 6;
/// `codel` and `fq_codel` number these two alike.
const TCA_CODEL_TARGET: u16 = 1;
const TCA_CODEL_INTERVAL: u16 = 3;
const TC_LINKLAYER_ETHERNET: u8 = 1;
/// The kernel's unit for a qdisc's times.
const TICK: Duration = Duration::from_nanos(64);

/// Forwarded flows share a queue by their hash. A call that shared a download's would wait with it.
const ORPHAN_MASK: u32 = 0xffff;
/// An Ethernet header with two tags.
const HEADER_BYTES: u32 = 22;
/// Beyond one frame, the bucket covers a late timer, and a call's packet behind that frame.
const TIMER_LATENESS: Duration = Duration::from_micros(500);
const CALL_BYTES: Bytes = Bytes::new(400.0);

/// `handle` is the major number.
pub(super) fn fq(parent: u32, handle: u32, need: Need) -> QdiscSpec {
    let mut fq = with_room(&QdiscSpec::new("fq", parent, handle << 16, Vec::new()), need);
    // A flow's turn is one frame, where the defaults are two, and ten for a new flow.
    let frame = need.mtu + HEADER_BYTES;
    fq.options.extend(words([(TCA_FQ_QUANTUM, frame), (TCA_FQ_INITIAL_QUANTUM, frame)]));
    // Linux 6.7 and later serve each band for hundreds of kilobytes at a time, and start a new flow in
    // the first whatever its priority. So every priority gets that one. Earlier kernels ignore this.
    let mut priomap = [0; 20];
    priomap[..4].copy_from_slice(&FQ_BANDS.to_ne_bytes());
    fq.options.extend(encode_attribute(TCA_FQ_PRIOMAP, &priomap));
    // Any limit on a flow's rate turns off the FIFO in which Linux 6.7 and later let eight packets
    // bypass the round robin. A call would wait there behind the segments of a GSO packet.
    if need.splitting_rate.is_some() {
        fq.options.extend(words([(TCA_FQ_FLOW_MAX_RATE, u32::MAX - 1)]));
    }
    fq
}

/// A root whose table would have 2 to the power of 99 buckets.
pub(super) fn impossible_fq(handle: u32) -> QdiscSpec {
    QdiscSpec::new("fq", ROOT, handle << 16, words([(TCA_FQ_BUCKETS_LOG, 99)]))
}

/// The change that raises the limits of this `fq` to what is needed.
pub(super) fn with_room(fq: &QdiscSpec, need: Need) -> QdiscSpec {
    // A surge can come on top of a link's room.
    let packets = 2 * room_for_packets(ByteRate::from_bps(need.highest_rate.bps()));
    let least = [
        (TCA_FQ_PLIMIT, packets),
        (TCA_FQ_FLOW_PLIMIT, packets),
        (TCA_FQ_ORPHAN_MASK, ORPHAN_MASK),
    ];
    let options = words(least.map(|(kind, least)| (kind, word_of(fq, kind).max(least))));
    QdiscSpec::new("fq", fq.parent, fq.handle, options)
}

/// The change that undoes that.
pub(super) fn limits_of(fq: &QdiscSpec) -> QdiscSpec {
    let kinds = [TCA_FQ_PLIMIT, TCA_FQ_FLOW_PLIMIT, TCA_FQ_ORPHAN_MASK];
    QdiscSpec::new("fq", fq.parent, fq.handle, words(kinds.map(|kind| (kind, word_of(fq, kind)))))
}

/// `handle` is the major number. It splits what is longer than `burst`, in bytes.
pub(super) fn tbf(parent: u32, handle: u32, rate: Rate, burst: u32) -> QdiscSpec {
    let bytes_per_second = (rate.bps() / 8.0).ceil() as u64;
    // `struct tc_tbf_qopt`: the rate, a peak rate, and the limit of a FIFO that `fq` replaces.
    let mut parameters = [0; 36];
    parameters[1] = TC_LINKLAYER_ETHERNET;
    let narrow = u32::try_from(bytes_per_second).unwrap_or(u32::MAX);
    parameters[8..12].copy_from_slice(&narrow.to_ne_bytes());
    parameters[24..28].copy_from_slice(&burst.to_ne_bytes());
    let options = [
        encode_attribute(TCA_TBF_PARMS, &parameters),
        encode_attribute(TCA_TBF_RATE64, &bytes_per_second.to_ne_bytes()),
        words([(TCA_TBF_BURST, burst)]),
    ];
    QdiscSpec::new("tbf", parent, handle << 16, options.concat())
}

/// The bucket of the `tbf` that splits GSO packets at this `rate`, in bytes.
pub fn splitter_burst(rate: Rate, mtu: u32) -> u32 {
    // While nothing is known of a line it needs no timer, and a large bucket could never be made smaller.
    let late =
        if rate < RateRange::ANY.highest() { rate.over(TIMER_LATENESS) } else { Bytes::ZERO };
    (mtu + HEADER_BYTES).saturating_add(late.max(CALL_BYTES).get() as u32)
}

/// The kernel tells it as a time.
pub(super) fn burst_of(tbf: &QdiscSpec) -> u32 {
    let option = |kind| attribute(&tbf.options, kind).unwrap_or_default();
    let parameters = option(TCA_TBF_PARMS);
    let bytes_per_second = u64_at(option(TCA_TBF_RATE64), 0).max(u32_at(parameters, 8).into());
    (bytes_per_second as f64 * (TICK * u32_at(parameters, 28)).as_secs_f64()).ceil() as u32
}

/// The request that makes a `listed` qdisc again. CoDel's times are rounded down both when they are
/// listed and when they are set, and would lose a microsecond each time.
pub(super) fn as_it_was(listed: &QdiscSpec) -> QdiscSpec {
    let mut qdisc = listed.clone();
    if matches!(listed.kind.as_str(), "codel" | "fq_codel") {
        let times = [TCA_CODEL_TARGET, TCA_CODEL_INTERVAL];
        // Of two attributes of one kind, the kernel takes the last.
        qdisc
            .options
            .extend(words(times.map(|kind| (kind, word_of(listed, kind).saturating_add(1)))));
    }
    qdisc
}

fn word_of(qdisc: &QdiscSpec, kind: u16) -> u32 {
    u32_at(attribute(&qdisc.options, kind).unwrap_or_default(), 0)
}

fn words<const N: usize>(values: [(u16, u32); N]) -> Vec<u8> {
    values.map(|(kind, value)| encode_attribute(kind, &value.to_ne_bytes())).concat()
}
