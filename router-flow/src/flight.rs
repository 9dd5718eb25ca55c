//! The datagrams in flight, and what each piece of feedback says about them.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use router_laws::Bytes;

use crate::wire::{Counts, Feedback};

/// Bounds the memory that a flow can use. It is 12 Gbit in full frames.
const MOST_IN_FLIGHT: usize = 1 << 20;
/// A gap must outlast this many reports to be a loss, as with TCP's three duplicate acknowledgements.
const REPORTS_FOR_LOSS: usize = 3;

#[derive(Debug, Default)]
pub(crate) struct Flight {
    /// From the oldest datagram that feedback has not covered.
    sent: VecDeque<Sent>,
    next_sequence: u64,
    bytes: Bytes,
    /// The number of datagrams at the front of `sent` that no longer count as in flight.
    abandoned: usize,
    counts: Option<Counts>,
    /// Datagrams covered by feedback, less those received.
    missing: u64,
    /// The values of `missing` at the latest reports.
    recently_missing: [u64; REPORTS_FOR_LOSS],
    declared_lost: u64,
}

#[derive(Clone, Copy, Debug)]
struct Sent {
    at: Instant,
    size: Bytes,
}

/// What is new in a piece of feedback.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Report {
    pub rtt: Duration,
    /// Before this feedback.
    pub in_flight: Bytes,
    pub received: u64,
    pub marked: u64,
    pub delivered: Bytes,
    pub lost: Bytes,
}

impl Flight {
    pub(crate) fn next_sequence(&self) -> u64 {
        self.next_sequence
    }

    pub(crate) fn bytes(&self) -> Bytes {
        self.bytes
    }

    pub(crate) fn missing(&self) -> u64 {
        self.missing
    }

    pub(crate) fn is_full(&self) -> bool {
        self.sent.len() - self.abandoned >= MOST_IN_FLIGHT
    }

    pub(crate) fn unconfirmed(&self) -> u64 {
        self.sent.len() as u64
    }

    pub(crate) fn on_sent(&mut self, now: Instant, size: Bytes) {
        if self.abandoned > MOST_IN_FLIGHT {
            self.sent.pop_front();
            self.abandoned -= 1;
            self.missing += 1;
        }
        self.sent.push_back(Sent { at: now, size });
        self.next_sequence += 1;
        self.bytes += size;
    }

    /// Stops waiting for all that is in flight. Late feedback still accounts for it.
    pub(crate) fn abandon(&mut self) {
        self.abandoned = self.sent.len();
        self.bytes = Bytes::ZERO;
    }

    /// Ignores feedback that is stale or about a datagram never sent, and believes no count beyond
    /// what was sent.
    pub(crate) fn on_feedback(&mut self, now: Instant, feedback: &Feedback) -> Option<Report> {
        let oldest = self.next_sequence - self.sent.len() as u64;
        let index = usize::try_from(feedback.sequence.checked_sub(oldest)?).ok()?;
        let rtt = now.saturating_duration_since(self.sent.get(index)?.at);
        let (covered, in_flight) = (index as u64 + 1, self.bytes);
        let mut covered_bytes = Bytes::ZERO;
        for (position, sent) in self.sent.drain(..=index).enumerate() {
            covered_bytes += sent.size;
            if position >= self.abandoned {
                self.bytes = self.bytes - sent.size;
            }
        }
        let was_abandoned = self.abandoned > 0;
        self.abandoned = self.abandoned.saturating_sub(index + 1);

        let counts = feedback.counts;
        let (received, marked) = match self.counts.replace(counts) {
            Some(before) if before.first == counts.first => (
                counts.received.saturating_sub(before.received),
                counts.marked.saturating_sub(before.marked),
            ),
            _ => (counts.received, counts.marked),
        };
        let received = received.min(covered + self.missing);
        self.missing = self.missing + covered - received;
        let mean_size = covered_bytes * (1.0 / covered as f64);
        let lost = self.newly_lost(was_abandoned);
        Some(Report {
            rtt,
            in_flight,
            received,
            marked: marked.min(received),
            delivered: mean_size * received as f64,
            lost: mean_size * lost as f64,
        })
    }

    fn newly_lost(&mut self, already_answered: bool) -> u64 {
        if already_answered {
            // The sender has backed off for the silence that these losses made.
            self.declared_lost = self.missing;
        }
        self.recently_missing.rotate_left(1);
        self.recently_missing[0] = self.missing;
        let lasting = self.recently_missing.into_iter().min().unwrap_or(0);
        let lost = lasting.saturating_sub(self.declared_lost);
        self.declared_lost = (self.declared_lost + lost).min(self.missing);
        lost
    }
}
