//! A link's queue: tbf on one interface.

use std::time::Duration;

use anyhow::Result;
use router_scenario::scenario::Link;
use router_units::{Bytes, Rate};

use crate::namespace::Namespace;

/// The bucket, which must cover the lateness of the shaper's own timer.
const BUCKET: Duration = Duration::from_micros(500);
/// Up to here a shaper queues, drops and counts single packets, as a wire has them. Beyond, a timer
/// for each would take a whole core, and the senders would be too slow to fill the queue.
const FASTEST_SPLITTING: Rate = Rate::from_bps(500e6);
/// The most that segmentation offload makes of 64 KiB.
const FRAMES_IN_BATCH: f64 = 46.0;

pub(crate) struct Shaper {
    pub namespace: Namespace,
    pub device: String,
}

impl Shaper {
    pub(super) fn add(namespace: &Namespace, device: &str, link: &Link) -> Result<Self> {
        let shaper = Self { namespace: namespace.clone(), device: device.to_owned() };
        shaper.set(link, link.capacity)?;
        if !link.qdisc.is_empty() {
            let qdisc = link.qdisc.join(" ");
            namespace.run(&format!("tc qdisc add dev {device} parent 1:1 {qdisc}"))?;
        }
        Ok(shaper)
    }

    pub(super) fn set(&self, link: &Link, capacity: Rate) -> Result<()> {
        let (least_bucket, splitting) = if capacity <= FASTEST_SPLITTING {
            // This peak rate limits nothing, but tbf splits every batch that is larger than `mtu`.
            (Bytes::FULL_FRAME * 2.0, "peakrate 1tbit mtu 1514")
        } else {
            (Bytes::FULL_FRAME * FRAMES_IN_BATCH, "")
        };
        let bucket = capacity.over(BUCKET).max(least_bucket).get().round();
        let (rate, limit) = (capacity.bps().round(), link.buffer_bytes().get().round());
        let tbf = format!("tbf rate {rate}bit burst {bucket} limit {limit} {splitting}");
        self.namespace
            .run(&format!("tc qdisc replace dev {} root handle 1: {tbf}", self.device))?;
        Ok(())
    }
}
