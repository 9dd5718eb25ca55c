//! One link of the fluid model: its queue, and the signals and traffic on their way.

use router_laws::link::Combine;
use router_scenario::scenario::Link;
use router_scenario::trace::{LinkSample, LinkTrace};
use router_units::{Bytes, Price};

use super::Clock;
use crate::model::router::{Counted, Router};

pub(super) struct Wire<'a> {
    pub router: Router<'a>,
    pub combine: Combine,
    /// Rings indexed by the step, whose length is a power of two.
    past: Vec<Heard>,
    coming: Vec<Coming>,
    /// The part of the traffic that the queue has room for at present.
    pub survival: f64,
    buffer: Bytes,
    backlog: Bytes,
}

/// What a packet learns from the link in one step.
#[derive(Clone, Copy, Default)]
pub(super) struct Heard {
    pub price: Price,
    /// The negated logarithm of its chance to pass unmarked.
    pub exponent: f64,
}

/// What arrives in one step.
#[derive(Clone, Copy, Default)]
pub(super) struct Coming {
    /// What the law lets into the queue, and the bytes that it drops.
    pub offered: Counted,
    pub refused: f64,
    /// Bits times what the link added to their price.
    pub revenue: f64,
}

impl<'a> Wire<'a> {
    /// `reach` is the longest delay to or from the link, in steps.
    pub(super) fn new(link: &'a Link, reach: usize, random: fastrand::Rng) -> Self {
        let (router, length) = (Router::new(link, random), (reach + 1).next_power_of_two());
        let mut wire = Self {
            combine: router.signal.stamp.map_or(Combine::Add, |stamp| stamp.combine),
            router,
            past: Vec::new(),
            coming: vec![Coming::default(); length],
            survival: 1.0,
            buffer: link.buffer_bytes(),
            backlog: Bytes::ZERO,
        };
        wire.past = vec![wire.present(); length];
        wire
    }

    pub(super) fn heard(&self, clock: Clock, steps_ago: usize) -> Heard {
        self.past[clock.now.wrapping_sub(steps_ago) & (self.past.len() - 1)]
    }

    pub(super) fn coming(&mut self, clock: Clock, steps_ahead: usize) -> &mut Coming {
        let mask = self.coming.len() - 1;
        &mut self.coming[(clock.now + steps_ahead) & mask]
    }

    pub(super) fn publish(&mut self, clock: Clock) {
        let slot = clock.now & (self.past.len() - 1);
        self.past[slot] = self.present();
    }

    /// Queues this step's traffic, and runs the law if it is due.
    pub(super) fn carry(&mut self, clock: Clock, trace: &mut LinkTrace) {
        let Coming { offered, refused, revenue } = std::mem::take(self.coming(clock, 0));
        let counted = &mut self.router.counted;
        counted.recorded += offered.recorded;
        counted.rtt_bytes += offered.rtt_bytes;
        counted.longest_rtt = counted.longest_rtt.max(offered.longest_rtt);
        counted.plain += offered.plain;
        counted.timed += offered.timed;
        counted.excess += offered.excess;
        counted.fastest_flow = counted.fastest_flow.max(offered.fastest_flow);

        let arrived = Bytes::new(offered.recorded + offered.plain);
        let carried = (self.backlog + arrived).min(self.router.capacity.over(clock.step));
        let overflow = self.backlog + arrived - carried - self.buffer;
        self.backlog = (self.backlog + arrived - carried).min(self.buffer);
        self.survival = 1.0 - overflow / arrived;

        let (span, frame) =
            (clock.time(clock.now)..clock.time(clock.now + 1), Bytes::FULL_FRAME.get());
        trace.add_signal(&span, &self.router.signal, self.router.capacity);
        let of_marks = self.router.marking_price().seconds_per_bit() * offered.recorded * 8.0;
        trace.add_revenue(&span, revenue + of_marks);
        let end = span.end;
        trace.add(&LinkSample {
            span,
            arrived,
            carried,
            capacity: self.router.capacity,
            backlog: self.backlog,
            packets: (arrived.get() + refused) / frame,
            drops: (overflow.get() + refused) / frame,
        });
        if end >= self.router.next_update() {
            self.router.update(end, self.backlog);
        }
    }

    fn present(&mut self) -> Heard {
        let marked = self.router.signal.marking.recorded.mark_classic.get();
        Heard {
            price: self.router.stamp(Price::ZERO, 0.0),
            exponent: -(-marked).ln_1p().max(-50.0),
        }
    }
}
