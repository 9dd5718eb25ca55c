//! Marks and drops that keep a flow's wait short, where no window does.
//!
//! A wait that stands still costs only its own flow, and BBR keeps one whatever it loses. So a flow is
//! dropped only while its wait is both long and growing. Marks lose no data, and go on until it falls.

use super::Judgement;
use super::sighting::Sighting;
use super::tuning::{FRAME_BYTES, PATIENT_LOOKS, TOLERATED_WAIT_NANOS, WAITING_FRAMES};
use crate::packet::Ecn;
use crate::shared::Shared;

#[derive(Default)]
#[repr(C)]
pub(super) struct Aqm {
    /// The wait at the last look, in units of [`Self::WAIT_UNIT_NANOS`].
    last_wait: Shared<u16>,
    /// How many looks in a row have found it long, since it last fell.
    long_looks: Shared<u16>,
    last_look: Shared<u32>,
}

impl Aqm {
    const WAIT_UNIT_NANOS: u64 = 1 << 16;

    /// Whether the wait has been long at a look, and not short since.
    #[inline(always)]
    pub(super) fn has_looked(&self) -> bool {
        self.long_looks.get() != 0
    }

    /// For a packet that waits this long for its flow's own clock. Looks are `interval_micros` apart.
    #[inline(always)]
    pub(super) fn judge(
        &self,
        wait_nanos: u64,
        interval_micros: u32,
        seen: &Sighting,
    ) -> Judgement {
        let (now, looks) = (seen.now.micros, self.long_looks.get());
        let beyond = wait_nanos.saturating_sub(TOLERATED_WAIT_NANOS);
        if beyond == 0 || beyond <= seen.due.rate.nanos_for(WAITING_FRAMES * FRAME_BYTES) {
            self.look(0, 0, now.0);
            return Judgement::Within;
        }
        // ECT(1) promises a sender that wants every packet of a queue marked (RFC 9331).
        if seen.ecn == Ecn::Ect1 || seen.ecn != Ecn::NotEct && looks >= PATIENT_LOOKS {
            return Judgement::Warn;
        }
        if now.since(&self.last_look) < interval_micros {
            return Judgement::Within;
        }
        let wait = (wait_nanos / Self::WAIT_UNIT_NANOS).min(u16::MAX.into()) as u16;
        let is_growing = wait > self.last_wait.get();
        // A sender whose wait has fallen has answered. Marking all its packets would cut it again.
        let unanswered = if wait < self.last_wait.get() { 0 } else { looks };
        self.look(wait, unanswered.saturating_add(1), now.0);
        if is_growing { Judgement::Warn } else { Judgement::Within }
    }

    #[inline(always)]
    fn look(&self, wait: u16, long_looks: u16, now_micros: u32) {
        self.last_wait.set(wait);
        self.long_looks.set(long_looks);
        self.last_look.set(now_micros);
    }
}
