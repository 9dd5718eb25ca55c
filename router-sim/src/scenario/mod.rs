//! A network and its traffic, as a scenario file describes them.

mod arrivals;
mod capacity_trace;
pub mod daemon_config;
mod file;
mod flow_keys;
mod link_keys;
mod made_traces;
mod members;
mod random;
mod random_line;
mod slots;

use std::num::NonZeroU8;
use std::ops::{Range, RangeInclusive};
use std::sync::Arc;
use std::time::Duration;

use router_daemon::input::{Document, Error, Hook, Pacing, QueueSource};
use router_laws::link::LawChoice;
use router_laws::source::{SourceChoice, SourceParams};
use router_laws::units::{Bytes, Probability, Rate, RateRange, spelled_enum};

pub use self::arrivals::Sizes;
pub use self::capacity_trace::CapacityTrace;
pub use self::made_traces::random_walk;
pub use self::members::{Members, user_address};
pub use self::random::{random, random_tree};
pub use self::random_line::random_line;
pub use self::slots::Slots;

pub const MOST_LINKS: usize = 10_000;
pub const MOST_FLOWS: u64 = 1_000_000;
/// The time between a call's packets.
pub const CALL_PERIOD: Duration = Duration::from_millis(10);
/// With its Ethernet, IPv4 and UDP headers, a voice's packet has the first of these sizes.
const CALL_FRAMES: RangeInclusive<Bytes> = Bytes::new(202.0)..=Bytes::FULL_FRAME;
const CALL_HEADER_BYTES: usize = 14 + 20 + 8;
/// How long after the last arrival a transfer may still finish.
pub const ARRIVALS_GRACE: Duration = Duration::from_secs(10);

/// A line's bucket must cover the lateness of a real shaper's timer.
const BUCKET: Duration = Duration::from_micros(500);
/// Up to here a line queues, drops and counts single packets, as a wire has them. Beyond, a timer for
/// each would take a whole core, and real senders would be too slow to fill the queue.
const FASTEST_SPLITTING: Rate = Rate::from_bps(500e6);
/// The most that segmentation offload makes of 64 KiB.
const FRAMES_IN_GSO_PACKET: f64 = 46.0;

#[derive(Clone, Debug, PartialEq)]
pub struct Scenario {
    /// The file's name, for titles and errors.
    pub name: String,
    pub duration: Duration,
    /// The start of the run that summaries leave out.
    pub omit: Duration,
    pub model: Model,
    pub seed: u64,
    /// Whether the testbed's hosts hand whole GSO packets to the network, with unfinished checksums.
    pub offloads: bool,
    /// The file's links, and after them the ways back of those that have a `reverse_capacity`.
    pub links: Vec<Link>,
    pub flows: Vec<Flow>,
    /// Choices that are allowed but unwise.
    pub warnings: Vec<String>,
}

/// One direction of a wire, with a queue and a router in front of it.
#[derive(Clone, Debug, PartialEq)]
pub struct Link {
    pub name: String,
    /// The real rate, until a change or unless there is a trace.
    pub capacity: Rate,
    pub trace: Option<CapacityTrace>,
    /// What the daemon is told for the whole run, in place of the capacity and its changes.
    pub told: Option<RateRange>,
    /// When nothing crosses in either direction, in order of time.
    pub outages: Vec<Range<Duration>>,
    /// One way. Acknowledgements take as long to return.
    pub delay: Duration,
    /// Of a radio on the line, in each direction.
    pub slots: Option<Slots>,
    /// Of one between the router and the users.
    pub local_slots: Option<Slots>,
    /// Whether the daemon is on the interface that faces the users, though the queue is upstream.
    pub is_inside: bool,
    /// The queue's limit, as a time at `capacity`. It keeps its bytes when the rate changes.
    pub buffer: Duration,
    /// `None` is a plain FIFO.
    pub law: Option<LawChoice>,
    /// The time between the law's updates.
    pub interval: Duration,
    /// In order of time.
    pub changes: Vec<Change>,
    /// The standard deviation of white noise on the capacity, as a part of it.
    pub noise: f64,
    /// How far ahead the law is told of that noise.
    pub notice: Duration,
    pub hook: Hook,
    pub queue: QueueSource,
    /// `None` leaves it to the daemon.
    pub pacing: Option<Pacing>,
    /// Random loss behind the queue.
    pub loss: Probability,
    /// The words that `tc` takes for a qdisc in place of the FIFO.
    pub qdisc: Vec<String>,
    /// Whether the queue comes before the router, as a provider's does.
    pub upstream: bool,
    /// The senders whose records the daemon believes, as it spells them.
    pub trust: Option<String>,
    pub members: Option<Arc<Members>>,
    /// The link whose way back this is. The two have one router.
    pub reverses: Option<usize>,
}

/// A link's capacity and law from some time on.
#[derive(Clone, Debug, PartialEq)]
pub struct Change {
    pub at: Duration,
    pub capacity: Rate,
    pub law: Option<LawChoice>,
}

/// A group of identical flows.
#[derive(Clone, Debug, PartialEq)]
pub struct Flow {
    pub name: String,
    /// Indices into the scenario's links, in the order that its data crosses them.
    pub path: Vec<usize>,
    /// Whether those are the ways back of the links that the file names.
    pub reverse: bool,
    pub count: u32,
    pub weight: NonZeroU8,
    /// The weight that the router gives each, whatever it says of itself.
    pub router_weight: Option<f64>,
    /// Whether the router lets it go first.
    pub has_priority: bool,
    /// One of its link's.
    pub group: Option<String>,
    pub min_rate: Rate,
    pub peak_rate: Option<Rate>,
    pub source: SourceChoice,
    pub start: Duration,
    /// No later than the end of the scenario.
    pub stop: Duration,
    /// Each flow ends once it has delivered this much.
    pub size: Option<Bytes>,
    /// For each link of the path, how far it is from the sender.
    pub delays: Vec<Delays>,
    /// The round trip when every queue is empty.
    pub base_rtt: Duration,
    /// In order of time.
    pub changes: Vec<RouteChange>,
    /// The most that its data is held up between its last link and the host beyond.
    pub jitter: Duration,
    pub transport: Transport,
    /// Whether TCP asks for ECN.
    pub ecn: bool,
    /// Whether a constant flow claims the highest weight in a rate record.
    pub records: bool,
    /// Transfers a second, at random times, in place of `count` flows.
    pub arrivals: Option<f64>,
    pub sizes: Sizes,
    /// The time from one start of all its transfers to the next, as of a page that is loaded again.
    pub every: Option<Duration>,
    /// Whether those keep their connections.
    pub keep_alive: bool,
}

/// A flow's round trip from some time on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RouteChange {
    pub at: Duration,
    pub base_rtt: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Delays {
    /// From the sender to the link.
    pub forward: Duration,
    /// From the link, by way of the receiver, back to the sender.
    pub feedback: Duration,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Model {
    #[default]
    Fluid,
    Packet,
}
spelled_enum!(Model, "a model", { Fluid = "fluid", Packet = "packet" });

/// What carries a flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    /// `router-ctl send`.
    Udp,
    /// Stock TCP under `router-ctl host`.
    Agent,
    /// Stock TCP alone.
    Cubic,
    Bbr,
    Dctcp,
    /// HTTP/3 downloads by ngtcp2.
    QuicCubic,
    QuicBbr,
    /// UDP at `peak_rate`, whatever happens.
    Constant,
    /// The same in 100 packets a second, at the rate of a voice unless it has a `peak_rate`.
    Call,
}
spelled_enum!(Transport, "a transport", {
    Udp = "udp", Agent = "agent", Cubic = "cubic", Bbr = "bbr", Dctcp = "dctcp", Constant = "constant",
    QuicCubic = "quic-cubic", QuicBbr = "quic-bbr", Call = "call",
});

impl Scenario {
    pub fn parse(document: &Document) -> Result<Self, Error> {
        file::parse(document)
    }

    /// The flows that cross `link`.
    pub fn flows_on(&self, link: usize) -> impl Iterator<Item = &Flow> {
        self.flows.iter().filter(move |flow| flow.path.contains(&link))
    }

    /// The other direction of `link`, if that has a queue.
    pub fn opposite(&self, link: usize) -> Option<usize> {
        opposite(&self.links, link)
    }

    /// Whether any flow follows the rate in its records.
    pub fn has_followers(&self) -> bool {
        self.flows.iter().any(|flow| flow.transport.has_record())
    }

    /// The links whose routers a flow crosses, in the order that its file names them.
    pub fn routers_of(&self, flow: &Flow) -> Vec<usize> {
        match flow.reverse {
            true => flow.path.iter().rev().filter_map(|&link| self.opposite(link)).collect(),
            false => flow.path.clone(),
        }
    }

    /// From the first of those to the last.
    pub fn delay_between_routers(&self, flow: &Flow) -> Duration {
        self.routers_of(flow).iter().rev().skip(1).map(|&link| self.links[link].delay).sum()
    }

    /// What a flow's source is given. A sender without a peak is twice as fast as its slowest link.
    pub fn terms(&self, flow: &Flow) -> SourceParams {
        let slowest = flow
            .path
            .iter()
            .map(|&link| self.links[link].highest_capacity())
            .fold(Rate::MAX, Rate::min);
        let peak_rate = flow.peak_rate.unwrap_or((slowest * 2.0).max(flow.min_rate));
        SourceParams { weight: flow.weight, min_rate: flow.min_rate, peak_rate }
    }
}

impl Link {
    /// The real rate and the law at `time`.
    pub fn at(&self, time: Duration) -> (Rate, Option<&LawChoice>) {
        let (capacity, law) = match self.changes.iter().rfind(|change| change.at <= time) {
            Some(change) => (change.capacity, change.law.as_ref()),
            None => (self.capacity, self.law.as_ref()),
        };
        (self.trace.as_ref().map_or(capacity, |trace| trace.at(time)), law)
    }

    pub fn highest_capacity(&self) -> Rate {
        self.changes.iter().map(|change| change.capacity).fold(self.capacity, Rate::max)
    }

    /// The first thing about it that only real or simulated packets can show.
    pub fn beyond_fluid(&self) -> Option<&'static str> {
        [
            (self.loss > Probability::ZERO || !self.qdisc.is_empty(), "loss or a qdisc"),
            (self.reverses.is_some(), "a reverse_capacity"),
            (self.upstream, "its queue upstream"),
            (self.trace.is_some(), "a trace"),
            (self.told.is_some(), "a capacity that it is told apart from the real one"),
            (!self.outages.is_empty(), "outages"),
            (self.slots.or(self.local_slots).is_some(), "slots"),
            (
                self.trust.as_ref().is_some_and(|trust| trust != "all"),
                "senders that it does not trust",
            ),
            (self.pacing == Some(Pacing::On), "pacing"),
        ]
        .into_iter()
        .find_map(|(has, what)| has.then_some(what))
    }

    /// A line is a token bucket of this size at that `rate`.
    pub fn bucket(rate: Rate) -> Bytes {
        rate.over(BUCKET).max(Bytes::FULL_FRAME * 2.0).max(Self::longest_packet(rate))
    }

    /// It splits GSO packets that are longer.
    pub fn longest_packet(rate: Rate) -> Bytes {
        Bytes::FULL_FRAME * if rate <= FASTEST_SPLITTING { 1.0 } else { FRAMES_IN_GSO_PACKET }
    }

    /// The queue's limit. It always holds a few packets.
    pub fn buffer_bytes(&self) -> Bytes {
        self.capacity.over(self.buffer).max(Bytes::FULL_FRAME * 2.0)
    }
}

impl Flow {
    pub fn base_rtt_at(&self, time: Duration) -> Duration {
        let change = self.changes.iter().rfind(|change| change.at <= time);
        change.map_or(self.base_rtt, |change| change.base_rtt)
    }

    /// Of each of a call's packets.
    pub fn call_payload_bytes(&self) -> usize {
        let frame = self.peak_rate.map_or(*CALL_FRAMES.start(), |rate| rate.over(CALL_PERIOD));
        frame.get().round() as usize - CALL_HEADER_BYTES
    }

    /// Whether it needs groups or rules of its router.
    fn has_place(&self) -> bool {
        self.group.is_some() || self.router_weight.is_some() || self.has_priority
    }

    /// How many it opens in the whole run.
    pub fn connections(&self) -> f64 {
        let time = self.stop - self.start;
        let pages =
            self.every.filter(|_| !self.keep_alive).map(|every| time.div_duration_f64(every));
        let arrivals = self.arrivals.map(|rate| rate * time.as_secs_f64());
        f64::from(self.count) * arrivals.or(pages).unwrap_or(1.0).ceil()
    }

    /// Whether it knows nothing of routers' rates, or ignores them, in a way that no fluid can.
    pub fn is_stock(&self) -> bool {
        self.records || !self.transport.has_record() && self.transport != Transport::Constant
    }
}

impl Transport {
    pub fn is_tcp(self) -> bool {
        matches!(self, Self::Agent | Self::Cubic | Self::Bbr | Self::Dctcp)
    }

    pub fn is_quic(self) -> bool {
        matches!(self, Self::QuicCubic | Self::QuicBbr)
    }

    /// Whether it follows the rate record that its packets carry.
    pub fn has_record(self) -> bool {
        matches!(self, Self::Udp | Self::Agent)
    }
}

fn opposite(links: &[Link], link: usize) -> Option<usize> {
    let ways_back = links.iter().rev().map_while(|other| other.reverses);
    let from_end = ways_back.enumerate().find(|(_, forward)| *forward == link);
    links[link].reverses.or(from_end.map(|(place, _)| links.len() - 1 - place))
}
