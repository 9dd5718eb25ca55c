//! A link's counters, summed over the CPUs.

use router_common::maps::{Counters, Traffic};

/// The fields are those of [`Counters`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    pub recorded: Traffic,
    pub plain: Traffic,
    pub recorded_dropped: Traffic,
    pub plain_dropped: Traffic,
    pub rtt_byte_sum: u64,
    pub unknown_rtt_bytes: u64,
    pub revenue: u64,
    pub sampled_bytes: u64,
    pub unstamped: u64,
    pub unparsed: u64,
    pub exempt_bytes: u64,
    pub marked: u64,
    pub admitted: u64,
    /// The highest of any CPU.
    pub longest_rtt: u64,
    /// From one of the CPUs that saw a plain packet last.
    pub last_flow: u64,
}

impl Totals {
    pub fn of(per_cpu: impl IntoIterator<Item = Counters>) -> Self {
        // Among CPUs of one epoch, no flow may be preferred for its tag.
        let salt = u64::from(fastrand::u32(..));
        per_cpu.into_iter().map(Self::from).fold(Self::default(), |sum, cpu| Self {
            longest_rtt: sum.longest_rtt.max(cpu.longest_rtt),
            last_flow: (sum.last_flow ^ salt).max(cpu.last_flow ^ salt) ^ salt,
            ..sum.plus(&cpu)
        })
    }

    /// What was counted since `earlier`.
    #[must_use]
    pub fn since(&self, earlier: &Self) -> Self {
        self.combine(earlier, u64::wrapping_sub)
    }

    #[must_use]
    pub fn plus(&self, more: &Self) -> Self {
        self.combine(more, u64::wrapping_add)
    }

    fn combine(&self, other: &Self, op: impl Fn(u64, u64) -> u64) -> Self {
        let traffic = |a: Traffic, b: Traffic| Traffic {
            packets: op(a.packets, b.packets),
            bytes: op(a.bytes, b.bytes),
        };
        Self {
            recorded: traffic(self.recorded, other.recorded),
            plain: traffic(self.plain, other.plain),
            recorded_dropped: traffic(self.recorded_dropped, other.recorded_dropped),
            plain_dropped: traffic(self.plain_dropped, other.plain_dropped),
            rtt_byte_sum: op(self.rtt_byte_sum, other.rtt_byte_sum),
            unknown_rtt_bytes: op(self.unknown_rtt_bytes, other.unknown_rtt_bytes),
            revenue: op(self.revenue, other.revenue),
            sampled_bytes: op(self.sampled_bytes, other.sampled_bytes),
            unstamped: op(self.unstamped, other.unstamped),
            unparsed: op(self.unparsed, other.unparsed),
            exempt_bytes: op(self.exempt_bytes, other.exempt_bytes),
            marked: op(self.marked, other.marked),
            admitted: op(self.admitted, other.admitted),
            ..*self
        }
    }
}

impl From<Counters> for Totals {
    fn from(cpu: Counters) -> Self {
        Self {
            recorded: cpu.recorded,
            plain: cpu.plain,
            recorded_dropped: cpu.recorded_dropped,
            plain_dropped: cpu.plain_dropped,
            rtt_byte_sum: cpu.rtt_byte_sum,
            unknown_rtt_bytes: cpu.unknown_rtt_bytes,
            revenue: cpu.revenue,
            sampled_bytes: cpu.sampled_bytes,
            unstamped: cpu.unstamped,
            unparsed: cpu.unparsed,
            exempt_bytes: cpu.exempt_bytes,
            marked: cpu.marked,
            admitted: cpu.admitted,
            longest_rtt: cpu.longest_rtt,
            last_flow: cpu.last_flow,
        }
    }
}
