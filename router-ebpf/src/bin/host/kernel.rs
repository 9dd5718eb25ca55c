//! The kernel's own structures, at the offsets that the loader found.

use core::ffi::c_void;
use core::mem::MaybeUninit;

use aya_ebpf::Global;
use aya_ebpf::helpers::generated::{bpf_probe_read_kernel, bpf_skc_to_tcp_sock};
use router_common::agent::field::{ABSENT, Field};

/// The verifier reads these as constants, and skips the code that they rule out.
#[unsafe(no_mangle)]
static OFFSETS: Global<[u32; Field::COUNT]> = Global::new([ABSENT; Field::COUNT]);

/// A `struct tcp_sock`, whose type the verifier knows. Its fields cost no more than a variable.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub(crate) struct Tcp(pub *mut c_void);

/// Any other structure. Each field costs a helper call.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub(crate) struct Address(pub u64);

impl Tcp {
    /// `None` for other kinds of socket, and on a kernel that does not describe its types.
    #[inline(always)]
    pub(crate) fn of(sk: *mut c_void) -> Option<Self> {
        if !has(Field::Window) || sk.is_null() {
            return None;
        }
        // SAFETY: the helper takes any socket.
        let tcp = unsafe { bpf_skc_to_tcp_sock(sk) };
        (!tcp.is_null()).then_some(Self(tcp.cast()))
    }

    #[inline(always)]
    pub(crate) fn get<T: Copy>(self, field: Field) -> T {
        // SAFETY: the verifier checks the access against the kernel's types.
        unsafe { self.0.byte_add(offset(field) as usize).cast::<T>().read_volatile() }
    }

    /// Only a congestion control may write, and only to a few fields.
    #[inline(always)]
    pub(crate) fn set<T>(self, field: Field, value: T) {
        // SAFETY: the verifier checks the access against the kernel's types.
        unsafe { self.0.byte_add(offset(field) as usize).cast::<T>().write_volatile(value) }
    }

    #[inline(always)]
    pub(crate) fn address(self) -> Address {
        Address(self.0 as u64)
    }

    #[inline(always)]
    pub(crate) fn is_mptcp(self) -> bool {
        has(Field::IsMptcp) && self.get::<u8>(Field::IsMptcp) != 0
    }
}

impl Address {
    /// Zeros if the read fails.
    #[inline(always)]
    pub(crate) fn get<T: Copy>(self, field: Field) -> T {
        let (mut value, from) = (MaybeUninit::<T>::uninit(), self.0 + u64::from(offset(field)));
        // SAFETY: the helper fills the whole buffer either way, and these types are plain integers.
        unsafe {
            bpf_probe_read_kernel(value.as_mut_ptr().cast(), size_of::<T>() as u32, from as _);
            value.assume_init()
        }
    }

    #[inline(always)]
    pub(crate) fn follow(self, field: Field) -> Self {
        Self(self.get(field))
    }
}

#[inline(always)]
pub(crate) fn has(field: Field) -> bool {
    offset(field) != ABSENT
}

#[inline(always)]
fn offset(field: Field) -> u32 {
    // SAFETY: the array has a place for each field.
    unsafe { (&raw const OFFSETS).cast::<u32>().add(field as usize).read_volatile() }
}
