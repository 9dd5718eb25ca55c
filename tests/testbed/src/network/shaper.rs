//! A link's queue: tbf on one interface.

use std::ops::Range;
use std::time::Duration;

use anyhow::Result;
use router_laws::units::{Bytes, Rate};
use router_sim::scenario::Link;

use crate::namespace::Namespace;

pub(crate) struct Shaper {
    pub namespace: Namespace,
    pub device: String,
}

impl Shaper {
    pub(crate) fn add(namespace: &Namespace, device: &str, link: &Link) -> Result<Self> {
        let shaper = Self { namespace: namespace.clone(), device: device.to_owned() };
        shaper.set(link, link.at(Duration::ZERO).0)?;
        if !link.qdisc.is_empty() {
            let qdisc = link.qdisc.join(" ");
            namespace.run(&format!("tc qdisc add dev {device} parent 1:1 {qdisc}"))?;
        }
        Ok(shaper)
    }

    /// Takes the rate that a trace has during `span`. Setting tbf fills its bucket, which would add
    /// up over many short steps, so the rate leaves room for that.
    pub(crate) fn replay(&self, link: &Link, span: Range<Duration>) -> Result<()> {
        let rate = link.at(span.start).0;
        // A busy shaper has the tokens for half a frame, on average.
        let gift = (Link::bucket(rate) - Bytes::FULL_FRAME * 0.5).per(span.end - span.start);
        self.set(link, (rate - gift).max(rate * 0.5))
    }

    pub(crate) fn set(&self, link: &Link, capacity: Rate) -> Result<()> {
        // This peak rate limits nothing, but tbf splits every GSO packet that is larger than `mtu`.
        let splits = Link::longest_packet(capacity) == Bytes::FULL_FRAME;
        let splitting = if splits { "peakrate 1tbit mtu 1514" } else { "" };
        let bucket = Link::bucket(capacity).get().round();
        let (rate, limit) = (capacity.bps().round(), link.buffer_bytes().get().round());
        let tbf = format!("tbf rate {rate}bit burst {bucket} limit {limit} {splitting}");
        self.namespace
            .run(&format!("tc qdisc replace dev {} root handle 1: {tbf}", self.device))?;
        Ok(())
    }
}
