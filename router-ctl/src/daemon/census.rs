//! Counts the flows that carry no record, without keeping anything for each.
//!
//! Pick a packet at random, and measure its flow's share of the traffic. Among n equal flows that
//! is 1/n. Among unequal ones its mean is the sum of the squared shares, whose inverse counts the
//! flows that matter and all but ignores the small ones.

use std::time::Duration;

use router_common::maps::{LinkState, mode};
use router_kernel::datapath::Totals;

/// A sample lasts this long and this many packets, so that it outlasts the burst that it began in.
const LEAST_TIME: Duration = Duration::from_millis(30);
const LEAST_PACKETS: u64 = 32;
const REMEMBERED_SAMPLES: f64 = 24.0;
const MOST_FLOWS: f64 = 4096.0;

#[derive(Default)]
pub(super) struct Census {
    is_sampling: bool,
    age: Duration,
    packets: u64,
    bytes: u64,
    sampled_bytes: u64,
    samples: f64,
    mean_share: f64,
}

impl Census {
    /// Takes one interval's counts, and returns the number of flows.
    pub(super) fn count(
        &mut self,
        new: &Totals,
        state: &LinkState,
        epoch: u64,
        elapsed: Duration,
    ) -> f64 {
        // The packet path samples only while it signals, so the flow's bytes would be missing.
        self.is_sampling &= state.mode.get() & mode::SIGNAL_PLAIN != 0;
        self.age += elapsed;
        self.packets += new.plain.packets;
        self.bytes += new.plain.bytes;
        self.sampled_bytes += new.sampled_bytes;
        if self.is_sampling && self.age >= LEAST_TIME && self.packets >= LEAST_PACKETS {
            self.samples = (self.samples + 1.0).min(REMEMBERED_SAMPLES);
            self.mean_share += (self.sampled_bytes as f64 / self.bytes.max(1) as f64
                - self.mean_share)
                / self.samples;
            self.is_sampling = false;
        }
        let is_from_this_interval =
            (new.last_flow >> 32) as u32 == (epoch >> 16) as u32 && new.plain.packets > 0;
        if !self.is_sampling && is_from_this_interval {
            state.sampled_flow.set(new.last_flow as u32);
            *self = Self {
                is_sampling: true,
                samples: self.samples,
                mean_share: self.mean_share,
                ..Self::default()
            };
        }
        if self.samples == 0.0 { 1.0 } else { (1.0 / self.mean_share).clamp(1.0, MOST_FLOWS) }
    }
}

#[cfg(test)]
mod tests {
    use router_common::maps::Traffic;

    use super::*;

    #[test]
    fn one_flow_counts_as_one_although_the_signal_comes_and_goes() {
        let (mut census, state) = (Census::default(), LinkState::default());
        let plain = Traffic { packets: 4, bytes: 6000 };
        for interval in 1..=1000_u64 {
            let is_signalling = interval > 500 || interval % 20 == 0;
            state.mode.set(if is_signalling { mode::SIGNAL_PLAIN } else { 0 });
            let (sampled_bytes, last_flow) =
                if is_signalling { (plain.bytes, interval << 32 | 7) } else { (0, 0) };
            let new = Totals { plain, sampled_bytes, last_flow, ..Totals::default() };
            let flows = census.count(&new, &state, interval << 16, Duration::from_millis(2));
            assert_eq!(flows, 1.0, "in interval {interval}");
        }
        assert!(census.samples > 0.0);
    }
}
