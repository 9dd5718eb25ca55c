//! One link's packet path, with its maps in this process. It makes the calls that the two programs
//! in `router-ebpf` make.

use std::sync::Arc;
use std::time::Duration;

use router_common::datapath::{Link, Verdict};
use router_common::flow::groups::{Directory, Group, HostKey, Policy};
use router_common::flow::{Address, Bucket, Flow, Metadata, Table, entries_for};
use router_common::frame::Frame;
use router_common::maps::{Counters, LinkState};
use router_common::packet::{self, Place};
use router_common::shared::Shared;
use router_common::units::{Nanos, Traffic};
use router_kernel::datapath::{GroupTable, Totals};

use crate::model::packet::wire::{Body, Packet};

/// The kernel's clock when the run starts. The packet path takes a time of zero for none.
const UPTIME: Duration = Duration::from_secs(1000);

pub(super) struct Datapath {
    pub state: LinkState,
    counters: Counters,
    meta: Metadata,
    maps: Maps,
}

pub(super) enum Action {
    LeaveAt(Duration),
    Drop,
}

struct Maps {
    buckets: Vec<Bucket>,
    flows: Vec<Flow>,
    groups: Option<Arc<GroupTable>>,
}

impl Datapath {
    pub(super) fn new(
        flows: u32,
        groups: Option<Arc<GroupTable>>,
        random: &mut fastrand::Rng,
    ) -> Self {
        let ((buckets, entries), state) = (entries_for(flows), LinkState::default());
        state.flow_seed.set(random.u64(..) | 1);
        state.random_step.set(random.u64(..) | 1);
        let maps = Maps {
            buckets: (0..buckets).map(|_| Bucket::default()).collect(),
            flows: (0..entries).map(|_| Flow::default()).collect(),
            groups,
        };
        Self { state, counters: Counters::default(), meta: Metadata::default(), maps }
    }

    pub(super) fn totals(&self) -> Totals {
        self.counters.into()
    }

    pub(super) fn dropped_packets(&self) -> u64 {
        self.counters.plain_dropped.packets + self.counters.recorded_dropped.packets
    }

    /// How long a busy flow now waits for the link's clock.
    pub(super) fn wait(&self, now: Duration) -> Duration {
        Duration::from_micros(self.state.clock.wait_micros(clock(now)).into())
    }

    /// For a packet that goes the link's way.
    pub(super) fn forward(&mut self, now: Duration, own: &mut Packet, buffer: &mut [u8]) -> Action {
        let size = Traffic { packets: own.frames().into(), bytes: own.wire_bytes().get() as u64 };
        let (frame, meta) = (Frame::new(own.write(buffer)), &mut self.meta);
        let mut link = Link { state: &self.state, counters: &mut self.counters };
        let Ok(packet) = packet::Packet::parse(frame, &link.state.format) else {
            unreachable!("the simulator's packets are well formed");
        };
        let sender = link.trust_in(&packet);
        let price = link.member_price(&self.maps, &packet, 0).unwrap_or_default();
        let verdict = match link.forward(&packet, size, sender.or_at(price)) {
            Verdict::Track(place) if meta.read((frame, place), size.into()).is_some() => {
                let verdict = link.track((&self.maps, &clock(now)), meta, (|| frame, place));
                own.hash = link.overtaking_hash(meta).or(own.hash);
                verdict
            }
            verdict => verdict,
        };
        own.ecn = packet.ecn();
        let departure = self.take_departure(now);
        if verdict == Verdict::Drop { Action::Drop } else { Action::LeaveAt(departure) }
    }

    /// For a packet that goes the other way. Returns when it is to leave.
    pub(super) fn answer(
        &mut self,
        now: Duration,
        own: &mut Packet,
        buffer: &mut [u8],
    ) -> Duration {
        let (frame, format) = (Frame::new(own.write(buffer)), &self.state.format);
        let mut link = Link { state: &self.state, counters: &mut self.counters };
        let matters = matches!(own.body, Body::Tcp(_)) || link.paces_answers();
        let Some(place) = Place::find(frame, format).ok().filter(|_| matters) else {
            return now;
        };
        if let Body::Tcp(segment) = &mut own.body
            && let Some(limit) = link.segment_limit((frame, place))
        {
            segment.syn = Some(limit);
            packet::Field::SegmentSize.set((frame, place), limit);
        }
        let window = (self.meta.read_answer((frame, place), format))
            .and_then(|()| link.answer((&self.maps, &clock(now)), &mut self.meta));
        if let (Body::Tcp(segment), Some(window)) = (&mut own.body, window) {
            segment.window = window;
        }
        self.take_departure(now)
    }

    fn take_departure(&mut self, now: Duration) -> Duration {
        let time = self.meta.take_departure().map(|time| Duration::from_nanos(time.0));
        time.map_or(now, |time| time.saturating_sub(UPTIME).max(now))
    }
}

fn clock(now: Duration) -> Nanos {
    Nanos((UPTIME + now).as_nanos() as u64)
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

impl Directory for Maps {
    fn has_groups(&self) -> bool {
        self.groups.is_some()
    }

    fn policy(&self) -> Option<&Policy> {
        self.groups.as_ref()?.policy()
    }

    fn group(&self, number: u32) -> Option<&Group> {
        self.groups.as_ref()?.group(number)
    }

    fn wakings(&self, word: u32) -> Option<&Shared<u64>> {
        self.groups.as_ref()?.wakings(word)
    }

    fn look_up(&self, address: &Address) -> u32 {
        self.groups.as_ref().map_or(0, |groups| groups.look_up(address))
    }

    fn host(&self, host: &HostKey) -> u32 {
        self.groups.as_ref().map_or(0, |groups| groups.host(host))
    }
}
