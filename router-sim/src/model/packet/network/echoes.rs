//! A daemon's echo requests. They are too small to matter to the line, so each only looks at its queues.

use std::collections::VecDeque;
use std::time::Duration;

use router_laws::link::Echo;

use crate::model::packet::wire::Heading;

#[derive(Default)]
pub(super) struct Echoes {
    last_sent: Duration,
    /// On their way out, and on their way back: when each was sent, and when it has got that far.
    outward: VecDeque<[Duration; 2]>,
    homeward: VecDeque<[Duration; 2]>,
}

impl Echoes {
    /// Sends one if `period` has passed, and returns the latest that has come back. `crossing` says when one
    /// that sets out now has crossed the line.
    pub(super) fn step(
        &mut self,
        now: Duration,
        period: Option<Duration>,
        mut crossing: impl FnMut(Heading) -> Duration,
    ) -> Option<Echo> {
        if period.is_some_and(|period| now - self.last_sent >= period) {
            self.last_sent = now;
            self.outward.push_back([now, crossing(Heading::Up)]);
        }
        while let Some([sent, due]) = self.outward.pop_front_if(|[_, due]| *due <= now) {
            self.homeward.push_back([sent, crossing(Heading::Down) - (now - due)]);
        }
        let back = std::iter::from_fn(|| self.homeward.pop_front_if(|[_, due]| *due <= now));
        back.last().map(|[sent, due]| Echo { series: 0, round_trip: due - sent })
    }
}
