//! Marks and drops for one flow, from a virtual queue of its own that drains at its share.
//!
//! A flow below its share has no such queue, so nothing here can touch it.

use super::Micros;
use crate::maps::Share;
use crate::packet::Ecn;
use crate::shared::Shared;

/// CoDel's target and interval (RFC 8289).
const TOLERATED_MICROS: u32 = 5000;
const INTERVAL_MICROS: u32 = 100_000;
/// Senders pace in pairs of frames.
const TOLERATED_BYTES: u32 = 2 * 1514;
/// For this long after a refusal, a flow has hardly any burst. One that ignores loss would otherwise
/// save up and spend a whole burst again and again, and each would stand in the link's queue.
const PROBATION_MICROS: u32 = 1_000_000;
/// In place of [`Backstop::backlog_then`]: the last look was a refusal.
const REFUSED: u32 = u32::MAX;

#[derive(Debug, Default)]
#[repr(C)]
pub(super) struct Backstop {
    backlog: Shared<u32>,
    last_packet: Shared<u32>,
    /// When the backlog was last short or last judged, and what it was then.
    last_look: Shared<u32>,
    backlog_then: Shared<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub(super) enum Judgement {
    Within,
    /// Tell the sender to slow down: by a mark if it can be marked, or else by a drop.
    Warn,
    /// It has not listened, and this packet is beyond its share.
    Refuse,
}

impl Backstop {
    #[inline(always)]
    pub(super) fn clear(&self, now: Micros) {
        self.hold(0, now);
        self.look(0, now);
    }

    /// A sender that answers loss needs one warning for each overshoot, and is then left to drain its
    /// queue. More would cut its window again, which on a long path takes many seconds to regrow.
    #[inline(never)]
    pub(super) fn judge(&self, share: &Share, bytes: u32, ecn: Ecn, now: Micros) -> Judgement {
        let rate = share.rate();
        let (before, drained) = (self.backlog.get(), rate.over(now.since(&self.last_packet)));
        let backlog = before.saturating_sub(drained);
        let tolerated = rate.over(TOLERATED_MICROS) + TOLERATED_BYTES;
        if self.backlog_then.get() == REFUSED && now.since(&self.last_look) < PROBATION_MICROS {
            // A batch cannot be cut, so one that is larger than the burst must be saved up for.
            let is_saved_for = drained >= before.saturating_add(bytes);
            if !is_saved_for && backlog.saturating_add(bytes) > 2 * tolerated {
                self.last_look.set(now.0);
                return Judgement::Refuse;
            }
            self.hold(if is_saved_for { 0 } else { backlog + bytes }, now);
            return Judgement::Within;
        }
        let burst = share.burst_bytes.get();
        if backlog > burst {
            self.hold(2 * tolerated, now);
            self.look(REFUSED, now);
            return Judgement::Refuse;
        }
        self.hold(backlog.saturating_add(bytes), now);
        let is_short = backlog <= tolerated;
        // A mark costs little, so it comes well before a refusal. ECT(1) promises a sender that wants
        // every packet of a queue marked (RFC 9331).
        if ecn != Ecn::NotEct && backlog > burst / 2 || ecn == Ecn::Ect1 && !is_short {
            return Judgement::Warn;
        }
        if !is_short && now.since(&self.last_look) < INTERVAL_MICROS {
            return Judgement::Within;
        }
        let is_draining = is_short || backlog < self.backlog_then.get();
        self.look(backlog, now);
        if is_draining { Judgement::Within } else { Judgement::Warn }
    }

    #[inline(always)]
    fn hold(&self, backlog: u32, now: Micros) {
        self.backlog.set(backlog);
        self.last_packet.set(now.0);
    }

    #[inline(always)]
    fn look(&self, backlog: u32, now: Micros) {
        self.backlog_then.set(backlog);
        self.last_look.set(now.0);
    }
}
