//! The fallback for a link that is not paced. Nothing can wait there, so windows must be exact, and each
//! flow that has none gets a virtual queue.

mod backstop;
mod credit;
mod rest;

use self::backstop::Backstop;
use self::credit::{Credit, Terms};
pub(super) use self::rest::in_whole_units;
use super::Flow;
use super::sighting::Sighting;
use crate::datapath::{Link, count};

/// What a link keeps of a flow where nothing can hold a packet.
#[derive(Default)]
#[repr(C)]
pub(super) struct Policed {
    pub backstop: Backstop,
    pub credit: Credit,
}

/// What comes of an acknowledgement. The bytes are those on the wire.
struct Grant {
    window: u16,
    delivered_bytes: u64,
    /// What the flow was given beyond its share for good.
    forgiven_bytes: u32,
}

impl Link<'_> {
    /// The window for an acknowledgement.
    #[inline(never)]
    pub(super) fn lower(&mut self, flow: &Flow, seen: &Sighting) -> u16 {
        let segment = &seen.segment;
        let terms = Terms {
            share: &self.state.share,
            due: &seen.due,
            full: flow.full_segment(segment, self.state.format.framing()),
            draw: self.random(),
            now: &seen.now,
        };
        let grant = flow.lower_window(seen, &terms);
        count(&mut self.counters.acknowledged_bytes, grant.delivered_bytes);
        count(&mut self.counters.excess_bytes, grant.forgiven_bytes.into());
        grant.window
    }
}

impl Flow {
    #[inline(always)]
    fn lower_window(&self, seen: &Sighting, terms: &Terms<'_>) -> Grant {
        let (segment, edge) = (&seen.segment, self.window.edge());
        let newly = self.take_acknowledgement(seen);
        let (span, delivered_bytes) = (self.span(segment, terms), terms.full.on_the_wire(newly));
        let forgiven_bytes = self.settle_credit(segment, delivered_bytes, span, terms);
        let earned = self.earned_window(segment, span, terms);
        let least = self.least_window(segment, earned, terms);
        let window = self.grant(seen, newly, earned, least);
        if least > self.handshake.segment_bytes() {
            self.start_probe(seen, edge);
        }
        Grant { window, delivered_bytes, forgiven_bytes }
    }
}
