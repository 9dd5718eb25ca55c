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
const TCP_BPF_SNDCWND_CLAMP: SocketOption = (6, 1002);

/// What a peer may send in the first round trip.
const FIRST_RECEIVE_WINDOW: u32 = 1 << 20;
const NO_CLAMP: u32 = 1 << 30;

/// Whatever the socket helpers take in this kind of program: a sockops context, or a socket.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub(crate) struct Socket(pub *mut c_void);

#[derive(Clone, Copy, Default)]
#[repr(C)]
pub(crate) struct CongestionName([u64; 2]);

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

    /// The clamp is the only way to raise the slow-start threshold.
    #[inline(always)]
    pub(crate) fn restart_slow_start(self) {
        self.set(TCP_BPF_SNDCWND_CLAMP, NO_CLAMP);
    }

    /// Lets the peer start at its rate. A low-water mark grows the buffer and, unlike `SO_RCVBUF`,
    /// leaves it free to grow further. Its other effects are undone.
    #[inline(always)]
    pub(crate) fn widen_receive_window(self) {
        if self.get(SO_RCVLOWAT, 0_u32) == 1 && self.get(TCP_WINDOW_CLAMP, 1_u32) == 0 {
            self.set(SO_RCVLOWAT, FIRST_RECEIVE_WINDOW);
            self.set(SO_RCVLOWAT, 1_u32);
            // A listener's clamp cannot go back to zero.
            if !self.set(TCP_WINDOW_CLAMP, 0_u32) {
                self.set(TCP_WINDOW_CLAMP, NO_CLAMP);
            }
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
        self.set_congestion_control(CongestionName::short(*b"cubic\0\0\0"))
            || self.set_congestion_control(CongestionName::short(*b"reno\0\0\0\0"))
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

impl CongestionName {
    #[inline(always)]
    pub(crate) fn is_bbr(self) -> bool {
        self.0[0] & 0xff_ffff == Self::short(*b"bbr\0\0\0\0\0").0[0]
    }

    #[inline(always)]
    const fn short(name: [u8; 8]) -> Self {
        Self([u64::from_le_bytes(name), 0])
    }
}
