//! Marks and drops for one flow, from a virtual queue of its own that drains at its share.
//!
//! A flow below its policed rate has no such queue, so nothing here can touch it. One above is
//! first warned, and then has its excess refused. If it still does not slow down, it loses its burst.

use crate::flow::sighting::Sighting;
use crate::flow::{Judgement, Micros};
use crate::maps::Share;
use crate::packet::Ecn;
use crate::shared::Shared;

/// CoDel's target (RFC 8289).
const TOLERATED_MICROS: u32 = 5000;
/// Senders pace in pairs of frames.
const TOLERATED_BYTES: u32 = 2 * 1514;
/// What a slow flow is due during two of QUIC's timeouts.
const TIMEOUT_BYTES: u32 = 16 * 1514;
/// The time that a sender on a long path needs to answer a loss.
const ANSWER_MICROS: u32 = 400_000;
/// For this long a refusal is remembered.
const MEMORY_MICROS: u32 = 1_000_000;

/// The values of [`Backstop::finding`].
const SHORT: u32 = 0;
const WARNED: u32 = 1;
const REFUSED: u32 = 2;
/// Below this bit is the backlog of all that the flow offers. It is deaf until that has drained.
const DEAF: u32 = 1 << 31;

#[derive(Debug, Default)]
#[repr(C)]
pub(in crate::flow) struct Backstop {
    /// In bytes, after the last packet that passed.
    backlog: Shared<u32>,
    last_packet: Shared<u32>,
    last_look: Shared<u32>,
    finding: Shared<u32>,
}

impl Backstop {
    #[inline(always)]
    pub(in crate::flow) fn clear(&self, now: Micros) {
        self.backlog.set(0);
        self.last_packet.set(now.0);
        self.finding.set(SHORT);
        self.last_look.set(now.0);
    }

    #[inline(always)]
    pub(in crate::flow) fn judge(&self, share: &Share, seen: &Sighting, now: Micros) -> Judgement {
        let (due, bytes) = (&seen.due, seen.bytes);
        let (rate, burst) = (due.policed_rate(share), due.burst_bytes);
        let drained = rate.over(now.since(&self.last_packet));
        let tolerated = rate.over(TOLERATED_MICROS) + TOLERATED_BYTES;
        let (finding, since_look) = (self.finding.get(), now.since(&self.last_look));
        let offered = finding.saturating_sub(DEAF).saturating_sub(due.rate.over(since_look));
        if offered != 0 {
            let most = due.rate.over(ANSWER_MICROS).max(burst);
            self.look(DEAF | offered.saturating_add(bytes).min(most), now);
            // Where nothing queues, a sender that has lost its few packets waits for a timeout.
            let saved = if due.has_no_queue() { TIMEOUT_BYTES } else { 0 };
            return self.police(seen, drained, 2 * tolerated + saved, now);
        }
        let was_refused = finding == REFUSED && since_look < MEMORY_MICROS;
        let backlog = self.backlog.get().saturating_sub(drained);
        if backlog > burst {
            if !was_refused {
                self.look(REFUSED, now);
            } else if since_look >= ANSWER_MICROS {
                self.look(DEAF | burst, now);
                self.hold(2 * tolerated, now);
            }
            return Judgement::Refuse;
        }
        self.hold(backlog.saturating_add(bytes), now);
        let is_short = backlog <= tolerated;
        // ECT(1) promises a sender that wants every packet of a queue marked (RFC 9331).
        if seen.ecn == Ecn::Ect1 && !is_short {
            return Judgement::Warn;
        }
        // One loss in good time costs a sender far less than a run of refusals.
        let is_urgent = backlog > burst / 2;
        let is_awaited = finding == WARNED || !is_short && !is_urgent;
        if was_refused || is_awaited && since_look < share.patience_micros.get() {
            return Judgement::Within;
        }
        // A sender that has answered is still draining its backlog, and gets as long again for that.
        let is_due = !is_short && (finding != WARNED || is_urgent);
        self.look(if is_due { WARNED } else { SHORT }, now);
        if is_due { Judgement::Warn } else { Judgement::Within }
    }

    /// For a flow that ignores loss. It would save up and spend a whole burst again and again, and
    /// each would stand in the link's queue.
    #[inline(always)]
    fn police(&self, seen: &Sighting, drained: u32, most: u32, now: Micros) -> Judgement {
        let bytes = seen.bytes;
        let backlog = self.backlog.get().saturating_add(bytes);
        // A batch cannot be cut, so one that is larger than the most must be saved up for.
        let is_saved_for = drained >= backlog;
        let backlog = backlog.saturating_sub(drained).max(if is_saved_for { 0 } else { bytes });
        if backlog > most {
            return Judgement::Refuse;
        }
        self.hold(backlog, now);
        // On a short path a sender that does answer outgrows its warnings too. Marks spare it the loss.
        let is_markable = seen.ecn != Ecn::NotEct && backlog > most / 2;
        if is_markable { Judgement::Warn } else { Judgement::Within }
    }

    #[inline(always)]
    fn hold(&self, backlog: u32, now: Micros) {
        self.backlog.set(backlog);
        now.lap(&self.last_packet);
    }

    #[inline(always)]
    fn look(&self, finding: u32, now: Micros) {
        self.finding.set(finding);
        now.lap(&self.last_look);
    }
}
