//! The tc hook, where one buffer may stand for many packets and need not be linear.

use aya_ebpf::bindings::{__sk_buff, TC_ACT_SHOT, TC_ACT_UNSPEC};
use aya_ebpf::btf_maps::ProgramArray;
use aya_ebpf::helpers::generated::{
    bpf_csum_update, bpf_loop, bpf_skb_load_bytes, bpf_skb_pull_data, bpf_skb_store_bytes,
};
use aya_ebpf::macros::{btf_map, classifier};
use aya_ebpf::programs::TcContext;
use aya_log_ebpf::debug;
use core::ffi::c_void;
use router_common::datapath::Verdict;
use router_common::frame::{Frame, View};
use router_common::maps::Traffic;
use router_common::packet::{Packet, TCP, UDP, Unparsed};
use router_common::record::{CARRIED_LENGTH, RecordView, UDP_PREFIX};

/// Lets the interface's other programs and filters run.
const CONTINUE: i32 = TC_ACT_UNSPEC;
/// How much of a non-linear buffer is made accessible when its headers are not.
const HEADER_ROOM: u32 = 512;

/// Holds `router_tc` for `router_tc_filter`.
#[btf_map]
static FILTER_TARGET: ProgramArray<1> = ProgramArray::new();

#[classifier]
fn router_tc(ctx: TcContext) -> i32 {
    let skb = Skb(ctx.skb.skb);
    let Some(mut link) = crate::link(skb.fields().ifindex) else {
        return CONTINUE;
    };
    if skb.fields().gso_size == 0
        && let Some(action) = Packet::if_common(
            skb.frame(),
            &link.state.format,
            #[inline(always)]
            |packet| {
                let size = Traffic { packets: 1, bytes: skb.fields().len.into() };
                Some(skb.action(link.forward(&packet, size)))
            },
        )
    {
        return action;
    }
    match uncommon(skb) {
        Some(action) => action,
        None => unparsed(skb),
    }
}

/// The entry point on kernels without tcx, where a filter outlives the daemon. The kernel empties
/// a program array when its owner exits, so a filter left behind does nothing.
#[classifier]
fn router_tc_filter(ctx: TcContext) -> i32 {
    // SAFETY: the array holds a classifier or nothing.
    unsafe { FILTER_TARGET.tail_call(&ctx, 0) };
    CONTINUE
}

#[inline(always)]
fn uncommon(skb: Skb) -> Option<i32> {
    let mut outcome = attempt(skb);
    if outcome == TRUNCATED && skb.pull_headers() {
        outcome = attempt(skb);
    }
    (outcome < TRUNCATED).then_some(outcome)
}

/// Outcomes of [`attempt`] above every action. A function in eBPF returns one integer.
const TRUNCATED: i32 = 0x100;
const UNPARSED: i32 = 0x101;

#[inline(never)]
fn attempt(skb: Skb) -> i32 {
    let Some(mut link) = crate::link(skb.fields().ifindex) else {
        return CONTINUE;
    };
    let packet = match Packet::parse(skb.frame(), &link.state.format) {
        Ok(packet) => packet,
        Err(Unparsed::Truncated) => return TRUNCATED,
        Err(_) => return UNPARSED,
    };
    let header = if matches!(packet.protocol, TCP | UDP) { packet.payload_offset } else { 0 };
    let size = skb.wire_size(header.into());
    let action = skb.action(link.forward(&packet, size));
    if packet.protocol == UDP && packet.record.is_some() && size.packets > 1 {
        let mut batch = Batch { skb, payload_offset: header.into() };
        // SAFETY: the callback takes a `Batch`, which outlives the loop.
        unsafe {
            bpf_loop(
                size.packets as u32 - 1,
                stamp_segment as *mut c_void,
                (&raw mut batch).cast(),
                0,
            )
        };
    }
    action
}

#[inline(never)]
fn unparsed(skb: Skb) -> i32 {
    let (ifindex, size) = (skb.fields().ifindex, skb.wire_size(0));
    if let Some(mut link) = crate::link(ifindex) {
        link.pass_unparsed(size);
    }
    debug!(&skb, "interface {}: passed {} bytes unparsed", ifindex, size.bytes);
    CONTINUE
}

/// UDP datagrams that share one header, each with its own record.
struct Batch {
    skb: Skb,
    payload_offset: u32,
}

/// Stamps the datagram after number `index`. Returns 1 to end the loop.
extern "C" fn stamp_segment(index: u32, batch: &mut Batch) -> i64 {
    let Some(mut link) = crate::link(batch.skb.fields().ifindex) else {
        return 1;
    };
    let offset = batch.payload_offset + (index + 1) * batch.skb.fields().gso_size;
    let mut words = [0_u32; CARRIED_LENGTH / 4];
    let skb = batch.skb.0;
    // SAFETY: the buffer is as long as the helpers are told.
    unsafe {
        if bpf_skb_load_bytes(skb.cast(), offset, words.as_mut_ptr().cast(), CARRIED_LENGTH as u32)
            != 0
        {
            return 1;
        }
        if let Some(record) = RecordView::behind(View::of_words(&mut words), UDP_PREFIX)
            && link.stamp(record, record.intent(), link.state.mode.get()).is_some()
        {
            bpf_skb_store_bytes(skb, offset, words.as_mut_ptr().cast(), CARRIED_LENGTH as u32, 0);
        }
    }
    0
}

#[derive(Clone, Copy)]
#[repr(transparent)]
struct Skb(*mut __sk_buff);

impl Skb {
    #[inline(always)]
    fn fields(&self) -> &__sk_buff {
        // SAFETY: the context is valid for as long as the program runs.
        unsafe { &*self.0 }
    }

    #[inline(always)]
    fn frame(&self) -> Frame<'_> {
        let (start, end) = (self.fields().data as usize, self.fields().data_end as usize);
        // SAFETY: the kernel lends the program these bytes, and its verifier refuses any use of
        // them after a helper that may have moved them.
        unsafe { Frame::from_raw(start as *mut u8, end as *mut u8) }
    }

    #[inline(always)]
    fn pull_headers(self) -> bool {
        // SAFETY: the context is the kernel's, and no frame is in use.
        unsafe { bpf_skb_pull_data(self.0, self.fields().len.min(HEADER_ROOM)) == 0 }
    }

    /// What the buffer becomes when it is cut into segments that each repeat `header` bytes.
    #[inline(always)]
    fn wire_size(self, header: u32) -> Traffic {
        let (length, segment) = (self.fields().len, self.fields().gso_size);
        if segment == 0 {
            return Traffic { packets: 1, bytes: length.into() };
        }
        // A buffer from a virtual machine arrives without its count.
        let segments = match self.fields().gso_segs {
            0 => length.saturating_sub(header).div_ceil(segment).max(1),
            segments => segments,
        };
        // At egress the kernel has counted too, and it can see a tunnel's inner headers.
        let bytes = (length + (segments - 1) * header).max(self.fields().wire_len);
        Traffic { packets: segments.into(), bytes: bytes.into() }
    }

    #[inline(always)]
    fn action(self, verdict: Verdict) -> i32 {
        match verdict {
            Verdict::Pass => CONTINUE,
            Verdict::Drop => TC_ACT_SHOT,
            Verdict::PassWithSumRaised(change) => {
                // SAFETY: the context is the kernel's. The helper keeps right the sum that some
                // drivers attach to a received packet, and does nothing to other packets.
                unsafe { bpf_csum_update(self.0, change.into()) };
                CONTINUE
            }
        }
    }
}
