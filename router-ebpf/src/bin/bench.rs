//! Programs that the benchmark and the tests compare the datapath with. They do not ship.

#![no_std]
#![no_main]

use aya_ebpf::bindings::xdp_action::{XDP_ABORTED, XDP_DROP, XDP_PASS, XDP_TX};
use aya_ebpf::bindings::{
    BPF_SOCK_OPS_ACTIVE_ESTABLISHED_CB, BPF_SOCK_OPS_PASSIVE_ESTABLISHED_CB, TC_ACT_UNSPEC,
};
use aya_ebpf::btf_maps::{Array, DevMap, PerCpuArray, ProgramArray};
use aya_ebpf::helpers::generated::{bpf_xdp_adjust_tail, bpf_xdp_get_buff_len};
use aya_ebpf::macros::{btf_map, classifier, sock_ops, xdp};
use aya_ebpf::programs::{SockOpsContext, TcContext, XdpContext};
use router_common::frame::Frame;

router_ebpf::object_boilerplate!();

/// The frame from its IP header to the window of TCP over IPv4, for `rewind_*` to put back.
#[btf_map]
static ORIGINAL: Array<[u32; 9], 1> = Array::new();
#[btf_map]
static NEXT_XDP: ProgramArray<1> = ProgramArray::new();
#[btf_map]
static NEXT_TC: ProgramArray<1> = ProgramArray::new();

const TEMPLATE_COUNT: usize = 12;

#[repr(C)]
struct Template {
    length: u32,
    start: [u32; 15],
}

#[btf_map]
static TEMPLATES: Array<Template, TEMPLATE_COUNT> = Array::new();

#[xdp(frags)]
fn empty_xdp(_: XdpContext) -> u32 {
    XDP_PASS
}

/// The frames that `discard` and `reflect_own` have dropped.
#[btf_map]
static ARRIVED: PerCpuArray<u64, 1> = PerCpuArray::new();
/// The last byte of the source MAC address in the frames that `reflect_own` sends back.
#[btf_map]
static OWN_MAC_END: Array<u8, 1> = Array::new();
/// The way out, by the index of the interface that a frame came in on.
#[btf_map]
static OTHER_PORT: DevMap<64> = DevMap::new();

#[xdp]
fn discard(_: XdpContext) -> u32 {
    arrive()
}

/// Sends each frame back, so that it reaches a veth's peer as it would come from a NIC.
#[xdp]
fn reflect(_: XdpContext) -> u32 {
    XDP_TX
}

/// The same for a host that also receives: the frames of others end here.
#[xdp]
fn reflect_own(ctx: XdpContext) -> u32 {
    // SAFETY: the kernel lends the program these bytes.
    let frame = unsafe { Frame::from_raw(ctx.data() as *mut u8, ctx.data_end() as *mut u8) };
    match (frame.view::<12>(0), OWN_MAC_END.get(0)) {
        (Some(ethernet), Some(own)) if ethernet.u8::<11>() == *own => XDP_TX,
        _ => arrive(),
    }
}

#[inline(always)]
fn arrive() -> u32 {
    if let Some(arrived) = ARRIVED.get_ptr_mut(0) {
        // SAFETY: the pointer is the map's, and the count is this CPU's.
        unsafe { *arrived += 1 };
    }
    XDP_DROP
}

/// The least that a bridge in XDP can do.
#[xdp]
fn redirect(ctx: XdpContext) -> u32 {
    OTHER_PORT.redirect(ctx.ingress_ifindex() as u32, 0).unwrap_or(XDP_ABORTED)
}

#[classifier]
fn empty_tc(_: TcContext) -> i32 {
    TC_ACT_UNSPEC
}

/// Sends the frame that a live test run gives it, as the next of the templates.
#[xdp]
fn transmit(ctx: XdpContext) -> u32 {
    static mut SENT: u32 = 0;
    // SAFETY: a race between two generators would only repeat a size.
    let turn = unsafe {
        SENT = (SENT + 1) % TEMPLATE_COUNT as u32;
        SENT
    };
    let Some(template) = TEMPLATES.get(turn) else {
        return XDP_ABORTED;
    };
    // SAFETY: the context is the kernel's, and no frame is in use.
    unsafe {
        bpf_xdp_adjust_tail(ctx.ctx, template.length as i32 - bpf_xdp_get_buff_len(ctx.ctx) as i32)
    };
    let (start, end) = (ctx.data(), ctx.data_end());
    if start + size_of_val(&template.start) > end {
        return XDP_ABORTED;
    }
    // SAFETY: the bounds were just checked.
    unsafe { (start as *mut [u32; 15]).write(template.start) };
    XDP_TX
}

/// A repeated test run feeds a program its own output, which is CE, or has a low window, from the
/// second round on. This undoes that, then runs the program under test.
#[xdp(frags)]
fn rewind_xdp(ctx: XdpContext) -> u32 {
    rewind(ctx.data(), ctx.data_end());
    // SAFETY: the array holds an XDP program or nothing.
    unsafe { NEXT_XDP.tail_call(&ctx, 0) };
    XDP_ABORTED
}

#[classifier]
fn rewind_tc(ctx: TcContext) -> i32 {
    rewind(ctx.data(), ctx.data_end());
    // SAFETY: the array holds a classifier or nothing.
    unsafe { NEXT_TC.tail_call(&ctx, 0) };
    i32::MAX
}

/// Steps the mark through every number below the priority, which must be 1 or 1,000, in an order
/// that no prefetcher follows. Then runs the program under test.
#[classifier]
fn spread_tc(ctx: TcContext) -> i32 {
    // SAFETY: the context is the kernel's, and the array holds a classifier or nothing.
    unsafe {
        let skb = &mut *ctx.skb.skb;
        skb.mark = (skb.mark * 21 + 7) % skb.priority.max(1);
        NEXT_TC.tail_call(&ctx, 0);
    }
    i32::MAX
}

#[inline(always)]
fn rewind(start: usize, end: usize) {
    // SAFETY: the kernel lends the program these bytes.
    let frame = unsafe { Frame::from_raw(start as *mut u8, end as *mut u8) };
    if let (Some(ip), Some(original)) = (frame.view::<36>(14), ORIGINAL.get(0)) {
        ip.set_raw::<u32, 0>(original[0]);
        ip.set_raw::<u32, 8>(original[2]);
        ip.set_raw::<u32, 32>(original[8]);
    }
}

/// The callbacks that `neighbour` sets, and those of the socket's that it keeps.
#[btf_map]
static WANTED: Array<[u32; 2], 1> = Array::new();
/// How often it was called for each operation.
#[btf_map]
static CALLS: Array<u64, 32> = Array::new();

/// Somebody else's program on the host agent's cgroup.
#[sock_ops]
fn neighbour(ctx: SockOpsContext) -> u32 {
    if let Some(calls) = CALLS.get_ptr_mut(ctx.op()) {
        // SAFETY: the pointer is the map's.
        unsafe { *calls += 1 };
    }
    if let BPF_SOCK_OPS_ACTIVE_ESTABLISHED_CB | BPF_SOCK_OPS_PASSIVE_ESTABLISHED_CB = ctx.op()
        && let Some([set, kept]) = WANTED.get(0)
    {
        let _ = ctx.set_cb_flags((ctx.cb_flags() & kept | set) as i32);
    }
    1
}
