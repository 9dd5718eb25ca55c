//! Integers in memory that the daemon and the programs use at the same time.
//!
//! These are relaxed atomics in all but name. `core` offers eBPF no 32-bit atomic and no
//! read-modify-write, although every supported kernel has both.

use core::cell::UnsafeCell;

#[derive(Debug, Default)]
#[repr(transparent)]
pub struct Shared<T>(UnsafeCell<T>);

macro_rules! shared {
    ($integer:ty, $atomic:ident) => {
        // SAFETY: every access is one aligned load, store or atomic operation.
        unsafe impl Sync for Shared<$integer> {}

        impl Shared<$integer> {
            #[inline(always)]
            pub fn get(&self) -> $integer {
                #[cfg(target_arch = "bpf")]
                // SAFETY: the cell is valid and aligned.
                return unsafe { self.0.get().read_volatile() };
                #[cfg(not(target_arch = "bpf"))]
                self.atomic().load(core::sync::atomic::Ordering::Relaxed)
            }

            #[inline(always)]
            pub fn set(&self, value: $integer) {
                #[cfg(target_arch = "bpf")]
                // SAFETY: the cell is valid and aligned.
                return unsafe { self.0.get().write_volatile(value) };
                #[cfg(not(target_arch = "bpf"))]
                self.atomic().store(value, core::sync::atomic::Ordering::Relaxed)
            }

            #[cfg(not(target_arch = "bpf"))]
            fn atomic(&self) -> &core::sync::atomic::$atomic {
                const { assert!(align_of::<$integer>() == size_of::<$integer>()) };
                // SAFETY: the cell is valid and aligned, and only used through this atomic.
                unsafe { core::sync::atomic::$atomic::from_ptr(self.0.get()) }
            }
        }
    };
}

/// The operations that eBPF has only for its wider integers.
macro_rules! read_modify_write {
    ($integer:ty) => {
        impl Shared<$integer> {
            /// Adds, wrapping, and returns the value before.
            #[inline(always)]
            pub fn fetch_add(&self, more: $integer) -> $integer {
                #[cfg(target_arch = "bpf")]
                // SAFETY: the cell is valid and aligned.
                return unsafe {
                    use core::intrinsics::{AtomicOrdering, atomic_xadd};
                    atomic_xadd::<_, _, { AtomicOrdering::SeqCst }>(self.0.get(), more)
                };
                #[cfg(not(target_arch = "bpf"))]
                self.atomic().fetch_add(more, core::sync::atomic::Ordering::Relaxed)
            }

            #[inline(always)]
            pub fn set_bits(&self, bits: $integer) {
                #[cfg(target_arch = "bpf")]
                // SAFETY: the cell is valid and aligned.
                unsafe {
                    use core::intrinsics::{AtomicOrdering, atomic_or};
                    atomic_or::<_, _, { AtomicOrdering::SeqCst }>(self.0.get(), bits);
                }
                #[cfg(not(target_arch = "bpf"))]
                self.atomic().fetch_or(bits, core::sync::atomic::Ordering::Relaxed);
            }

            /// Returns the value, and leaves zero.
            #[cfg(not(target_arch = "bpf"))]
            pub fn take(&self) -> $integer {
                match self.get() {
                    0 => 0,
                    _ => self.atomic().swap(0, core::sync::atomic::Ordering::Relaxed),
                }
            }

            /// Stores `new` if the value is `old`, and returns the value before.
            #[inline(always)]
            pub fn compare_exchange(&self, old: $integer, new: $integer) -> $integer {
                #[cfg(target_arch = "bpf")]
                // SAFETY: the cell is valid and aligned.
                return unsafe {
                    use core::intrinsics::AtomicOrdering::SeqCst;
                    core::intrinsics::atomic_cxchg::<_, { SeqCst }, { SeqCst }>(
                        self.0.get(),
                        old,
                        new,
                    )
                    .0
                };
                #[cfg(not(target_arch = "bpf"))]
                {
                    use core::sync::atomic::Ordering::Relaxed;
                    self.atomic()
                        .compare_exchange(old, new, Relaxed, Relaxed)
                        .unwrap_or_else(|was| was)
                }
            }
        }
    };
}

shared!(u8, AtomicU8);
shared!(u16, AtomicU16);
shared!(u32, AtomicU32);
shared!(u64, AtomicU64);
read_modify_write!(u32);
read_modify_write!(u64);
