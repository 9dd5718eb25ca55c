//! Follows a TCP handshake, which alone shows how to read a flow's windows.
//!
//! A window that is read with the wrong scale could stall a connection. So any doubt leaves the flow
//! without windows, and every SYN that is not a repeat starts afresh.

use super::{Flow, Micros, Told, lead};
use crate::packet::Segment;
use crate::shared::Shared;

/// The values of [`Handshake::stage`].
mod stage {
    pub(super) const MISSED: u8 = 0;
    pub(super) const SENDER_OPENED: u8 = 1;
    pub(super) const RECEIVER_OPENED: u8 = 2;
    /// The ends may have agreed on something else than what was seen.
    pub(super) const AMBIGUOUS: u8 = 3;
    pub(super) const PROTECTED: u8 = 4;
    pub(super) const OVERRAN: u8 = 5;
    pub(super) const STAMPED: u8 = 6;
    pub(super) const COMPLETE: u8 = 7;
}

/// The most data that a SYN can have carried, for Fast Open.
const MOST_SYN_DATA: i32 = 65_535;
const JUMBO_SEGMENT_BYTES: u32 = 9000;

#[derive(Debug, Default)]
#[repr(C)]
pub(super) struct Handshake {
    /// That of the SYN which came first.
    opening_sequence: Shared<u32>,
    /// The lower of the two ends' maximum segment sizes, or what the sender has shown to be its own.
    segment_bytes: Shared<u16>,
    stage: Shared<u8>,
    /// What each end's SYN offered, as [`Segment::scale`] has it.
    sender_scale: Shared<u8>,
    receiver_scale: Shared<u8>,
    /// A digest of the window in the receiver's latest segment, or zero before there is one.
    receiver_window: Shared<u8>,
    has_ended: Shared<u8>,
    /// When the flow last left a bridge's shortcut.
    last_detour: Shared<u8>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum End {
    Sender,
    Receiver,
}

/// What a SYN was to its flow.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub(super) enum Syn {
    Opening,
    Answer,
    Repeat,
    Stray,
}

impl Handshake {
    #[inline(always)]
    pub(super) fn clear(&self) {
        self.stage.set(stage::MISSED);
        self.receiver_window.set(0);
        self.has_ended.set(0);
        self.last_detour.set(0);
    }

    /// Whether the flow's windows can be read, and lowered.
    #[inline(always)]
    pub(super) fn is_complete(&self) -> bool {
        self.stage.get() == stage::COMPLETE
    }

    #[inline(always)]
    pub(super) fn awaits_sender(&self) -> bool {
        self.stage.get() == stage::RECEIVER_OPENED
    }

    /// The shift of the receiver's windows. Scaling needs both ends' consent (RFC 7323).
    #[inline(always)]
    pub(super) fn scale(&self) -> u32 {
        let (sender, receiver) = (self.sender_scale.get(), self.receiver_scale.get());
        if sender == Segment::NO_SCALE || receiver == Segment::NO_SCALE {
            return 0;
        }
        receiver.into()
    }

    #[inline(always)]
    pub(super) fn segment_bytes(&self) -> u32 {
        self.segment_bytes.get().into()
    }

    /// A sender is bound by the size that it was told, and not by the one that it announced.
    #[inline(always)]
    pub(super) fn note_segment(&self, bytes: u32) {
        self.segment_bytes.set(bytes.min(JUMBO_SEGMENT_BYTES).max(self.segment_bytes()) as u16);
    }

    /// How a TCP flow without a trusted record is told, on a link that lowers windows.
    #[inline(always)]
    pub(super) fn told(&self) -> Told {
        match self.stage.get() {
            stage::COMPLETE => Told::Window,
            stage::PROTECTED => Told::Protected,
            stage::OVERRAN => Told::Overran,
            _ if self.receiver_window.get() == 0 => Told::OneWay,
            _ => Told::MissedHandshake,
        }
    }

    /// Returns whether the receiver's own window has changed.
    #[inline(always)]
    pub(super) fn hear_receiver(&self, segment: &Segment) -> bool {
        // An entry has room for only a byte, so one change in 251 goes unseen.
        let (before, digest) = (self.receiver_window.get(), (segment.window % 251) as u8 + 1);
        self.receiver_window.set(digest);
        digest != before
    }

    #[inline(always)]
    pub(super) fn set_ended(&self, has_ended: bool) {
        self.has_ended.set(has_ended.into());
    }

    #[inline(always)]
    pub(super) fn has_ended(&self) -> bool {
        self.has_ended.get() != 0
    }

    #[inline(always)]
    pub(super) fn last_detour(&self) -> &Shared<u8> {
        &self.last_detour
    }

    /// An acknowledgement before the handshake's end means that an answer went unseen.
    #[inline(always)]
    pub(super) fn note_early_acknowledgement(&self) {
        if matches!(self.stage.get(), stage::SENDER_OPENED | stage::RECEIVER_OPENED) {
            self.stage.set(stage::AMBIGUOUS);
        }
    }

    #[inline(always)]
    pub(super) fn note_overrun(&self) {
        self.stage.set(stage::OVERRAN);
    }

    #[inline(always)]
    pub(super) fn note_protection(&self) {
        self.stage.set(stage::PROTECTED);
    }

    /// The flow follows the price in its records, by its own weight.
    #[inline(always)]
    pub(super) fn note_stamps(&self) {
        self.stage.set(stage::STAMPED);
    }

    #[inline(always)]
    fn scale_of(&self, end: End) -> &Shared<u8> {
        if end == End::Sender { &self.sender_scale } else { &self.receiver_scale }
    }
}

impl Flow {
    #[inline(never)]
    pub(super) fn on_syn(&self, segment: &Segment, from: End, now: Micros) -> Syn {
        let syn = match segment.has(Segment::ACK) {
            true => self.on_answer(segment, from, now),
            false => self.on_opening(segment, from, now),
        };
        if segment.is_protected() {
            self.handshake.note_protection();
        }
        syn
    }

    #[inline(always)]
    fn on_opening(&self, segment: &Segment, from: End, now: Micros) -> Syn {
        let own = &self.handshake;
        let is_repeat = own.stage.get() != stage::MISSED
            && !own.has_ended()
            && own.opening_sequence.get() == segment.sequence;
        if is_repeat {
            if own.scale_of(from).get() != segment.scale {
                own.stage.set(stage::AMBIGUOUS);
            } else if own.stage.get() == opened_by(from) {
                self.round_trip.open(now);
            }
            return Syn::Repeat;
        }
        own.clear();
        own.opening_sequence.set(segment.sequence);
        own.segment_bytes.set(segment.most_bytes);
        own.scale_of(from).set(segment.scale);
        own.stage.set(opened_by(from));
        self.round_trip.open(now);
        self.window.clear();
        Syn::Opening
    }

    #[inline(always)]
    fn on_answer(&self, segment: &Segment, from: End, now: Micros) -> Syn {
        let own = &self.handshake;
        let (opener, start) = match from {
            End::Sender => (End::Receiver, segment.sequence.wrapping_add(1)),
            End::Receiver => (End::Sender, segment.acknowledgement),
        };
        let acknowledged = lead(segment.acknowledgement, own.opening_sequence.get());
        let fits = (1..=1 + MOST_SYN_DATA).contains(&acknowledged);
        if fits && own.stage.get() == opened_by(opener) {
            own.scale_of(from).set(segment.scale);
            own.segment_bytes.set(own.segment_bytes.get().min(segment.most_bytes));
            self.window.begin_at(start);
            match from {
                End::Sender => self.round_trip.sender_answered(start, now),
                End::Receiver => self.round_trip.receiver_answered(start, now),
            }
            own.stage.set(stage::COMPLETE);
            return Syn::Answer;
        }
        // A SYN cookie answers each repeat with a sequence number and options of its own.
        let is_same = fits && own.scale_of(from).get() == segment.scale && self.window.is_at(start);
        // In a simultaneous open, both ends answer, and the receiver gives a window that is not followed.
        if !is_same && own.is_complete() || own.stage.get() == opened_by(from) {
            own.stage.set(stage::AMBIGUOUS);
        }
        if fits { Syn::Repeat } else { Syn::Stray }
    }
}

#[inline(always)]
fn opened_by(end: End) -> u8 {
    if end == End::Sender { stage::SENDER_OPENED } else { stage::RECEIVER_OPENED }
}
