//! The other direction of a link's interface, where its flows' acknowledgements pass.
//!
//! This runs under tc whatever the link's own hook. Only there can a program change a window whose
//! checksum is unfinished, or give a packet a time.

use aya_ebpf::helpers::generated::bpf_l4_csum_replace;
use aya_ebpf::macros::classifier;
use aya_ebpf::programs::TcContext;
use router_common::datapath::Link;
use router_common::maps::{Counters, LinkState};
use router_common::packet::{Field, Packet, Place, TCP};

use crate::skb::{CONTINUE, Skb};
use crate::table::{KernelClock, KernelTable, metadata};
use crate::tc::FILTER_TARGETS;

#[classifier]
#[inline(always)]
fn router_answers(ctx: TcContext) -> i32 {
    let skb = Skb(ctx.skb.skb);
    let Some((link, meta)) = crate::link(skb.fields().ifindex).zip(metadata()) else {
        return CONTINUE;
    };
    let format = &link.state.format;
    let common = Packet::parse_quickly(
        skb.frame(),
        format,
        #[inline(always)]
        |packet| {
            if meta.read_answer_quickly(&packet, format).is_none() {
                return Some(packet.place());
            }
            let is_finished = skb.fields().gso_size == 0 && packet.has_finished_tcp_checksum();
            Some(
                if is_finished { packet.place().finished() } else { packet.place() }
                    .with_metadata(),
            )
        },
    );
    let Some(place) = common.or_else(|| skb.locate()).map(Place::merged) else {
        return CONTINUE;
    };
    let matters = place.protocol() == TCP || link.paces_answers();
    if place.has_metadata() || matters && read_metadata(skb, place) != 0 {
        skb.note_mark(meta);
        let window = answer(link.state, link.counters);
        skb.schedule(meta);
        if let Ok(window) = window.try_into() {
            rewrite(skb, place.merged(), Field::Window, window);
        }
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

/// Also lowers a SYN's segment size. Nonzero if the segment could be read.
#[inline(never)]
fn read_metadata(skb: Skb, place: Place) -> u32 {
    let Some((link, meta)) = crate::link(skb.fields().ifindex).zip(metadata()) else {
        return 0;
    };
    if let Some(limit) = link.segment_limit((skb.frame(), place)) {
        rewrite(skb, place, Field::SegmentSize, limit);
    }
    meta.read_answer((skb.frame(), place), &link.state.format).is_some().into()
}

/// The window for the segment that was read, or more than any.
#[inline(never)]
pub(crate) fn answer(state: &LinkState, counters: &mut Counters) -> u32 {
    let mut link = Link { state, counters };
    let window = metadata().and_then(
        #[inline(always)]
        |meta| link.answer((&KernelTable, &KernelClock), meta),
    );
    window.map_or(u32::MAX, u32::from)
}

/// Changes the field, and the checksum with it.
#[inline(always)]
fn rewrite(skb: Skb, place: Place, field: Field, value: u16) {
    if place.is_finished() {
        field.set((skb.frame(), place), value);
    } else if let Some(old) = field.replace((skb.frame(), place), value) {
        let checksum = (place.transport_offset() + Field::CHECKSUM).into();
        // SAFETY: the context is the kernel's, and no frame is used after this. The helper leaves an
        // unfinished checksum alone. It cannot fail, since the header is linear and was just written.
        unsafe { bpf_l4_csum_replace(skb.0, checksum, old.into(), value.to_be().into(), 2) };
    }
}
