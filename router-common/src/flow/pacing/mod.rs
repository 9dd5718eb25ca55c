//! Departure times, on a link whose interface has `fq` to keep them.
//!
//! A *virtual clock* advances by bytes over rate, and says when the next bytes may go. A link has one,
//! and so has each group and each flow. What leaves the interface waits for its time. What arrives has already crossed
//! the line, so the packets that answer it wait in its place. docs/pacing.md has the whole mechanism.

mod aqm;
mod clocks;
mod data;
mod hurry;
mod line;
mod release;
mod tuning;
mod virtual_clock;

use self::aqm::Aqm;
pub use self::line::Line;
use self::release::Prepaid;
pub use self::tuning::{LONGEST_WAIT_NANOS, room_for_packets};
pub use self::virtual_clock::VirtualClock;
use self::virtual_clock::micros_until;
use super::Nanos;
use crate::shared::Shared;

/// What a paced link keeps of a flow.
#[repr(C)]
pub(super) struct Paced {
    /// When all that it has sent would have passed at its share, in [`Nanos`].
    clock: Shared<u64>,
    /// That of its latest packet, which no later one may precede. Zero until there is one.
    last_departure: Shared<u64>,
    restraint: Restraint,
}

/// A flow's wait is kept short either by its window or by marks and drops.
#[repr(C)]
union Restraint {
    prepaid: core::mem::ManuallyDrop<Prepaid>,
    aqm: core::mem::ManuallyDrop<Aqm>,
}

impl Paced {
    #[inline(always)]
    pub(super) fn clear(&self) {
        self.clock.set(0);
        self.last_departure.set(0);
        self.prepaid().clear();
    }

    /// The microseconds since its latest packet left.
    #[inline(always)]
    pub(super) fn silence(&self, now: Nanos) -> u32 {
        (now.0.saturating_sub(self.last_departure.get()) / 1000).min(u32::MAX.into()) as u32
    }

    #[inline(always)]
    fn own_wait_micros(&self, now: Nanos) -> u32 {
        micros_until(&self.clock, now)
    }

    /// The earliest that a packet can leave and keep its flow's order.
    #[inline(always)]
    fn in_order(&self, time: Nanos) -> Nanos {
        Nanos(time.0.max(self.last_departure.get()))
    }

    /// Takes the first departure from `time` on that keeps the order.
    #[inline(always)]
    fn depart(&self, time: Nanos) -> Nanos {
        let departure = self.in_order(time);
        self.last_departure.set(departure.0);
        departure
    }

    #[inline(always)]
    fn prepaid(&self) -> &Prepaid {
        // SAFETY: both are shared integers, of which any value is valid.
        unsafe { &self.restraint.prepaid }
    }

    #[inline(always)]
    fn aqm(&self) -> &Aqm {
        // SAFETY: as in `prepaid`.
        unsafe { &self.restraint.aqm }
    }
}
