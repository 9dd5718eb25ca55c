//! The tc hook.

use aya_ebpf::bindings::TC_ACT_SHOT;
use aya_ebpf::btf_maps::ProgramArray;
use aya_ebpf::helpers::generated::{
    bpf_csum_update, bpf_loop, bpf_set_hash, bpf_skb_load_bytes, bpf_skb_store_bytes,
};
use aya_ebpf::macros::{btf_map, classifier};
use aya_ebpf::programs::TcContext;
use aya_log_ebpf::debug;
use core::ffi::c_void;
use router_common::datapath::{Link, Verdict, stamp_untrusted};
use router_common::frame::{View, forget_wide};
use router_common::maps::{Counters, LinkState};
use router_common::packet::{Packet, Place};
use router_common::record::{CARRIED_LENGTH, RecordView, UDP_PREFIX, WirePrice};
use router_common::trust::SenderTrust;

use crate::groups;
use crate::skb::{CONTINUE, Skb};
use crate::table::{KernelClock, KernelTable, metadata, read_metadata_early};

/// Holds `router_tc` for `router_tc_filter`, and after it `router_answers` for its own filter.
#[btf_map]
pub(crate) static FILTER_TARGETS: ProgramArray<2> = ProgramArray::new();

/// An action, or the [`Place`] of a packet that goes on to the flow table.
type Outcome = u64;

#[classifier]
#[inline(always)]
fn router_tc(ctx: TcContext) -> i32 {
    let skb = Skb(ctx.skb.skb);
    let Some(mut link) = crate::link(skb.fields().ifindex) else {
        return CONTINUE;
    };
    crate::wake_up::wake_if_asked(link.state);
    let format = &link.state.format;
    let single_bytes = skb.single_bytes(format);
    let quick = Packet::parse_quickly(
        skb.frame(),
        format,
        #[inline(always)]
        |packet| {
            let size = skb.quick_size(format, &packet, single_bytes)?;
            Some(carry_out(
                skb,
                read_metadata_early(link.forward_quickly(&packet, size.wire)?, &packet, size),
            ))
        },
    );
    let outcome = if let Some(outcome) = quick {
        outcome
    } else if let Some(place) = skb.locate() {
        let price = groups::price_by(|| member_price(skb, place));
        let outcome = forget_wide(parse_fully(skb, place, price));
        if place.is_watched() && skb.fields().gso_size != 0 {
            stamp_gso_segments(skb, place, price);
        }
        outcome
    } else {
        return unparsed(skb);
    };
    if outcome < Place::PRESENT {
        return outcome as i32;
    }
    let place = Place(outcome).merged();
    if !place.has_metadata() && read_metadata(skb, place) == 0 {
        return CONTINUE;
    }
    track(skb, place.merged(), link.state, link.counters)
}

/// The entry point on kernels without tcx, where a filter outlives the daemon. The kernel empties
/// a program array when its owner exits, so a filter left behind does nothing.
#[classifier]
fn router_tc_filter(ctx: TcContext) -> i32 {
    // SAFETY: the array holds a classifier or nothing.
    unsafe { FILTER_TARGETS.tail_call(&ctx, 0) };
    CONTINUE
}

#[inline(never)]
fn member_price(skb: Skb, place: Place) -> u64 {
    groups::member_price(skb.fields().ifindex, skb.frame(), place, skb.fields().mark)
}

#[inline(never)]
fn parse_fully(skb: Skb, place: Place, price: WirePrice) -> Outcome {
    let Some(mut link) = crate::link(skb.fields().ifindex) else {
        return carry_out(skb, Verdict::Pass);
    };
    let Some(packet) = Packet::at(skb.frame(), place) else {
        return carry_out(skb, Verdict::Pass);
    };
    let size = skb.size(&link.state.format, packet.header_bytes()).wire;
    carry_out(skb, link.forward(&packet, size, link.trust_in(&packet).or_at(price)))
}

/// Stamps the datagrams of a GSO packet after its first.
#[inline(never)]
fn stamp_gso_segments(skb: Skb, place: Place, price: WirePrice) -> i32 {
    let link = crate::link(skb.fields().ifindex);
    if let Some((link, packet)) = link.zip(Packet::at(skb.frame(), place))
        && packet.record.is_some()
    {
        let payload_offset = packet.header_bytes();
        let sender = link.trust_in(&packet).or_at(price);
        let mut gso = GsoPacket { skb, payload_offset, sender };
        let others = forget_wide(skb.segments_and_bytes(payload_offset).0.into()) as u32 - 1;
        // SAFETY: the callback takes a `GsoPacket`, which outlives the loop.
        unsafe { bpf_loop(others, stamp_segment as *mut c_void, (&raw mut gso).cast(), 0) };
    }
    0
}

/// Nonzero if the packet could be read.
#[inline(never)]
fn read_metadata(skb: Skb, place: Place) -> u32 {
    let Some((link, meta)) = crate::link(skb.fields().ifindex).zip(metadata()) else {
        return 0;
    };
    let size = skb.size(&link.state.format, place.payload_offset(skb.frame()).into());
    meta.read((skb.frame(), place), size).is_some().into()
}

#[inline(never)]
fn track(skb: Skb, place: Place, state: &LinkState, counters: &mut Counters) -> i32 {
    let Some(meta) = metadata() else {
        return CONTINUE;
    };
    skb.note_mark(meta);
    let (mut link, packet) = (Link { state, counters }, (|| skb.frame(), place));
    let verdict = link.track((&KernelTable, &KernelClock), meta, packet);
    if let Some(hash) = link.overtaking_hash(meta) {
        // SAFETY: the context is the kernel's.
        unsafe { bpf_set_hash(skb.0, hash) };
    }
    skb.schedule(meta);
    carry_out(skb, verdict) as i32
}

#[inline(always)]
fn carry_out(skb: Skb, verdict: Verdict) -> Outcome {
    let action = match verdict {
        Verdict::Pass => CONTINUE,
        Verdict::Drop => TC_ACT_SHOT,
        Verdict::PassWithSumRaised(change) => {
            // SAFETY: the context is the kernel's. The helper keeps right the sum that some
            // drivers attach to a received packet, and does nothing to other packets.
            unsafe { bpf_csum_update(skb.0, change.into()) };
            CONTINUE
        }
        Verdict::Track(place) => return place.0,
    };
    action.cast_unsigned().into()
}

#[inline(never)]
fn unparsed(skb: Skb) -> i32 {
    let ifindex = skb.fields().ifindex;
    let Some(mut link) = crate::link(ifindex) else {
        return CONTINUE;
    };
    let size = skb.size(&link.state.format, 0);
    link.pass_unparsed(size.wire);
    if link.drops_unparsed(size.wire) {
        return TC_ACT_SHOT;
    }
    debug!(&skb, "interface {}: passed {} bytes unparsed", ifindex, size.frame_bytes);
    CONTINUE
}

/// UDP datagrams that share one header, each with its own record.
struct GsoPacket {
    skb: Skb,
    payload_offset: u32,
    sender: SenderTrust,
}

/// Stamps the datagram after number `index`. Returns 1 to end the loop.
extern "C" fn stamp_segment(index: u32, gso: &mut GsoPacket) -> i64 {
    let Some(mut link) = crate::link(gso.skb.fields().ifindex) else {
        return 1;
    };
    let offset = gso.payload_offset + (index + 1) * gso.skb.fields().gso_size;
    let mut words = [0_u32; CARRIED_LENGTH / 4];
    let skb = gso.skb.0;
    // SAFETY: the buffer is as long as the helpers are told.
    unsafe {
        if bpf_skb_load_bytes(skb.cast(), offset, words.as_mut_ptr().cast(), CARRIED_LENGTH as u32)
            != 0
        {
            return 1;
        }
        if let Some(record) = RecordView::behind(View::of_words(&mut words), UDP_PREFIX)
            && match gso.sender.share() {
                None => link.stamp(record, record.intent(), link.state.mode.get()),
                Some(price) => stamp_untrusted(record, link.state.mode.get(), price),
            }
            .is_some()
        {
            bpf_skb_store_bytes(skb, offset, words.as_mut_ptr().cast(), CARRIED_LENGTH as u32, 0);
        }
    }
    0
}
