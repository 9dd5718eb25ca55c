//! The XDP hook.

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use aya_ebpf::helpers::generated::bpf_xdp_get_buff_len;
use aya_ebpf::macros::xdp;
use aya_ebpf::programs::XdpContext;
use aya_log_ebpf::debug;
use router_common::datapath::{Link, Verdict};
use router_common::frame::{Frame, forget_wide};
use router_common::framing::{Framing, Size};
use router_common::maps::{Counters, LinkState};
use router_common::packet::{Packet, PacketFormat, Place};
use router_common::record::WirePrice;
use router_common::units::Traffic;

use crate::groups;
use crate::table::{KernelClock, KernelTable, metadata, read_metadata_early};

#[xdp(frags)]
#[inline(always)]
fn router_xdp(ctx: XdpContext) -> u32 {
    let Some(mut link) = crate::link(ctx.ingress_ifindex() as u32) else {
        return XDP_PASS;
    };
    crate::wake_up::wake_if_asked(link.state);
    let size = first_buffer(&ctx, &link.state.format);
    let quick = Packet::parse_quickly(
        frame(&ctx),
        &link.state.format,
        #[inline(always)]
        |packet| {
            if packet.frame_bytes() > size.frame_bytes as u32 {
                return None;
            }
            Some(outcome(read_metadata_early(
                link.forward_quickly(&packet, size.wire)?,
                &packet,
                size,
            )))
        },
    );
    let outcome = quick.unwrap_or_else(|| parse_fully(XdpContext::new(ctx.ctx)));
    if outcome < Place::PRESENT {
        return outcome as u32;
    }
    let place = Place(outcome).merged();
    if !place.has_metadata() && read_metadata(XdpContext::new(ctx.ctx), place) == 0 {
        return XDP_PASS;
    }
    track(ctx, place.merged(), link.state, link.counters)
}

/// Nonzero if the packet could be read.
#[inline(never)]
fn read_metadata(ctx: XdpContext, place: Place) -> u32 {
    let Some((link, meta)) = crate::link(ctx.ingress_ifindex() as u32).zip(metadata()) else {
        return 0;
    };
    let size = size(&ctx, &link.state.format);
    meta.read((frame(&ctx), place), size).is_some().into()
}

#[inline(never)]
pub(crate) fn track(
    ctx: XdpContext,
    place: Place,
    state: &LinkState,
    counters: &mut Counters,
) -> u32 {
    let Some(meta) = metadata() else {
        return XDP_PASS;
    };
    let (mut link, packet) = (Link { state, counters }, (|| frame(&ctx), place));
    outcome(link.track((&KernelTable, &KernelClock), meta, packet)) as u32
}

#[inline(never)]
fn parse_fully(ctx: XdpContext) -> u64 {
    let ifindex = ctx.ingress_ifindex() as u32;
    let Some(mut link) = crate::link(ifindex) else {
        return XDP_PASS.into();
    };
    match Place::find(frame(&ctx), &link.state.format) {
        Ok(place) => {
            let place = place.merged();
            let price = groups::price_by(|| member_price(XdpContext::new(ctx.ctx), place));
            forward(ctx, place, price)
        }
        Err(cause) => {
            let size = size(&ctx, &link.state.format);
            link.pass_unparsed(size.wire);
            debug!(
                &ctx,
                "interface {}: passed {} bytes unparsed, cause {}",
                ifindex,
                size.frame_bytes,
                cause as u8
            );
            XDP_PASS.into()
        }
    }
}

#[inline(never)]
fn member_price(ctx: XdpContext, place: Place) -> u64 {
    groups::member_price(ctx.ingress_ifindex() as u32, frame(&ctx), place, 0)
}

#[inline(never)]
fn forward(ctx: XdpContext, place: Place, price: WirePrice) -> u64 {
    let Some(mut link) = crate::link(ctx.ingress_ifindex() as u32) else {
        return XDP_PASS.into();
    };
    let size = size(&ctx, &link.state.format).wire;
    let Some(packet) = Packet::at(frame(&ctx), place) else {
        return XDP_PASS.into();
    };
    outcome(link.forward(&packet, size, link.trust_in(&packet).or_at(price)))
}

#[inline(always)]
pub(crate) fn frame(ctx: &XdpContext) -> Frame<'_> {
    // SAFETY: the kernel lends the program these bytes, and nothing here moves them.
    unsafe { Frame::from_raw(ctx.data() as *mut u8, ctx.data_end() as *mut u8) }
}

#[inline(always)]
fn size(ctx: &XdpContext, format: &PacketFormat) -> Size {
    // SAFETY: the context is the kernel's.
    framed(ctx, format, unsafe { bpf_xdp_get_buff_len(ctx.ctx) })
}

/// The same without a call, for a frame that is all in its first buffer.
#[inline(always)]
pub(crate) fn first_buffer(ctx: &XdpContext, format: &PacketFormat) -> Size {
    framed(ctx, format, (ctx.data_end() - ctx.data()) as u64)
}

#[inline(always)]
fn framed(ctx: &XdpContext, format: &PacketFormat, frame_bytes: u64) -> Size {
    let mut bytes = frame_bytes;
    if format.framing() != Framing::NONE {
        core::hint::cold_path();
        bytes = framed_bytes(XdpContext::new(ctx.ctx), format, frame_bytes as u32);
    }
    Size { wire: Traffic { packets: 1, bytes }, frame_bytes }
}

#[inline(never)]
fn framed_bytes(ctx: XdpContext, format: &PacketFormat, bytes: u32) -> u64 {
    let base = bytes.saturating_sub(format.uncounted_bytes(frame(&ctx)).into());
    forget_wide(format.framing().wire_bytes(base).into())
}

/// An action, or the [`Place`] of a packet that goes on to the flow table.
#[inline(always)]
pub(crate) fn outcome(verdict: Verdict) -> u64 {
    match verdict {
        Verdict::Pass | Verdict::PassWithSumRaised(_) => XDP_PASS.into(),
        Verdict::Drop => XDP_DROP.into(),
        Verdict::Track(place) => place.0,
    }
}
