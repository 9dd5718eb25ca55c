//! A price for the queue that new flows make, on top of the law's.
//!
//! They start a round trip before the others have slowed down, and what they send meanwhile waits
//! in the queue. A law can only sum that queue into its price, which is slow to drain it and then
//! slow to stop. This part comes and goes with the queue.

use super::admission::AdmittingPrice;
use super::feedback_delay::FeedbackDelay;
use super::{Observation, Signal};
use crate::{Bytes, Price, Rate};

/// The price's relative rise for a queue of one feedback delay. Such a loop is stable below π/2.
const GAIN: f64 = 1.5;
/// Senders keep a third of their rate, however long the queue.
const MOST: f64 = 2.0;
/// TCP paces in pairs of segments.
const TOLERATED_FRAMES: f64 = 2.0;
/// The gain fades over this many feedback delays after a request. A source that answers a price
/// more sharply than by its inverse would otherwise oscillate with no flow arriving.
const MEMORY: f64 = 8.0;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Surcharge {
    /// From one just after a request, towards zero.
    recency: f64,
    /// The part of the gain that is in force.
    strength: f64,
    price: Price,
}

impl Surcharge {
    pub(super) fn update(
        &mut self,
        price: &AdmittingPrice,
        seen: &Observation,
        target: Rate,
        delay: &FeedbackDelay,
    ) {
        // Without admission the packet path counts no requests.
        if !price.admits() {
            return;
        }
        let price = price.total();
        let total_delay = delay.total(target, price);
        let kept = (-seen.elapsed.div_duration_f64(total_delay) / MEMORY).exp();
        self.recency = (self.recency * kept + seen.requested_weight).min(1.0);
        // A queue of plain traffic does not answer to the price, and has marks and drops to hold it.
        self.strength = self.recency * (1.0 - delay.unreported_share());
        let queue = seen.backlog - Bytes::FULL_FRAME * TOLERATED_FRAMES;
        let rise = (GAIN * (queue / target.over(total_delay))).min(MOST);
        self.price = price.max(target.price()) * (rise * self.strength);
    }

    pub(super) fn price(&self) -> Price {
        self.price
    }

    pub(super) fn added_to(&self, mut signal: Signal) -> Signal {
        if let Some(stamp) = &mut signal.stamp {
            stamp.price = (stamp.price + self.price).min(Price::WIRE_MAX);
        }
        signal
    }

    /// The part of `backlog` that the law should still sum into its price. All of it would leave
    /// the price too high once the queue has gone.
    pub(super) fn left_to_law(&self, backlog: Bytes) -> Bytes {
        backlog * (1.0 - self.strength / 2.0)
    }
}
