//! The other direction of a link's interface, where its flows' acknowledgements pass.
//!
//! This runs under tc whatever the link's own hook. Only there does a program learn whether a
//! checksum is finished, and a window cannot be changed rightly without that.

use aya_ebpf::helpers::generated::bpf_l4_csum_replace;
use aya_ebpf::macros::classifier;
use aya_ebpf::programs::TcContext;
use router_common::packet::{Packet, Place, TCP};

use crate::skb::{CONTINUE, Skb};
use crate::table::{KernelTable, now};
use crate::tc::FILTER_TARGETS;

/// Places in a TCP header. The last is that of a maximum segment size which is the first option.
const WINDOW: u16 = 14;
const CHECKSUM: u16 = 16;
const SEGMENT_SIZE: u16 = 22;

#[classifier]
fn router_answers(ctx: TcContext) -> i32 {
    let skb = Skb(ctx.skb.skb);
    let Some(link) = crate::link(skb.fields().ifindex) else {
        return CONTINUE;
    };
    let common = Packet::if_common(
        skb.frame(),
        &link.state.format,
        #[inline(always)]
        |packet| Some(packet.place()),
    );
    if let Some(place) = common.or_else(|| skb.locate())
        && place.protocol() == TCP
    {
        lower_window(skb, place.merged());
    }
    CONTINUE
}

/// As `router_tc_filter`.
#[classifier]
fn router_answers_filter(ctx: TcContext) -> i32 {
    // SAFETY: the array holds a classifier or nothing.
    unsafe { FILTER_TARGETS.tail_call(&ctx, 1) };
    CONTINUE
}

#[inline(never)]
fn lower_window(skb: Skb, place: Place) -> i32 {
    let Some(mut link) = crate::link(skb.fields().ifindex) else {
        return 0;
    };
    if let Some(limit) = link.segment_limit((skb.frame(), place)) {
        rewrite::<SEGMENT_SIZE>(skb, place, limit);
    }
    if let Some(window) = link.answer(&KernelTable, (skb.frame(), place), now()) {
        rewrite::<WINDOW>(skb, place, window);
    }
    0
}

/// Changes the field at `AT` in the TCP header, and the checksum with it.
#[inline(always)]
fn rewrite<const AT: u16>(skb: Skb, place: Place, value: u16) {
    let offset = place.transport_offset();
    let Some(field) = skb.frame().view::<2>(offset + AT) else {
        return;
    };
    let (old, new) = (field.raw::<u16, 0>(), value.to_be());
    field.set_raw::<u16, 0>(new);
    // SAFETY: the context is the kernel's, and no frame is used after this. The helper leaves an
    // unfinished checksum alone. It cannot fail, since the header is linear and was just written.
    unsafe { bpf_l4_csum_replace(skb.0, (offset + CHECKSUM).into(), old.into(), new.into(), 2) };
}
