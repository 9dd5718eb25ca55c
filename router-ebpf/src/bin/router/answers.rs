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

/// Where TCP's window and checksum are in its header.
const WINDOW: usize = 14;
const CHECKSUM: u32 = 16;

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
    let offset = place.transport_offset();
    if let Some(window) = link.answer(&KernelTable, (skb.frame(), place), now())
        && let Some(header) = skb.frame().view::<20>(offset)
    {
        let (old, new) = (header.raw::<u16, WINDOW>(), window.to_be());
        header.set_raw::<u16, WINDOW>(new);
        // SAFETY: the context is the kernel's, and no frame is used after this. The helper leaves an
        // unfinished checksum alone. It cannot fail, since the header is linear and was just written.
        unsafe {
            bpf_l4_csum_replace(skb.0, u32::from(offset) + CHECKSUM, old.into(), new.into(), 2)
        };
    }
    0
}
