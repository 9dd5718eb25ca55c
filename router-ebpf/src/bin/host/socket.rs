//! The socket options that the agent uses.

use core::ffi::c_void;

use aya_ebpf::helpers::generated::{bpf_getsockopt, bpf_setsockopt};

/// A level and a name.
type SocketOption = (i32, i32);

const SO_RCVLOWAT: SocketOption = (1, 18);
const SO_MAX_PACING_RATE: SocketOption = (1, 47);
const TCP_WINDOW_CLAMP: SocketOption = (6, 10);
const TCP_CONGESTION: SocketOption = (6, 13);
const TCP_BPF_IW: SocketOption = (6, 1001);
const TCP_BPF_SOCK_OPS_CB_FLAGS: SocketOption = (6, 1008);

/// What a peer may send in the first round trip.
const FIRST_RECEIVE_WINDOW: u32 = 1 << 20;
const NO_CLAMP: u32 = 1 << 30;

/// Whatever the socket helpers take in this kind of program: a sockops context, or a socket.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub(crate) struct Socket(pub *mut c_void);

#[derive(Clone, Copy, Default)]
#[repr(C)]
pub(crate) struct CongestionName(pub [u64; 2]);

impl Socket {
    /// In bytes a second. The highest value is no limit.
    #[inline(always)]
    pub(crate) fn pacing_limit(self) -> u32 {
        self.get(SO_MAX_PACING_RATE, u32::MAX)
    }

    #[inline(always)]
    pub(crate) fn set_pacing_limit(self, bytes_per_second: u32) {
        self.set(SO_MAX_PACING_RATE, bytes_per_second);
    }

    /// Works only before the first data.
    #[inline(always)]
    pub(crate) fn set_initial_window(self, segments: u32) {
        self.set(TCP_BPF_IW, segments);
    }

    /// Works outside a sockops program, from Linux 6.12 on.
    #[inline(always)]
    pub(crate) fn set_callbacks(self, callbacks: u32) -> bool {
        self.set(TCP_BPF_SOCK_OPS_CB_FLAGS, callbacks)
    }

    /// Lets the peer start at its rate, unless the application has set a clamp.
    #[inline(always)]
    pub(crate) fn widen_before_syn(self) {
        if self.window_clamp() == 0 && self.grow_receive_buffer() && self.window_clamp() != 0 {
            // It would limit the window scale, and cannot go back to zero.
            self.set(TCP_WINDOW_CLAMP, NO_CLAMP);
        }
    }

    /// Whether neither the listener nor the route limits a new connection's window.
    #[inline(always)]
    pub(crate) fn may_widen(self) -> bool {
        self.window_clamp() > FIRST_RECEIVE_WINDOW
    }

    /// A rise of the clamp makes TCP go on offering the window that the handshake began with.
    #[inline(always)]
    pub(crate) fn widen_after_accept(self) {
        if self.grow_receive_buffer() {
            self.set(TCP_WINDOW_CLAMP, self.window_clamp() + 1);
        }
    }

    #[inline(always)]
    pub(crate) fn congestion_control(self) -> CongestionName {
        self.get(TCP_CONGESTION, CongestionName::default())
    }

    #[inline(always)]
    pub(crate) fn set_congestion_control(self, name: CongestionName) -> bool {
        self.set(TCP_CONGESTION, name)
    }

    #[inline(always)]
    pub(crate) fn use_loss_based_control(self) -> bool {
        self.set_congestion_control(CongestionName::CUBIC)
            || self.set_congestion_control(CongestionName::RENO)
    }

    /// A low-water mark grows the buffer and, unlike `SO_RCVBUF`, leaves it free to grow further.
    #[inline(always)]
    fn grow_receive_buffer(self) -> bool {
        self.get(SO_RCVLOWAT, 0_u32) == 1
            && self.set(SO_RCVLOWAT, FIRST_RECEIVE_WINDOW)
            && self.set(SO_RCVLOWAT, 1_u32)
    }

    #[inline(always)]
    fn window_clamp(self) -> u32 {
        self.get(TCP_WINDOW_CLAMP, 1)
    }

    #[inline(always)]
    fn get<T: Copy>(self, (level, name): SocketOption, fallback: T) -> T {
        let mut value = fallback;
        // SAFETY: the buffer is as long as the helper is told, and these types are plain integers.
        let failed = unsafe {
            bpf_getsockopt(self.0, level, name, (&raw mut value).cast(), size_of::<T>() as i32)
        };
        if failed == 0 { value } else { fallback }
    }

    #[inline(always)]
    fn set<T>(self, (level, name): SocketOption, mut value: T) -> bool {
        // SAFETY: the buffer is as long as the helper is told.
        unsafe {
            bpf_setsockopt(self.0, level, name, (&raw mut value).cast(), size_of::<T>() as i32) == 0
        }
    }
}

impl PartialEq for CongestionName {
    /// Word by word, since eBPF has no `memcmp`.
    #[inline(always)]
    fn eq(&self, other: &Self) -> bool {
        (self.0[0] ^ other.0[0]) | (self.0[1] ^ other.0[1]) == 0
    }
}

impl CongestionName {
    const CUBIC: Self = Self::short(*b"cubic\0\0\0");
    const RENO: Self = Self::short(*b"reno\0\0\0\0");

    /// Whether it is one of those that are meant for any network.
    #[inline(always)]
    pub(crate) fn is_general(self) -> bool {
        self.is_bbr() || self == Self::CUBIC || self == Self::RENO
    }

    #[inline(always)]
    pub(crate) fn is_bbr(self) -> bool {
        self.0[0] & 0xff_ffff == Self::short(*b"bbr\0\0\0\0\0").0[0]
    }

    #[inline(always)]
    const fn short(name: [u8; 8]) -> Self {
        Self([u64::from_le_bytes(name), 0])
    }
}
