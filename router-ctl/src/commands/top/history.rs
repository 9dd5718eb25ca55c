//! The recent past of each link.

use std::collections::{HashMap, VecDeque};
use std::time::Instant;

use router_daemon::status::{LinkStatus, Status};

/// Samples kept for each link.
pub(super) const LENGTH: usize = 240;

#[derive(Default)]
pub(super) struct History {
    pub links: Vec<LinkHistory>,
    last_look: Option<Instant>,
}

pub(super) struct LinkHistory {
    pub latest: LinkStatus,
    /// The oldest first.
    pub samples: VecDeque<Sample>,
}

#[derive(Clone, Copy)]
pub(super) struct Sample {
    pub at: Instant,
    pub load_percent: f64,
    /// No more than the capacity.
    pub fair_rate_bps: Option<f64>,
    pub queue_delay_ms: f64,
    pub marks_per_second: f64,
    pub drops_per_second: f64,
}

impl History {
    pub(super) fn add(&mut self, now: Instant, status: Status) {
        let seconds =
            self.last_look.replace(now).map_or(f64::INFINITY, |last| (now - last).as_secs_f64());
        let mut before: HashMap<String, LinkHistory> =
            self.links.drain(..).map(|link| (link.latest.name.clone(), link)).collect();
        for latest in status.links {
            let LinkHistory { latest: earlier, mut samples } =
                before.remove(&latest.name).unwrap_or_else(|| LinkHistory {
                    latest: latest.clone(),
                    samples: VecDeque::new(),
                });
            if samples.len() == LENGTH {
                samples.pop_front();
            }
            samples.push_back(Sample {
                at: now,
                load_percent: latest.load_share() * 100.0,
                fair_rate_bps: latest.fair_rate_bps.map(|bps| bps.min(latest.capacity_bps) as f64),
                queue_delay_ms: latest.queue_delay_ms,
                // Counts start again with the daemon.
                marks_per_second: latest.marked.saturating_sub(earlier.marked) as f64 / seconds,
                drops_per_second: latest.dropped.saturating_sub(earlier.dropped) as f64 / seconds,
            });
            self.links.push(LinkHistory { latest, samples });
        }
    }
}
