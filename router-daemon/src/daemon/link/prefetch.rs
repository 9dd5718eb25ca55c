//! Fetches links into the processor's cache ahead of their updates.
//!
//! A thousand links do not stay there from one interval to the next. Each update would then spend
//! most of its time waiting for one line after another.

use std::hint::black_box;
use std::mem::offset_of;

use router_common::maps::LinkState;

use super::Link;

const CACHE_LINE: usize = 64;
/// The links whose counters are fetched together.
const BATCH: usize = 16;

/// Calls `update` for the links at `places`.
pub(in crate::daemon) fn each_prefetched(
    links: &mut [Link],
    places: &[usize],
    mut update: impl FnMut(&mut Link),
) {
    for (turn, &place) in places.iter().enumerate() {
        let coming = places[turn + 1..].iter().map(|&place| &links[place]);
        if turn % BATCH == 0 {
            // Reads in quick succession wait at the same time.
            for port in coming.clone().take(BATCH).filter_map(|link| link.attachment.port()) {
                black_box(port.packets());
            }
        }
        prefetch(coming);
        update(&mut links[place]);
    }
}

/// A pointer can be followed without waiting only once it has arrived, so a link comes in three steps.
fn prefetch<'a>(mut coming: impl Iterator<Item = &'a Link>) {
    if let Some(next) = coming.next() {
        next.controller.law().visit_heap(&mut |part| fetch(part));
    }
    if let Some(second) = coming.next() {
        fetch(second.controller.law());
        second.sensing.gauge_memory().into_iter().for_each(fetch);
        second.side.iter().for_each(|side| fetch(side.queues()));
        if let Some(port) = second.attachment.port() {
            // Of the trusted prefixes, which come last, an update reads only the start.
            port.with_state(|state| fetch_first(state, offset_of!(LinkState, trust) + 1));
        }
    }
    if let Some(third) = coming.next() {
        fetch(third);
    }
}

fn fetch<T: ?Sized>(value: &T) {
    fetch_first(value, size_of_val(value));
}

fn fetch_first<T: ?Sized>(value: &T, bytes: usize) {
    let start = (&raw const *value).cast::<u8>();
    let into_line = start.addr() % CACHE_LINE;
    for offset in (0..into_line + bytes).step_by(CACHE_LINE) {
        fetch_line(start.wrapping_sub(into_line).wrapping_add(offset));
    }
}

/// On other processors it does nothing.
fn fetch_line(_line: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every such processor has the instruction, which is a hint and never faults.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(_line.cast());
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: likewise.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) _line, options(nostack, readonly, preserves_flags));
    }
}
