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
        self.backlog.set(0);
        self.last_packet.set(now.0);
    }

    /// A sender that answers loss needs one warning for each overshoot, and is then left to drain its
    /// queue. More would cut its window again, which on a long path takes many seconds to regrow.
    #[inline(never)]
    pub(super) fn judge(&self, share: &Share, bytes: u32, ecn: Ecn, now: Micros) -> Judgement {
        let rate = share.rate();
        let backlog = self.backlog.get().saturating_sub(rate.over(now.lap(&self.last_packet)));
        let burst = share.burst_bytes.get();
        // A sender that hears marks gets as long again to answer them.
        if backlog > if ecn == Ecn::NotEct { burst } else { 2 * burst } {
            self.backlog.set(backlog);
            return Judgement::Refuse;
        }
        self.backlog.set(backlog.saturating_add(bytes));
        let is_short = backlog <= rate.over(TOLERATED_MICROS) + TOLERATED_BYTES;
        // ECT(1) promises a sender that wants every packet of a queue marked (RFC 9331).
        if backlog > burst || ecn == Ecn::Ect1 && !is_short {
            return Judgement::Warn;
        }
        if !is_short && now.since(&self.last_look) < INTERVAL_MICROS {
            return Judgement::Within;
        }
        let is_draining = is_short || backlog < self.backlog_then.get();
        self.last_look.set(now.0);
        self.backlog_then.set(backlog);
        if is_draining { Judgement::Within } else { Judgement::Warn }
    }
}
