//! Bounds-checked access to a packet, in the one shape that the kernel's verifier can follow.

use core::marker::PhantomData;

/// The bytes of a packet that are directly accessible.
#[derive(Clone, Copy)]
pub struct Frame<'a> {
    start: *mut u8,
    end: *mut u8,
    bytes: PhantomData<&'a mut [u8]>,
}

/// `N` bytes that are known to lie inside a frame. Offsets are checked when the code is compiled.
#[derive(Clone, Copy)]
pub struct View<'a, const N: usize> {
    start: *mut u8,
    bytes: PhantomData<&'a mut [u8]>,
}

impl<'a> Frame<'a> {
    #[inline(always)]
    pub fn new(bytes: &'a mut [u8]) -> Self {
        let range = bytes.as_mut_ptr_range();
        Self { start: range.start, end: range.end, bytes: PhantomData }
    }

    /// # Safety
    /// The bytes from `start` to `end` must be valid for reads and writes, by this frame alone, for
    /// as long as it or any of its views is in use.
    #[inline(always)]
    pub unsafe fn from_raw(start: *mut u8, end: *mut u8) -> Self {
        Self { start, end, bytes: PhantomData }
    }

    /// The frame without its first `bytes`, which it need not have.
    #[inline(always)]
    pub(crate) fn after(self, bytes: u16) -> Self {
        Self { start: opaque(self.start.wrapping_add(bytes.into())), ..self }
    }

    /// The `N` bytes at `offset`, if the frame holds them.
    #[inline(always)]
    pub fn view<const N: usize>(self, offset: u16) -> Option<View<'a, N>> {
        let start = opaque(self.start.wrapping_add(usize::from(offset)));
        (start.wrapping_add(N) <= self.end).then_some(View { start, bytes: PhantomData })
    }

    /// The same for an offset that is a constant. The verifier then knows the bounds of every copy
    /// of the address, so all such views can share the register that holds the frame's start.
    #[inline(always)]
    pub(crate) fn fixed_view<const N: usize>(self, offset: u16) -> Option<View<'a, N>> {
        let is_inside = opaque(self.start).wrapping_add(usize::from(offset) + N) <= self.end;
        // SAFETY: the view is used only if it is inside.
        is_inside.then_some(unsafe { self.checked_view(offset) })
    }

    /// # Safety
    /// [`Self::fixed_view`] must have found these bytes in the frame.
    #[inline(always)]
    pub(crate) unsafe fn checked_view<const N: usize>(self, offset: u16) -> View<'a, N> {
        View { start: self.start.wrapping_add(offset.into()), bytes: PhantomData }
    }
}

impl<'a, const N: usize> View<'a, N> {
    #[inline(always)]
    pub fn new(bytes: &'a mut [u8; N]) -> Self {
        Self { start: bytes.as_mut_ptr(), bytes: PhantomData }
    }

    /// The `M` bytes at `AT`.
    #[inline(always)]
    pub fn part<const AT: usize, const M: usize>(self) -> View<'a, M> {
        const { assert!(AT + M <= N) };
        View { start: self.start.wrapping_add(AT), bytes: PhantomData }
    }

    /// The integer at `AT`, with its bytes in the packet's order.
    #[inline(always)]
    pub fn raw<T: Word, const AT: usize>(self) -> T {
        const { assert!(AT + size_of::<T>() <= N) };
        let place = self.start.wrapping_add(AT).cast::<T>();
        // SAFETY: the bytes are inside the view, and any bytes are a valid `Word`. In eBPF the
        // verifier decides what alignment the machine needs, and `read_unaligned` would be
        // compiled to one load for each byte.
        unsafe { if cfg!(target_arch = "bpf") { place.read() } else { place.read_unaligned() } }
    }

    /// Stores an integer whose bytes are in the packet's order.
    #[inline(always)]
    pub fn set_raw<T: Word, const AT: usize>(self, value: T) {
        const { assert!(AT + size_of::<T>() <= N) };
        let place = self.start.wrapping_add(AT).cast::<T>();
        // SAFETY: as in `raw`.
        unsafe {
            if cfg!(target_arch = "bpf") {
                place.write(value)
            } else {
                place.write_unaligned(value)
            }
        }
    }

    #[inline(always)]
    pub fn u8<const AT: usize>(self) -> u8 {
        self.raw::<u8, AT>()
    }

    /// The big-endian integer at `AT`.
    #[inline(always)]
    pub fn u16<const AT: usize>(self) -> u16 {
        u16::from_be(self.raw::<u16, AT>())
    }

    /// The big-endian integer at `AT`.
    #[inline(always)]
    pub fn u32<const AT: usize>(self) -> u32 {
        u32::from_be(self.raw::<u32, AT>())
    }

    /// The big-endian integer at `AT`.
    #[inline(always)]
    pub fn u64<const AT: usize>(self) -> u64 {
        u64::from_be(self.raw::<u64, AT>())
    }
}

impl<'a> View<'a, 16> {
    #[inline(always)]
    pub fn of_words(words: &'a mut [u32; 4]) -> Self {
        Self { start: words.as_mut_ptr().cast(), bytes: PhantomData }
    }
}

/// An integer that a view can load.
///
/// # Safety
/// Every bit pattern must be a valid value.
pub unsafe trait Word: Copy {}
// SAFETY: a plain integer.
unsafe impl Word for u8 {}
// SAFETY: a plain integer.
unsafe impl Word for u16 {}
// SAFETY: a plain integer.
unsafe impl Word for u32 {}
// SAFETY: a plain integer.
unsafe impl Word for u64 {}

/// Hides from the optimizer where `pointer` came from. It would otherwise compute the same address
/// again where it is used, and the verifier knows the bounds only of the one that was checked.
#[inline(always)]
fn opaque(pointer: *mut u8) -> *mut u8 {
    #[cfg(target_arch = "bpf")]
    {
        let copy;
        // SAFETY: the assembly only copies a register. Empty assembly would make invalid line information.
        unsafe {
            core::arch::asm!("{} = {}", lateout(reg) copy, in(reg) pointer, options(nostack, preserves_flags, nomem))
        };
        copy
    }
    #[cfg(not(target_arch = "bpf"))]
    pointer
}

/// Returns `offset`, which must be below 16,384, and makes the verifier forget its value.
///
/// The verifier checks the rest of the program again for every offset that it can tell apart, so
/// each optional header would multiply its work. This adds, because LLVM would move the mask in front
/// of an exclusive or, after which Linux 6.1 knows no bounds.
#[inline(always)]
pub(crate) fn merge_paths(offset: u16) -> u16 {
    if cfg!(target_arch = "bpf") { offset.wrapping_add(unknown_zero()) & 0x3fff } else { offset }
}

/// The same for any value that is no offset.
#[inline(always)]
pub(crate) fn forget(value: u32) -> u32 {
    value ^ unknown_zero::<u32>()
}

#[inline(always)]
pub fn forget_wide(value: u64) -> u64 {
    value ^ unknown_zero::<u64>()
}

#[inline(always)]
fn unknown_zero<T: Word + Default>() -> T {
    #[cfg(target_arch = "bpf")]
    {
        static mut UNKNOWN_ZERO: u64 = 0;
        // SAFETY: nothing writes the static, and no word is larger.
        unsafe { (&raw const UNKNOWN_ZERO).cast::<T>().read_volatile() }
    }
    #[cfg(not(target_arch = "bpf"))]
    T::default()
}

/// The one's-complement sum of the 16-bit words in `sum`, which must be below 2⁴⁸.
#[inline(always)]
pub fn fold(sum: u64) -> u16 {
    // The product's top word adds all the words, and the words below it supply the carries.
    (sum.wrapping_mul(0x0001_0001_0001_0001) >> 48) as u16
}

#[cfg(test)]
mod tests {
    #[test]
    fn folding_keeps_the_remainder_and_gives_zero_only_for_zero() {
        let near_multiples = (0..1_u64 << 32).step_by(65_521).map(|times| times * 0xffff);
        for sum in near_multiples.flat_map(|multiple| multiple + 1..multiple + 3).chain(1..1 << 18)
        {
            for sum in [sum, sum + 0xfffd] {
                assert_eq!(u64::from(super::fold(sum)), (sum - 1) % 0xffff + 1, "{sum:#x}");
            }
        }
        assert_eq!(super::fold(0), 0);
    }
}
