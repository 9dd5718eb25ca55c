//! What the agent has changed on a socket, so that it can undo exactly that.

use core::ffi::c_void;
use core::ptr::null_mut;

use aya_ebpf::bindings::BPF_SK_STORAGE_GET_F_CREATE;
use aya_ebpf::btf_maps::{Array, SkStorage};
use aya_ebpf::helpers::generated::bpf_sk_storage_get;
use aya_ebpf::macros::btf_map;
use router_common::agent::Flow;
use router_common::shared::Shared;

use crate::socket::{CongestionName, Socket};

#[btf_map]
static GOVERNED: SkStorage<Governed> = SkStorage::new();

/// How many sockets have a cap. The agent waits for zero before it detaches.
#[btf_map]
static CAPPED: Array<Shared<u64>, 1> = Array::new();

#[repr(C)]
pub(crate) struct Governed {
    pub flow: Flow,
    /// The congestion control that was replaced, or zeros.
    replaced: CongestionName,
    /// The pacing limit that the agent last set, or zero.
    cap: u32,
    /// The limit that the application set, which also holds.
    own_limit: u32,
}

impl Governed {
    #[inline(always)]
    pub(crate) fn of(sk: *mut c_void) -> Option<&'static mut Self> {
        Self::get(sk, 0)
    }

    #[inline(always)]
    pub(crate) fn create(sk: *mut c_void) -> Option<&'static mut Self> {
        let governed = Self::get(sk, BPF_SK_STORAGE_GET_F_CREATE.into())?;
        // A socket that failed to connect may try again.
        governed.flow = Flow::default();
        Some(governed)
    }

    /// Paces the socket at `rate`, in bytes a second.
    #[inline(never)]
    pub(crate) fn cap(&mut self, socket: Socket, rate: u64) {
        self.note_own_limit(socket);
        if self.cap == 0 {
            count_capped(1);
            // BBR would fight the cap with a rate of its own.
            let current = socket.congestion_control();
            if current.is_bbr() && socket.use_loss_based_control() {
                self.replaced = current;
            }
        }
        self.cap = rate.min(self.own_limit.into()).max(1) as u32;
        socket.set_pacing_limit(self.cap);
    }

    /// Leaves the socket as it would be without the agent.
    #[inline(always)]
    pub(crate) fn release(&mut self, socket: Socket) {
        if self.cap != 0 {
            self.restore(socket);
        }
    }

    #[inline(never)]
    fn restore(&mut self, socket: Socket) {
        self.note_own_limit(socket);
        socket.set_pacing_limit(self.own_limit);
        if self.replaced.is_bbr() {
            socket.set_congestion_control(core::mem::take(&mut self.replaced));
        }
        self.cap = 0;
        count_capped(u64::MAX);
    }

    #[inline(always)]
    fn note_own_limit(&mut self, socket: Socket) {
        let limit = socket.pacing_limit();
        if self.cap == 0 || limit != self.cap {
            self.own_limit = limit;
        }
    }

    #[inline(always)]
    fn get(sk: *mut c_void, flags: u64) -> Option<&'static mut Self> {
        if sk.is_null() {
            return None;
        }
        let map = (&raw const GOVERNED).cast_mut().cast();
        // SAFETY: storage starts as zeros, which are a valid value, and the socket's lock is held.
        unsafe { bpf_sk_storage_get(map, sk, null_mut(), flags).cast::<Self>().as_mut() }
    }
}

#[inline(always)]
fn count_capped(change: u64) {
    if let Some(capped) = CAPPED.get(0) {
        capped.fetch_add(change);
    }
}
