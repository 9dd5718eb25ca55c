//! The sockops context, in the agent's terms.

use core::ffi::c_void;

use aya_ebpf::bindings::bpf_sock_ops;
use aya_ebpf::helpers::generated::{
    bpf_ktime_get_coarse_ns, bpf_load_hdr_opt, bpf_reserve_hdr_opt, bpf_sock_ops_cb_flags_set,
    bpf_store_hdr_opt,
};
use router_common::agent::Connection;
use router_common::frame::Frame;
use router_common::record::{CARRIED_LENGTH, Record, TCP_PREFIX};

use crate::socket::Socket;

const AF_INET: u32 = 2;
const SYN: u32 = 0x02;
/// The third word of an IPv4-mapped address.
const MAPPED: u32 = 0xffff_u32.to_be();
/// Ethernet, TCP, timestamps and the record.
const HEADERS_BESIDES_IP: u32 = 14 + 20 + 12 + CARRIED_LENGTH as u32;
/// Left in the context's reply, which these callbacks do not use, for agents on outer cgroups.
const CLAIMED: u32 = u32::from_be_bytes(*b"RCTL");

/// Reads one field of the context. The read is volatile because the verifier accepts only a load
/// at a constant offset, which the optimizer would merge with others.
macro_rules! field {
    ($ops:expr, $($path:tt)+) => {
        // SAFETY: the context is valid for as long as the program runs.
        unsafe { (&raw const (*$ops.0).$($path)+).read_volatile() }
    };
}

#[derive(Clone, Copy)]
pub(crate) struct Ops(pub *mut bpf_sock_ops);

/// Which received segment to read. The values are the helper's flags.
#[derive(Clone, Copy)]
pub(crate) enum Segment {
    Current = 0,
    Syn = 1,
}

impl Ops {
    #[inline(always)]
    pub(crate) fn op(self) -> u32 {
        field!(self, op)
    }

    #[inline(always)]
    pub(crate) fn argument<const N: usize>(self) -> u32 {
        field!(self, __bindgen_anon_1.args[N])
    }

    /// Null while a SYN-ACK is written, when there is no socket yet.
    #[inline(always)]
    pub(crate) fn sk(self) -> *mut c_void {
        field!(self, __bindgen_anon_2.sk).cast()
    }

    #[inline(always)]
    pub(crate) fn socket(self) -> Socket {
        Socket(self.0.cast())
    }

    #[inline(always)]
    pub(crate) fn window(self) -> u32 {
        field!(self, snd_cwnd)
    }

    #[inline(always)]
    pub(crate) fn threshold(self) -> u32 {
        field!(self, snd_ssthresh)
    }

    #[inline(always)]
    pub(crate) fn is_syn(self) -> bool {
        field!(self, skb_tcp_flags) & SYN != 0
    }

    /// An IPv4 address is given in its mapped form.
    #[inline(always)]
    pub(crate) fn remote_address(self) -> [u32; 4] {
        // Read on both branches, or the optimizer makes one load of this and the last IPv6 word.
        let ipv4 = field!(self, remote_ip4);
        if field!(self, family) == AF_INET {
            return [0, 0, MAPPED, ipv4];
        }
        [
            field!(self, remote_ip6[0]),
            field!(self, remote_ip6[1]),
            field!(self, remote_ip6[2]),
            field!(self, remote_ip6[3]),
        ]
    }

    #[inline(always)]
    pub(crate) fn connection(self) -> Connection {
        let is_ipv4 = matches!(self.remote_address(), [0, 0, MAPPED, _]);
        Connection {
            // SAFETY: the helper takes nothing.
            now_ns: unsafe { bpf_ktime_get_coarse_ns() },
            smoothed_rtt_us: field!(self, srtt_us) / 8,
            segment_bytes: field!(self, mss_cache).saturating_sub(CARRIED_LENGTH as u32),
            header_bytes: HEADERS_BESIDES_IP + if is_ipv4 { 20 } else { 40 },
        }
    }

    /// The data in the segment whose option is being written.
    #[inline(always)]
    pub(crate) fn payload_bytes(self) -> u32 {
        let (start, end) =
            (field!(self, __bindgen_anon_3.skb_data), field!(self, __bindgen_anon_4.skb_data_end));
        // SAFETY: the kernel lends the program the TCP header, which is only read.
        let header = unsafe { Frame::from_raw(start.cast(), end.cast()) }.view::<20>(0);
        header.map_or(0, |header| {
            field!(self, skb_len).saturating_sub(u32::from(header.u8::<12>() >> 4) * 4)
        })
    }

    /// Whether no agent on an inner cgroup has taken this new connection.
    #[inline(always)]
    pub(crate) fn is_unclaimed(self) -> bool {
        field!(self, __bindgen_anon_1.reply) != CLAIMED
    }

    /// Takes this new connection, unless it is taken.
    #[inline(always)]
    pub(crate) fn claim(self) -> bool {
        let is_free = self.is_unclaimed();
        // SAFETY: the reply is the context's one writable field.
        unsafe { (&raw mut (*self.0).__bindgen_anon_1.reply).write_volatile(CLAIMED) };
        is_free
    }

    #[inline(always)]
    pub(crate) fn enable(self, callbacks: u32) {
        self.set_callbacks(field!(self, bpf_sock_ops_cb_flags) | callbacks);
    }

    #[inline(always)]
    pub(crate) fn disable(self, callbacks: u32) {
        self.set_callbacks(field!(self, bpf_sock_ops_cb_flags) & !callbacks);
    }

    #[inline(always)]
    pub(crate) fn record(self, segment: Segment) -> Option<Record> {
        // The helper looks for an option that starts as the buffer does: kind, length of the
        // prefix, experiment identifier. Words keep the buffer aligned, as the stack must be.
        let mut option =
            [u32::from_ne_bytes([TCP_PREFIX[0], 4, TCP_PREFIX[2], TCP_PREFIX[3]]), 0, 0, 0];
        // SAFETY: the buffer is as long as the helper is told.
        let length = unsafe {
            bpf_load_hdr_opt(
                self.0,
                option.as_mut_ptr().cast(),
                CARRIED_LENGTH as u32,
                segment as u64,
            )
        };
        (length == CARRIED_LENGTH as i64).then(|| Record::read_words(option, TCP_PREFIX))?
    }

    /// Fails quietly when SACK blocks have taken the room.
    #[inline(always)]
    pub(crate) fn reserve_option(self) {
        // SAFETY: the context is the kernel's.
        unsafe { bpf_reserve_hdr_opt(self.0, CARRIED_LENGTH as u32, 0) };
    }

    #[inline(always)]
    pub(crate) fn write_option(self, record: &Record) {
        let option = record.carried(TCP_PREFIX);
        // SAFETY: the buffer is as long as the helper is told.
        unsafe { bpf_store_hdr_opt(self.0, option.as_ptr().cast(), CARRIED_LENGTH as u32, 0) };
    }

    #[inline(always)]
    fn set_callbacks(self, callbacks: u32) {
        // SAFETY: the context is the kernel's.
        unsafe { bpf_sock_ops_cb_flags_set(self.0, callbacks as i32) };
    }
}
