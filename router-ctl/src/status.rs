//! The snapshot that `status`, `top` and the metrics all show. The field names are the JSON keys,
//! which may be added to but never removed.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Status {
    pub links: Vec<LinkStatus>,
    pub ticks: Ticks,
}

/// Counts run from when the daemon took the link on.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct LinkStatus {
    pub name: String,
    pub iface: String,
    /// The hook in use, which is tc if XDP could not attach.
    pub hook: String,
    pub direction: String,
    /// False while the interface is missing.
    pub attached: bool,
    pub law: String,
    pub capacity_bps: u64,
    pub target_bps: u64,
    /// Over the last quarter of a second.
    pub load_bps: u64,
    /// What this link alone allows a flow of weight 1. Marking laws have none.
    pub fair_rate_bps: Option<u64>,
    /// The chance that a packet without a record is marked or dropped.
    pub signal_probability: f64,
    pub marking_price: f64,
    pub queue_delay_ms: f64,
    /// The mean of the round trips that records last reported.
    pub rtt_ms: Option<f64>,
    pub packets: u64,
    pub bytes: u64,
    pub stamped: u64,
    pub marked: u64,
    pub dropped: u64,
    pub admitted: u64,
    pub unparsed: u64,
    /// Bits times the price that this link charged for them.
    pub revenue: f64,
}

/// How punctually the control loop has woken since the daemon started.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Ticks {
    pub count: u64,
    pub lateness_p50_ms: f64,
    pub lateness_p99_ms: f64,
    pub lateness_max_ms: f64,
    pub lateness_total_ms: f64,
}

impl LinkStatus {
    /// An uncongested link's fair rate is far above its capacity, and the number means nothing.
    pub(crate) fn fair_rate_text(&self) -> String {
        match self.fair_rate_bps {
            Some(bps) if bps > self.capacity_bps => "free".to_owned(),
            Some(bps) => router_laws::Rate::from_bps(bps as f64).to_string(),
            None => "-".to_owned(),
        }
    }

    pub(crate) fn load_share(&self) -> f64 {
        self.load_bps as f64 / (self.capacity_bps as f64).max(1.0)
    }
}
