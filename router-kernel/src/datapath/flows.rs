//! The flow table, as the daemon reads it. Nothing here writes, so any thread may do it.

use std::net::IpAddr;
use std::os::fd::{AsRawFd, OwnedFd};
use std::time::Duration;

use memmap2::{MmapOptions, MmapRaw};
use nix::time::{ClockId, clock_gettime};
use router_common::flow::{
    BUCKET_SIZE, Bucket, Flow, Label, Nanos, SHARED_ENTRIES, Told, entries_for,
};
use router_units::{Bytes, Rate};

use crate::Result;
use crate::error::Doing;

/// The table of one copy of the programs.
pub struct FlowTable {
    buckets: MmapRaw,
    /// Mapped only while flows are listed.
    flows: OwnedFd,
    bucket_count: u32,
    most_flows: u32,
}

/// An established flow that was seen in the last two seconds.
#[derive(Clone, Debug, PartialEq)]
pub struct ActiveFlow {
    /// That of its link.
    pub slot: u32,
    pub protocol: u8,
    /// Both ports are zero if its packets show none.
    pub source: (IpAddr, u16),
    pub destination: (IpAddr, u16),
    pub told: Told,
    /// Stamped flows are not measured.
    pub rate: Option<Rate>,
    pub round_trip: Option<Duration>,
    pub window: Option<Bytes>,
}

/// The table in numbers.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// Entries that no new flow can take.
    pub held: u64,
    /// Each way in which some of a slot's active flows are told, and how many.
    pub active: std::collections::HashMap<(u32, Told), u64>,
}

impl FlowTable {
    pub(super) fn new(buckets: OwnedFd, flows: OwnedFd, most_flows: u32) -> Result<Self> {
        let (bucket_count, _) = entries_for(most_flows);
        let buckets = map::<Bucket>(&buckets, bucket_count).doing("map the flow table")?;
        Ok(Self { buckets, flows, bucket_count, most_flows })
    }

    /// The flows that it was made for. It has a quarter more entries.
    pub fn size(&self) -> u32 {
        self.most_flows
    }

    pub fn tally(&self) -> Tally {
        let (mut tally, now) = (Tally::default(), now());
        for label in self.labels().filter(|label| label.is_held(now)) {
            tally.held += 1;
            if let Some(told) = label.active(now) {
                *tally.active.entry((label.slot(), told)).or_default() += 1;
            }
        }
        tally
    }

    pub fn visit_active(&self, mut visit: impl FnMut(ActiveFlow)) -> Result<()> {
        let count = SHARED_ENTRIES + self.bucket_count * BUCKET_SIZE;
        let (mapped, now) = (map::<Flow>(&self.flows, count).doing("map the flows")?, now());
        // SAFETY: the mapping is an array of so many flows, whose fields are all shared integers.
        let flows =
            unsafe { std::slice::from_raw_parts(mapped.as_ptr().cast::<Flow>(), count as usize) };
        for (label, flow) in self.labels().zip(&flows[SHARED_ENTRIES as usize..]) {
            if let Some(told) = label.active(now) {
                visit(ActiveFlow::of(flow, label.slot(), told));
            }
        }
        Ok(())
    }

    fn labels(&self) -> impl Iterator<Item = Label> {
        // SAFETY: the mapping is an array of so many buckets, which are all shared integers.
        let buckets = unsafe {
            std::slice::from_raw_parts(
                self.buckets.as_ptr().cast::<Bucket>(),
                self.bucket_count as usize,
            )
        };
        buckets.iter().flat_map(|bucket| &bucket.0).map(|label| Label(label.get()))
    }
}

impl ActiveFlow {
    fn of(flow: &Flow, slot: u32, told: Told) -> Self {
        let (key, has_window) = (flow.key(), told == Told::Window);
        Self {
            slot,
            protocol: key.protocol(),
            source: key.source(),
            destination: key.destination(),
            told,
            rate: (told != Told::Stamp)
                .then(|| Rate::from_bps(f64::from(flow.kilobits_per_second()) * 1e3)),
            round_trip: Some(Duration::from_micros(flow.round_trip_micros().into()))
                .filter(|time| has_window && !time.is_zero()),
            window: has_window.then(|| Bytes::new(flow.window_bytes().into())),
        }
    }
}

fn map<T>(array: &OwnedFd, count: u32) -> std::io::Result<MmapRaw> {
    MmapOptions::new().len(size_of::<T>() * count as usize).map_raw(array.as_raw_fd())
}

/// The programs' clock.
fn now() -> Nanos {
    let time = clock_gettime(ClockId::CLOCK_MONOTONIC).map_or(Duration::ZERO, Duration::from);
    Nanos(time.as_nanos() as u64)
}
