//! Each link's last minutes, so that the page has something to show when it opens.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use serde::Serialize;

use crate::status::LinkStatus;

pub(super) const PERIOD: Duration = Duration::from_secs(1);
pub(super) const SPAN: Duration = Duration::from_secs(300);

pub(super) struct History {
    origin: Instant,
    by_link: HashMap<String, VecDeque<Sample>>,
}

/// Single precision, since a thousand links keep 300 each.
#[derive(Clone, Copy, Serialize)]
pub(super) struct Sample {
    /// From [`History::now_s`].
    time_s: u32,
    load_bps: f32,
    capacity_bps: f32,
    /// An uncongested link allows far more than its capacity, so this stops there.
    fair_rate_bps: Option<f32>,
    delay_ms: f32,
}

impl History {
    pub(super) fn new() -> Self {
        Self { origin: Instant::now(), by_link: HashMap::new() }
    }

    pub(super) fn now_s(&self) -> u32 {
        self.origin.elapsed().as_secs_f64().round() as u32
    }

    /// Forgets every other link.
    pub(super) fn add(&mut self, links: Vec<LinkStatus>) {
        let (time_s, mut before) = (self.now_s(), std::mem::take(&mut self.by_link));
        let most = SPAN.div_duration_f64(PERIOD) as usize;
        for link in links {
            let mut samples =
                before.remove(&link.name).unwrap_or_else(|| VecDeque::with_capacity(most));
            if samples.len() == most {
                samples.pop_front();
            }
            // The top of all rates would flatten the chart for its whole span.
            let capacity =
                if link.awaits_finding() { link.load_bps } else { link.estimated_capacity_bps };
            samples.push_back(Sample {
                time_s,
                load_bps: link.load_bps as f32,
                capacity_bps: capacity as f32,
                fair_rate_bps: link.fair_rate_bps.map(|bps| bps.min(capacity) as f32),
                delay_ms: link.queue_delay_ms as f32,
            });
            self.by_link.insert(link.name, samples);
        }
    }

    pub(super) fn of(&self, link: &str) -> Option<&VecDeque<Sample>> {
        self.by_link.get(link)
    }
}
