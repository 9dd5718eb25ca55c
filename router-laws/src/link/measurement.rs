//! What the packet path and the qdisc say of a link.

use std::time::Duration;

use super::{Echo, RateLimited, RoundTrips, Scatter};
use crate::{Bytes, Rate};

/// What passed a link in one control interval.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Measurement {
    pub elapsed: Duration,
    /// Traffic with a trusted record that went on into the queue.
    pub recorded: Bytes,
    /// The part of that whose records knew no round trip.
    pub unknown_rtt: Bytes,
    /// All other traffic that went on into the queue.
    pub plain: Bytes,
    /// The part of that whose flows have a measured round trip.
    pub timed: Bytes,
    /// What the receivers of those flows acknowledged.
    pub acknowledged: Bytes,
    /// The queue that those flows have in common, on the side where the link's is.
    pub queueing: Option<Duration>,
    /// For the half of those round trips towards the senders, and for the other.
    pub scatter: [Scatter; 2],
    /// One that the daemon sent over the line, if it came back in this interval.
    pub echo: Option<Echo>,
    /// The line's other direction. The flows' acknowledgements wait in its queue, so `queueing` includes that.
    pub opposite: Condition,
    /// The part of `plain` that flows were let have beyond their share.
    pub excess: Bytes,
    /// The part of `plain` that the link can neither mark nor drop, such as MPLS.
    pub exempt: Bytes,
    /// What the link dropped itself.
    pub dropped: Bytes,
    /// What was offered of the packets that no share can govern.
    pub rate_limited: RateLimited<Bytes>,
    /// The highest rate of any plain flow that sent.
    pub fastest_flow: Rate,
    /// The number of packets that went on into the queue.
    pub packets: f64,
    pub round_trips: Option<RoundTrips>,
    /// The total weight of the interval's requests.
    pub requested_weight: f64,
    /// That of its TCP handshakes with trusted records.
    pub handshake_weight: f64,
    /// The real queue. Without it, the controller keeps a virtual one.
    pub backlog: Option<Bytes>,
    /// The backlog of the interface's own qdisc, if it was read since the last interval. It is not
    /// in place of the virtual queue, because the link's queue may also be elsewhere.
    pub qdisc_backlog: Option<Bytes>,
    /// On a paced link, what `plain` would have been, had its flows waited as long as is meant. It
    /// leaves `exempt` out.
    pub demand: Option<Bytes>,
    /// The part of `plain` that had priority, and so did not wait for its clock.
    pub prioritized: Bytes,
    /// How long its own packets wait for its clock.
    pub wait: Duration,
    /// The network control that asked to be spared a drop.
    pub control: Bytes,
}

/// What one direction of a line tells the other.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Condition {
    /// The queue that is surely in this direction.
    pub queue: Duration,
    pub load: Rate,
    /// Its recent load, over what it is known to carry. A round trip cannot tell which direction has a
    /// queue, and this says which is the likelier.
    pub strain: f64,
    /// Whether it is raising its estimate, to see if a queue comes.
    pub is_probing: bool,
}

impl Measurement {
    /// The part that a paced link's clock never sees.
    pub(super) fn unclocked(&self) -> Self {
        Self { plain: self.exempt, excess: Bytes::ZERO, ..*self }
    }

    /// The part of the law's load whose flows have a measured round trip.
    pub(super) fn timed_load(&self) -> Bytes {
        self.demand.map_or(self.timed, |demand| demand * (self.timed / self.plain))
    }
}
