//! A buffer under tc, which may stand for many packets and need not be linear.

use aya_ebpf::bindings::{__sk_buff, TC_ACT_UNSPEC};
use aya_ebpf::helpers::generated::bpf_skb_pull_data;
use router_common::flow::Metadata;
use router_common::flow::groups::Directory;
use router_common::frame::{Frame, forget_wide};
use router_common::framing::{Framing, Size};
use router_common::packet::{Packet, PacketFormat, Place, TCP, Unparsed};
use router_common::units::Traffic;

use crate::table::KernelTable;

/// Lets the interface's other programs and filters run.
pub(crate) const CONTINUE: i32 = TC_ACT_UNSPEC;
/// How much of a non-linear buffer is made accessible when its headers are not.
const HEADER_ROOM: u32 = 512;
/// `fq` drops what is due later than this. Such a time is from another clock.
const HORIZON_NANOS: u64 = 10_000_000_000;

#[derive(Clone, Copy)]
#[repr(transparent)]
pub(crate) struct Skb(pub *mut __sk_buff);

impl Skb {
    #[inline(always)]
    pub(crate) fn fields(&self) -> &__sk_buff {
        // SAFETY: the context is valid for as long as the program runs.
        unsafe { &*self.0 }
    }

    #[inline(always)]
    pub(crate) fn frame(&self) -> Frame<'_> {
        let (start, end) = (self.fields().data as usize, self.fields().data_end as usize);
        // SAFETY: the kernel lends the program these bytes, and its verifier refuses any use of
        // them after a helper that may have moved them.
        unsafe { Frame::from_raw(start as *mut u8, end as *mut u8) }
    }

    /// Gives it the time that the link chose, unless its sender or the other link wants a later one.
    /// The kernel's helper would refuse PPPoE and tagged frames, so this writes the field.
    #[inline(always)]
    pub(crate) fn schedule(self, meta: &mut Metadata) {
        if let Some(departure) = meta.take_departure()
            && self.fields().tstamp.wrapping_sub(departure.0) > HORIZON_NANOS
        {
            // SAFETY: the context is valid for as long as the program runs.
            unsafe { (*self.0).tstamp = departure.0 };
        }
    }

    /// Only rules need it.
    #[inline(always)]
    pub(crate) fn note_mark(self, meta: &mut Metadata) {
        if KernelTable.has_groups() {
            meta.set_mark(self.fields().mark);
        }
    }

    /// Runs the full parser, and again if it needed bytes that could be pulled in.
    #[inline(always)]
    pub(crate) fn locate(self) -> Option<Place> {
        let mut found = find(self);
        if found == Unparsed::Truncated as u64 && self.pull_headers() {
            found = find(self);
        }
        (found >= Place::PRESENT).then(|| Place(found).merged())
    }

    #[inline(always)]
    pub(crate) fn pull_headers(self) -> bool {
        // SAFETY: the context is the kernel's, and no frame is in use.
        unsafe { bpf_skb_pull_data(self.0, self.fields().len.min(HEADER_ROOM)) == 0 }
    }

    /// What the buffer becomes when it is cut into segments that each repeat `header` bytes.
    #[inline(always)]
    pub(crate) fn size(self, format: &PacketFormat, header: u32) -> Size {
        let (packets, bytes) = self.segments_and_bytes(header);
        let (packets, frame_bytes) = (forget_wide(packets.into()), forget_wide(bytes.into()));
        let bytes = match format.framing() {
            Framing::NONE => frame_bytes,
            _ => framed_bytes(self, format, packets, frame_bytes),
        };
        Size { wire: Traffic { packets, bytes }, frame_bytes }
    }

    /// What it takes on the link if it is one packet.
    #[inline(always)]
    pub(crate) fn single_bytes(self, format: &PacketFormat) -> u64 {
        if format.framing() == Framing::NONE {
            return self.fields().len.into();
        }
        core::hint::cold_path();
        framed_bytes(self, format, 1, self.fields().len.into())
    }

    /// As [`Self::size`] for a packet from the quick parser. It leaves the GSO packets that need more than sums.
    #[inline(always)]
    pub(crate) fn quick_size(
        self,
        format: &PacketFormat,
        packet: &Packet<'_>,
        single_bytes: u64,
    ) -> Option<Size> {
        let fields = self.fields();
        if fields.gso_size == 0 {
            let wire = Traffic { packets: 1, bytes: single_bytes };
            return Some(Size { wire, frame_bytes: fields.len.into() });
        }
        let has_records_inside = packet.protocol != TCP && packet.record.is_some();
        if has_records_inside || fields.gso_segs == 0 || format.framing() != Framing::NONE {
            return None;
        }
        let bytes = self.bytes_in(fields.gso_segs, packet.header_bytes());
        Some(Traffic { packets: fields.gso_segs.into(), bytes: bytes.into() }.into())
    }

    #[inline(always)]
    pub(crate) fn segments_and_bytes(self, header: u32) -> (u32, u32) {
        let (length, segment) = (self.fields().len, self.fields().gso_size);
        if segment == 0 {
            return (1, length);
        }
        // A buffer from a virtual machine arrives without its count.
        let segments = match self.fields().gso_segs {
            0 => length.saturating_sub(header).div_ceil(segment).max(1),
            segments => segments,
        };
        (segments, self.bytes_in(segments, header))
    }

    #[inline(always)]
    fn bytes_in(self, segments: u32, header: u32) -> u32 {
        // At egress the kernel has counted too, and it can see a tunnel's inner headers.
        (self.fields().len + (segments - 1) * header).max(self.fields().wire_len)
    }
}

#[inline(never)]
fn framed_bytes(skb: Skb, format: &PacketFormat, packets: u64, bytes: u64) -> u64 {
    // The totals give the length of the repeated headers, with those inside a tunnel.
    let header = bytes.saturating_sub(skb.fields().len.into()) / packets.saturating_sub(1).max(1);
    let full_bytes = (header as u32).wrapping_add(skb.fields().gso_size);
    let uncounted = format.uncounted_bytes(skb.frame()).into();
    let frames = Traffic { packets, bytes };
    forget_wide(format.framing().gso_bytes(frames, full_bytes, uncounted).into())
}

/// A [`Place`] or an [`Unparsed`]. A function in eBPF returns one integer.
#[inline(never)]
fn find(skb: Skb) -> u64 {
    let Some(link) = crate::link(skb.fields().ifindex) else {
        return Unparsed::Foreign as u64;
    };
    Place::find(skb.frame(), &link.state.format).map_or_else(|cause| cause as u64, |place| place.0)
}
