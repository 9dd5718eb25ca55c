//! The sockops context, in the agent's terms.

use core::ffi::c_void;

use aya_ebpf::bindings::{
    BPF_SOCK_OPS_PARSE_UNKNOWN_HDR_OPT_CB_FLAG, BPF_SOCK_OPS_PASSIVE_ESTABLISHED_CB,
    BPF_SOCK_OPS_STATE_CB_FLAG, BPF_SOCK_OPS_WRITE_HDR_OPT_CB_FLAG, bpf_sock_ops,
};
use aya_ebpf::helpers::generated::{
    bpf_get_netns_cookie, bpf_ktime_get_coarse_ns, bpf_load_hdr_opt, bpf_reserve_hdr_opt,
    bpf_sock_ops_cb_flags_set, bpf_store_hdr_opt,
};
use router_common::agent::Connection;
use router_common::record::{CARRIED_LENGTH, Record, TCP_PREFIX};

use crate::kernel::{Address, Tcp};
use crate::place::{AF_INET, Ends, Local, MAPPED};
use crate::socket::Socket;

pub(crate) const WRITE_OPTION: u32 = BPF_SOCK_OPS_WRITE_HDR_OPT_CB_FLAG;
pub(crate) const READ_OPTION: u32 = BPF_SOCK_OPS_PARSE_UNKNOWN_HDR_OPT_CB_FLAG;
pub(crate) const WATCH_STATE: u32 = BPF_SOCK_OPS_STATE_CB_FLAG;
pub(crate) const CALLBACKS: u32 = WRITE_OPTION | READ_OPTION | WATCH_STATE;
const SYN: u32 = 0x02;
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

/// Reads an address. An IPv4 one is given in its mapped form.
macro_rules! address {
    ($ops:expr, $ipv4:ident, $ipv6:ident) => {{
        // Read on both branches, or the optimizer makes one load of this and the last IPv6 word.
        let ipv4 = field!($ops, $ipv4);
        if field!($ops, family) == AF_INET {
            [0, 0, MAPPED, ipv4]
        } else {
            [
                field!($ops, $ipv6[0]),
                field!($ops, $ipv6[1]),
                field!($ops, $ipv6[2]),
                field!($ops, $ipv6[3]),
            ]
        }
    }};
}

#[derive(Clone, Copy)]
#[repr(transparent)]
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

    /// The socket's place in the kernel's memory, if its fields are known.
    #[inline(always)]
    pub(crate) fn address(self) -> Address {
        Tcp::of(self.sk()).map_or(Address(0), Tcp::address)
    }

    #[inline(always)]
    pub(crate) fn is_accepted(self) -> bool {
        self.op() == BPF_SOCK_OPS_PASSIVE_ESTABLISHED_CB
    }

    /// Whether TCP asks for the option's length without a segment. Every segment has a flag.
    #[inline(always)]
    pub(crate) fn is_sizing(self) -> bool {
        field!(self, skb_tcp_flags) == 0
    }

    #[inline(always)]
    pub(crate) fn is_syn(self) -> bool {
        field!(self, skb_tcp_flags) & SYN != 0
    }

    #[inline(always)]
    pub(crate) fn ends(self) -> Ends {
        Ends {
            local: Local {
                // SAFETY: the context is the kernel's.
                network: unsafe { bpf_get_netns_cookie(self.0.cast()) },
                address: address!(self, local_ip4, local_ip6),
                port: field!(self, local_port).into(),
            },
            remote_address: self.remote_address(),
            remote_port: u32::from_be(field!(self, remote_port)).into(),
        }
    }

    #[inline(always)]
    pub(crate) fn is_loopback(self) -> bool {
        let ([a, b, c, d], [e, f, g, h]) =
            (self.remote_address(), address!(self, local_ip4, local_ip6));
        (a ^ e) | (b ^ f) | (c ^ g) | (d ^ h) == 0 || (c == MAPPED && u32::from_be(d) >> 24 == 127)
    }

    /// The payload of a full segment without the record.
    #[inline(always)]
    pub(crate) fn segment_bytes(self) -> u32 {
        field!(self, mss_cache)
    }

    #[inline(always)]
    pub(crate) fn connection(self) -> Connection {
        let is_ipv4 = matches!(self.remote_address(), [0, 0, MAPPED, _]);
        Connection {
            // SAFETY: the helper takes nothing.
            now_ns: unsafe { bpf_ktime_get_coarse_ns() },
            smoothed_rtt_us: field!(self, srtt_us) / 8,
            segment_bytes: self.segment_bytes().saturating_sub(CARRIED_LENGTH as u32),
            header_bytes: HEADERS_BESIDES_IP + if is_ipv4 { 20 } else { 40 },
            retransmissions: field!(self, total_retrans),
        }
    }

    /// The data in the segment whose option is being reserved.
    #[inline(always)]
    pub(crate) fn payload_bytes(self) -> u32 {
        field!(self, skb_len)
    }

    /// Takes this new connection, unless an agent on an inner cgroup has.
    #[inline(always)]
    pub(crate) fn claim(self) -> bool {
        let is_free = field!(self, __bindgen_anon_1.reply) != CLAIMED;
        self.reply(CLAIMED);
        is_free
    }

    /// Answers the kernel's question, unless another program has.
    #[inline(always)]
    pub(crate) fn suggest(self, answer: u32) {
        if field!(self, __bindgen_anon_1.reply).cast_signed() <= 0 {
            self.reply(answer);
        }
    }

    #[inline(always)]
    pub(crate) fn has(self, callbacks: u32) -> bool {
        field!(self, bpf_sock_ops_cb_flags) & callbacks == callbacks
    }

    /// All programs share a socket's callbacks, so none is ever turned off: another may want it.
    #[inline(always)]
    pub(crate) fn enable(self, callbacks: u32) {
        let all = field!(self, bpf_sock_ops_cb_flags) | callbacks;
        // SAFETY: the context is the kernel's.
        unsafe { bpf_sock_ops_cb_flags_set(self.0, all as i32) };
    }

    #[inline(always)]
    pub(crate) fn record(self, segment: Segment) -> Option<Record> {
        // The helper looks for an option that starts as the buffer does: kind, length of the
        // prefix, experiment identifier. Words keep the buffer aligned, as the stack must be.
        let mut option = [u32::from_ne_bytes([TCP_PREFIX[0], 4, TCP_PREFIX[2], TCP_PREFIX[3]]); 4];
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

    /// Fails when SACK blocks have taken the room.
    #[inline(always)]
    pub(crate) fn reserve_option(self) -> bool {
        // SAFETY: the context is the kernel's.
        unsafe { bpf_reserve_hdr_opt(self.0, CARRIED_LENGTH as u32, 0) == 0 }
    }

    #[inline(always)]
    pub(crate) fn write_option(self, record: &Record) {
        let option = record.carried(TCP_PREFIX);
        // SAFETY: the buffer is as long as the helper is told.
        unsafe { bpf_store_hdr_opt(self.0, option.as_ptr().cast(), CARRIED_LENGTH as u32, 0) };
    }

    #[inline(always)]
    fn remote_address(self) -> [u32; 4] {
        address!(self, remote_ip4, remote_ip6)
    }

    #[inline(always)]
    fn reply(self, value: u32) {
        // SAFETY: the reply is the context's one writable field.
        unsafe { (&raw mut (*self.0).__bindgen_anon_1.reply).write_volatile(value) };
    }
}
