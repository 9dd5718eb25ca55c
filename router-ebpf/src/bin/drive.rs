//! Makes the one frame of a repeated test run into the segments of live TCP flows. It does not ship.

#![no_std]
#![no_main]

use aya_ebpf::bindings::TC_ACT_UNSPEC;
use aya_ebpf::bindings::xdp_action::XDP_ABORTED;
use aya_ebpf::btf_maps::ProgramArray;
use aya_ebpf::helpers::generated::bpf_clone_redirect;
use aya_ebpf::macros::{btf_map, classifier, xdp};
use aya_ebpf::programs::{TcContext, XdpContext};
use router_common::frame::Frame;

router_ebpf::object_boilerplate!();

#[btf_map]
static NEXT_XDP: ProgramArray<1> = ProgramArray::new();
#[btf_map]
static NEXT_TC: ProgramArray<1> = ProgramArray::new();

const SUBSCRIBERS: u32 = 100_000;
const SUBSCRIBERS_EACH: u32 = 2048;
/// 100.64.0.0.
const FIRST_ADDRESS: u32 = 0x6440_0000;
/// A timestamp lasts for 2 to this power of turns, which is about a millisecond.
const TIMESTAMP_BITS: u32 = 13;

#[xdp(frags)]
fn drive_xdp(ctx: XdpContext) -> u32 {
    advance(ctx.data(), ctx.data_end());
    // SAFETY: the array holds an XDP program or nothing.
    unsafe { NEXT_XDP.tail_call(&ctx, 0) };
    XDP_ABORTED
}

#[classifier]
fn drive_tc(ctx: TcContext) -> i32 {
    advance(ctx.data(), ctx.data_end());
    // SAFETY: the array holds a classifier or nothing.
    unsafe { NEXT_TC.tail_call(&ctx, 0) };
    i32::MAX
}

/// Sends a copy out of its subscriber's interface. Their indices count from the mark.
#[classifier]
fn send_tc(ctx: TcContext) -> i32 {
    let number = advance(ctx.data(), ctx.data_end()).unwrap_or(0) / SUBSCRIBERS_EACH;
    // SAFETY: the context is the kernel's, and no frame is in use.
    unsafe { bpf_clone_redirect(ctx.skb.skb, (*ctx.skb.skb).mark + number, 0) };
    TC_ACT_UNSPEC
}

/// The frame's hardware addresses hold its script, so that each CPU has its own:
///
/// | Offset | Size | Field |
/// | --- | --- | --- |
/// | 0 | 4 | the turn, which this counts |
/// | 4 | 2 | the bytes by which a flow advances in each round of all flows |
/// | 6 | 1 | the binary logarithm of the number of flows |
/// | 7 | 1 | where TCP starts, with a padded timestamp |
/// | 8 | 1 | 1 for the receiver's segments, and 0 for the sender's |
///
/// Many flows must be IPv4. Returns the subscriber.
#[inline(always)]
fn advance(start: usize, end: usize) -> Option<u32> {
    // SAFETY: the kernel lends the program these bytes.
    let frame = unsafe { Frame::from_raw(start as *mut u8, end as *mut u8) };
    let script = frame.view::<9>(0)?;
    let (turn, step) = (script.raw::<u32, 0>(), u32::from(script.raw::<u16, 4>()));
    let (bits, is_answer) = (script.u8::<6>() & 31, u16::from(script.u8::<8>() & 1));
    let tcp = u16::from(script.u8::<7>());
    script.set_raw::<u32, 0>(turn + 1);
    let header = frame.view::<32>(tcp)?;
    header.set_raw::<u16, 14>(u16::MAX);
    header.set_raw::<u32, 24>((turn >> TIMESTAMP_BITS).to_be());
    header.set_raw::<u32, 28>((turn >> TIMESTAMP_BITS).to_be());
    if step != 0 {
        let position = ((turn >> bits) + u32::from(is_answer)) * step + 1;
        frame.view::<4>(tcp + 4 + 4 * is_answer)?.set_raw::<u32, 0>(position.to_be());
    }
    if bits == 0 {
        return Some(0);
    }
    // Each flow once in a round, in an order that no prefetcher follows.
    let mixed = turn.wrapping_mul(0x9e37_79b1) & ((1 << bits) - 1);
    let flow = mixed ^ mixed >> 9;
    let (subscriber, port) = (flow % SUBSCRIBERS, (1024 + flow / SUBSCRIBERS) as u16);
    let ends = frame.view::<12>(tcp.wrapping_sub(8) & 0xff)?;
    let address = (FIRST_ADDRESS + subscriber).to_be();
    if is_answer == 0 {
        ends.set_raw::<u32, 4>(address);
        ends.set_raw::<u16, 10>(port.to_be());
    } else {
        ends.set_raw::<u32, 0>(address);
        ends.set_raw::<u16, 8>(port.to_be());
    }
    Some(subscriber)
}
