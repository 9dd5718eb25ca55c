//! The flow table, as the daemon reads it. Nothing here writes, so any thread may do it.

use std::net::IpAddr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use router_common::flow::{Bucket, Flow, Label, SHARED_ENTRIES, Told, entries_for};
use router_laws::units::{Bytes, Rate};

use super::GroupTable;
use super::mapped::MappedArray;
use super::time::now;
use crate::Result;
use crate::error::Doing;

/// The table of one copy of the programs.
pub struct FlowTable {
    buckets: MappedArray<Bucket>,
    bucket_array: OwnedFd,
    /// Mapped only while flows are listed.
    flows: OwnedFd,
    groups: Option<Arc<GroupTable>>,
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
    /// On a link with groups or weights, where it is not the link's.
    pub share: Option<Rate>,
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
    pub(super) fn new(
        buckets: OwnedFd,
        flows: OwnedFd,
        most_flows: u32,
        groups: Option<Arc<GroupTable>>,
    ) -> Result<Self> {
        // SAFETY: the loader gave the array this length, and buckets are all shared integers.
        let mapped = unsafe { MappedArray::new(buckets.as_fd(), entries_for(most_flows).0) };
        Ok(Self {
            buckets: mapped.doing("map the flow table")?,
            bucket_array: buckets,
            flows,
            groups,
            most_flows,
        })
    }

    pub(super) fn arrays(&self) -> [BorrowedFd<'_>; 2] {
        [self.bucket_array.as_fd(), self.flows.as_fd()]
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
        // SAFETY: the loader gave the array this length, and flows are all shared integers.
        let flows =
            unsafe { MappedArray::<Flow>::new(self.flows.as_fd(), entries_for(self.most_flows).1) };
        let (flows, now) = (flows.doing("map the flows")?, now());
        for (label, flow) in self.labels().zip(&flows[SHARED_ENTRIES as usize..]) {
            if let Some(told) = label.active(now) {
                let share =
                    self.groups.as_ref().and_then(|groups| groups.share_of(flow.membership()));
                visit(ActiveFlow::of(flow, label.slot(), told, share));
            }
        }
        Ok(())
    }

    fn labels(&self) -> impl Iterator<Item = Label> {
        self.buckets.iter().flat_map(|bucket| &bucket.0).map(|label| Label(label.get()))
    }
}

impl ActiveFlow {
    fn of(flow: &Flow, slot: u32, told: Told, share: Option<Rate>) -> Self {
        let (key, has_window) = (flow.key(), told == Told::Window);
        Self {
            slot,
            protocol: key.protocol(),
            source: key.source(),
            destination: key.destination(),
            told,
            share,
            rate: (told != Told::Stamp)
                .then(|| Rate::from_bps(f64::from(flow.kilobits_per_second()) * 1e3)),
            round_trip: Some(Duration::from_micros(flow.round_trip_micros().into()))
                .filter(|time| has_window && !time.is_zero()),
            window: has_window.then(|| Bytes::new(flow.window_bytes().into())),
        }
    }
}
