//! One link with its table, driven as the kernel's programs drive it.

use std::time::Duration;

use router_common::datapath::{Link, Verdict};
use router_common::flow::groups::{Directory, Group, Policy, WEIGHT_FRACTION_BITS};
use router_common::flow::{
    Address, Bucket, Flow, Label, Metadata, SHARED_ENTRIES, Table, Told, entries_for,
};
use router_common::frame::Frame as Bytes;
use router_common::framing::Size;
use router_common::maps::{Counters, LinkState, mode};
use router_common::packet::{Ecn, Packet, Place};
use router_common::tuning::room_for_packets;
use router_common::units::{ByteRate, Nanos, Traffic};

use crate::frames::Frame;

pub(crate) const WINDOWS_OFF: u32 = mode::TRACK_FLOWS | mode::DROP_EXCESS;
pub(crate) const WINDOWS_ON: u32 = WINDOWS_OFF | mode::LOWER_WINDOWS;
/// What the expiry timer leaves when the daemon stops.
pub(crate) const FROZEN: u32 = 0;
/// In bit/s, until a test sets another.
pub(crate) const SHARE: f64 = 10e6;

pub(crate) struct Router {
    pub state: LinkState,
    pub counters: Counters,
    /// Since the machine started.
    pub now: Duration,
    /// How long the last packet was told to wait.
    pub wait: Duration,
    /// Whether it was given a hash that `fq` serves first.
    pub overtakes: bool,
    meta: Metadata,
    maps: Maps,
}

/// A packet belongs to the group whose number ends its destination.
#[derive(Default)]
struct Maps {
    buckets: Vec<Bucket>,
    flows: Vec<Flow>,
    policy: Policy,
    groups: Vec<Group>,
}

impl Directory for Maps {
    fn has_groups(&self) -> bool {
        !self.groups.is_empty()
    }

    fn policy(&self) -> Option<&Policy> {
        self.has_groups().then_some(&self.policy)
    }

    fn group(&self, number: u32) -> Option<&Group> {
        self.groups.get(number as usize)
    }

    fn look_up(&self, address: &Address) -> u32 {
        (address[1] as u16).into()
    }
}

impl Table for Maps {
    fn bucket_count(&self) -> u32 {
        self.buckets.len() as u32
    }

    fn bucket(&self, number: u32) -> Option<&Bucket> {
        self.buckets.get(number as usize)
    }

    fn flow(&self, number: u32) -> Option<&Flow> {
        self.flows.get(number as usize)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fate {
    Passed,
    Marked,
    Dropped,
}

impl Router {
    pub(crate) fn new() -> Self {
        Self::with_room_for(64)
    }

    pub(crate) fn with_room_for(flows: u32) -> Self {
        let (buckets, entries) = entries_for(flows);
        let router = Self {
            state: LinkState::default(),
            counters: Counters::default(),
            now: Duration::from_secs(1000),
            wait: Duration::ZERO,
            overtakes: false,
            meta: Metadata::default(),
            maps: Maps {
                buckets: (0..buckets).map(|_| Bucket::default()).collect(),
                flows: (0..entries).map(|_| Flow::default()).collect(),
                ..Maps::default()
            },
        };
        router.state.flow_seed.set(0x6a09_e667_f3bc_c909);
        router.state.random_step.set(0x2545_f491_4f6c_dd1d);
        router.state.mode.set(WINDOWS_ON);
        router.set_share(SHARE);
        router
    }

    /// `pacing` is one of [`router_common::maps::pacing`].
    pub(crate) fn pace(&self, pacing: u32, link_bps: f64) {
        self.state.pacing.set(pacing);
        self.state.clock.rate.set(ByteRate::from_bps(link_bps).0);
        self.state.share.full_line_rate.set(ByteRate::from_bps(link_bps * 1.01).0);
        let room = room_for_packets(ByteRate::from_bps(link_bps));
        self.state.share.turnover.set(ByteRate::from_bps(link_bps / f64::from(room)).0);
    }

    /// Gives it groups from 1 on, each with this rate, all of which any one flow may have.
    pub(crate) fn add_plans(&mut self, count: u16, bps: f64) {
        self.maps.policy.weights[0].set(1 << WEIGHT_FRACTION_BITS);
        self.maps.groups = (0..=count).map(|_| Group::default()).collect();
        for group in &self.maps.groups {
            for rate in [&group.level, &group.most, &group.clock.rate] {
                rate.set(ByteRate::from_bps(bps).0);
            }
            group.is_capped.set(1);
        }
    }

    pub(crate) fn group(&self, number: usize) -> &Group {
        &self.maps.groups[number]
    }

    /// As a bridge's XDP program asks, for a frame that goes the link's way.
    pub(crate) fn may_bypass_qdisc(&mut self, frame: &Frame) -> bool {
        let (mut bytes, now) = (frame.bytes(), self.clock());
        let size = Traffic { packets: 1, bytes: bytes.len() as u64 }.into();
        let meta = &mut self.meta;
        let read = |packet: Packet<'_>| meta.read_quickly(&packet, size);
        Packet::parse_quickly(Bytes::new(&mut bytes), &self.state.format, read).unwrap();
        let mut link = Link { state: &self.state, counters: &mut self.counters };
        let may_bypass_qdisc = link.may_bypass_qdisc((&self.maps, &now), meta);
        if may_bypass_qdisc {
            meta.bypass_qdisc();
        }
        may_bypass_qdisc
    }

    /// With the allowances of a link of 100 Mbit/s that has no queue.
    pub(crate) fn set_share(&self, bps: f64) {
        let share = &self.state.share;
        share.rate.set(ByteRate::from_bps(bps).0);
        share.burst_bytes.set((bps / 8.0 * 0.1) as u32 + 16 * 1514);
        share.policed_part.set(1 << router_common::maps::PART_BITS);
        share.patience_micros.set(400_000);
        share.growth_bytes.set(300_000);
        share.tolerated_micros.set(2000);
    }

    /// For a frame that goes the link's way.
    pub(crate) fn forward(&mut self, frame: &Frame) -> Fate {
        self.forward_bytes(&mut frame.bytes())
    }

    pub(crate) fn forward_bytes(&mut self, bytes: &mut [u8]) -> Fate {
        self.forward_gso(bytes, 1)
    }

    /// For one that stands for so many `packets`.
    pub(crate) fn forward_gso(&mut self, bytes: &mut [u8], packets: u64) -> Fate {
        let (frame_bytes, now) = (bytes.len() as u64, self.clock());
        let (frame, table) = (Bytes::new(bytes), &self.maps);
        let base = frame_bytes as u32 - u32::from(self.state.format.uncounted_bytes(frame));
        let wire = Traffic { packets, bytes: self.state.format.framing().wire_bytes(base).into() };
        let size = Size { wire, frame_bytes };
        let mut link = Link { state: &self.state, counters: &mut self.counters };
        let packet = Packet::parse(frame, &self.state.format).unwrap();
        let verdict = match link.forward(&packet, wire, link.trust_in(&packet)) {
            Verdict::Track(place) => {
                let (meta, format) = (&mut self.meta, &self.state.format);
                Packet::parse_quickly(frame, format, |packet| meta.read_quickly(&packet, size))
                    .or_else(|| meta.read((frame, place), size))
                    .unwrap();
                link.track((table, &now), meta, (|| frame, place))
            }
            verdict => verdict,
        };
        self.overtakes = link.overtaking_hash(&self.meta).is_some();
        self.take_wait();
        match verdict {
            Verdict::Drop => Fate::Dropped,
            _ if packet.ecn() == Ecn::Ce => Fate::Marked,
            _ => Fate::Passed,
        }
    }

    /// The window with which a segment that goes the other way leaves.
    pub(crate) fn answer(&mut self, segment: &Frame) -> u16 {
        let (before, now) = (segment.bytes(), self.clock());
        let mut bytes = before.clone();
        let frame = Bytes::new(&mut bytes);
        let place = Place::find(frame, &self.state.format).unwrap();
        let table = &self.maps;
        let (meta, format) = (&mut self.meta, &self.state.format);
        Packet::parse_quickly(frame, format, |packet| meta.read_answer_quickly(&packet, format))
            .or_else(|| meta.read_answer((frame, place), format))
            .unwrap();
        let mut link = Link { state: &self.state, counters: &mut self.counters };
        let lowered = link.answer((table, &now), meta);
        self.take_wait();
        assert_eq!(bytes, before, "only the caller writes to an answer");
        assert!(lowered.is_none_or(|window| window < segment.window), "a window was raised");
        lowered.unwrap_or(segment.window)
    }

    /// What `router-ctl flows` would list.
    pub(crate) fn active(&self) -> impl Iterator<Item = (&Flow, Told)> {
        (self.maps.flows[SHARED_ENTRIES as usize..].iter().zip(self.labels()))
            .filter_map(|(flow, label)| Some((flow, label.active(self.clock())?)))
    }

    pub(crate) fn told(&self) -> Vec<Told> {
        self.active().map(|(_, told)| told).collect()
    }

    /// The entries that no new flow can take.
    pub(crate) fn held(&self) -> usize {
        self.labels().filter(|label| label.is_held(self.clock())).count()
    }

    fn take_wait(&mut self) {
        let departure = self.meta.take_departure().map(|time| Duration::from_nanos(time.0));
        self.wait = departure.map_or(Duration::ZERO, |time| time - self.now);
    }

    fn labels(&self) -> impl Iterator<Item = Label> {
        self.maps.buckets.iter().flat_map(|bucket| &bucket.0).map(|label| Label(label.get()))
    }

    fn clock(&self) -> Nanos {
        Nanos(self.now.as_nanos() as u64)
    }
}
