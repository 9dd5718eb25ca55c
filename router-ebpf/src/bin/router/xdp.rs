//! The XDP hook.

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use aya_ebpf::helpers::generated::bpf_xdp_get_buff_len;
use aya_ebpf::macros::xdp;
use aya_ebpf::programs::XdpContext;
use aya_log_ebpf::debug;
use router_common::datapath::Verdict;
use router_common::frame::Frame;
use router_common::maps::Traffic;
use router_common::packet::Packet;

#[xdp(frags)]
fn router_xdp(ctx: XdpContext) -> u32 {
    let Some(mut link) = crate::link(ctx.ingress_ifindex() as u32) else {
        return XDP_PASS;
    };
    let first_buffer = (ctx.data_end() - ctx.data()) as u64;
    let common = Packet::if_common(
        frame(&ctx),
        &link.state.format,
        #[inline(always)]
        |packet| {
            if u64::from(packet.end_offset) > first_buffer {
                return None;
            }
            Some(action(link.forward(&packet, Traffic { packets: 1, bytes: first_buffer })))
        },
    );
    common.unwrap_or_else(|| uncommon(ctx))
}

#[inline(never)]
fn uncommon(ctx: XdpContext) -> u32 {
    let ifindex = ctx.ingress_ifindex() as u32;
    let Some(mut link) = crate::link(ifindex) else {
        return XDP_PASS;
    };
    // SAFETY: the context is the kernel's.
    let size = Traffic { packets: 1, bytes: unsafe { bpf_xdp_get_buff_len(ctx.ctx) } };
    match Packet::parse(frame(&ctx), &link.state.format) {
        Ok(packet) => action(link.forward(&packet, size)),
        Err(cause) => {
            link.pass_unparsed(size);
            debug!(
                &ctx,
                "interface {}: passed {} bytes unparsed, cause {}",
                ifindex,
                size.bytes,
                cause as u8
            );
            XDP_PASS
        }
    }
}

#[inline(always)]
fn frame(ctx: &XdpContext) -> Frame<'_> {
    // SAFETY: the kernel lends the program these bytes, and nothing here moves them.
    unsafe { Frame::from_raw(ctx.data() as *mut u8, ctx.data_end() as *mut u8) }
}

#[inline(always)]
fn action(verdict: Verdict) -> u32 {
    if verdict == Verdict::Drop { XDP_DROP } else { XDP_PASS }
}
