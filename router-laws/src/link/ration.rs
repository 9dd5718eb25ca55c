//! A limit on packets that no flow's share can govern, such as a flood of SYNs.

use std::time::Duration;

use crate::{Bytes, Probability, Rate};

const MEMORY: Duration = Duration::from_millis(20);

/// One value for each class of such packets.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Rationed<T> {
    /// SYNs, unless they are repeated.
    pub openings: T,
    /// The first packet of any other flow.
    pub newcomers: T,
    /// TCP segments without data.
    pub acknowledgements: T,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Ration {
    offered: Rate,
    /// How far what was offered has run ahead of the limit.
    debt: Bytes,
    refusal: Probability,
}

impl<T> Rationed<T> {
    pub fn map<U>(self, change: impl Fn(T) -> U) -> Rationed<U> {
        Rationed {
            openings: change(self.openings),
            newcomers: change(self.newcomers),
            acknowledgements: change(self.acknowledgements),
        }
    }
}

impl Ration {
    /// They may run ahead of `limit` by `burst`.
    pub(super) fn update(&mut self, offered: Bytes, limit: Rate, burst: Bytes, elapsed: Duration) {
        let recent = elapsed.div_duration_f64(MEMORY).min(1.0);
        self.offered = self.offered * (1.0 - recent) + offered.per(elapsed) * recent;
        self.debt = (self.debt + offered - limit.over(elapsed)).min(burst * 2.0);
        let excess = (self.offered - limit) / self.offered;
        self.refusal = Probability::new(if self.debt > burst { excess } else { 0.0 });
    }

    /// The chance that one of its packets is dropped.
    pub(super) fn refusal(self) -> Probability {
        self.refusal
    }

    pub(super) fn passed(&self) -> Rate {
        self.offered * (1.0 - self.refusal.get())
    }
}
