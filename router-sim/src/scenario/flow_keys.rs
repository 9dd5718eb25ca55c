//! A scenario's `[[flow]]` tables.

use std::collections::HashMap;
use std::num::NonZeroU8;
use std::time::Duration;

use router_daemon::groups::Weight;
use router_daemon::input::{Document, Error, Field, LawParams, Name, Spanned, span_or};
use router_laws::link::Family;
use router_laws::source::{DEFAULT_SOURCE, REFERENCE_WORTH, SourceChoice};
use router_laws::units::text::{Spelled, suggest};
use router_laws::units::{Bytes, Rate};
use serde::Deserialize;

use super::{CALL_FRAMES, CALL_PERIOD, Delays, Flow, Link, RouteChange, Transport, opposite};

const LONGEST_PATH: usize = 64;
const SHORTEST_PERIOD: Duration = Duration::from_millis(10);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct FlowKeys {
    pub name: Field,
    path: Spanned<Vec<Field>>,
    count: Option<Field>,
    weight: Option<Field>,
    router_weight: Option<Field>,
    priority: Option<Field>,
    pub group: Option<Field>,
    min_rate: Option<Field>,
    peak_rate: Option<Field>,
    source: Option<Field>,
    #[serde(default)]
    params: LawParams,
    start: Option<Field>,
    stop: Option<Field>,
    size: Option<Field>,
    access_delay: Option<Field>,
    delays: Option<Spanned<Vec<[Field; 2]>>>,
    #[serde(default)]
    change: Vec<ChangeKeys>,
    jitter: Option<Field>,
    transport: Option<Field>,
    ecn: Option<Field>,
    arrivals: Option<Field>,
    sizes: Option<Field>,
    every: Option<Field>,
    keep_alive: Option<Field>,
    reverse: Option<Field>,
    records: Option<Field>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ChangeKeys {
    at: Field,
    access_delay: Field,
}

/// What a flow's keys refer to.
pub(super) struct Network<'a> {
    pub links: &'a [Link],
    pub numbers: HashMap<String, usize>,
    pub end: Duration,
}

impl FlowKeys {
    /// Everything but the source, whose defaults depend on the other flows.
    pub(super) fn check(&self, document: &Document, network: &Network<'_>) -> Result<Flow, Error> {
        let reverse = document.optional("reverse", &self.reverse)?.unwrap_or(false);
        let mut path = self.check_path(document, &network.numbers)?;
        if reverse {
            path = self.turn_round(document, network.links, &path)?;
        }
        let transport = document.optional("transport", &self.transport)?.unwrap_or(Transport::Udp);
        let own_rate = (transport == Transport::Call).then(|| CALL_FRAMES.start().per(CALL_PERIOD));
        let delays = self.check_delays(document, network, &path)?;
        let changes = self.check_changes(document, network, &path)?;
        let flow = Flow {
            name: document.value::<Name>("name", &self.name)?.0,
            path,
            reverse,
            count: document.optional("count", &self.count)?.unwrap_or(1),
            weight: document.optional("weight", &self.weight)?.unwrap_or(NonZeroU8::MIN),
            router_weight: document
                .optional("router_weight", &self.router_weight)?
                .map(|Weight(own)| own),
            has_priority: document.optional("priority", &self.priority)?.unwrap_or(false),
            group: document.optional("group", &self.group)?.map(|Name(name)| name),
            min_rate: document.optional("min_rate", &self.min_rate)?.unwrap_or(Rate::ZERO),
            peak_rate: document.optional("peak_rate", &self.peak_rate)?.or(own_rate),
            source: SourceChoice::default(),
            start: document.optional("start", &self.start)?.unwrap_or_default(),
            stop: document.optional("stop", &self.stop)?.unwrap_or(network.end).min(network.end),
            size: document.optional("size", &self.size)?,
            base_rtt: delays
                .iter()
                .map(|delays| delays.forward + delays.feedback)
                .max()
                .unwrap_or_default(),
            delays,
            changes,
            jitter: document.optional("jitter", &self.jitter)?.unwrap_or_default(),
            transport,
            ecn: document.optional("ecn", &self.ecn)?.unwrap_or(false),
            records: document.optional("records", &self.records)?.unwrap_or(false),
            arrivals: document.optional("arrivals", &self.arrivals)?,
            sizes: document.optional("sizes", &self.sizes)?.unwrap_or_default(),
            every: document.optional("every", &self.every)?,
            keep_alive: document.optional("keep_alive", &self.keep_alive)?.unwrap_or(false),
        };
        match self.fault(&flow) {
            Some((field, cause)) => Err(document.error_at(span_or(field, &self.name), cause)),
            None => Ok(flow),
        }
    }

    /// A key that does not go with the others, and why.
    fn fault(&self, flow: &Flow) -> Option<(&Option<Field>, &'static str)> {
        let is_call = flow.transport == Transport::Call;
        let call_frame =
            Bytes::new(flow.peak_rate.unwrap_or_default().over(CALL_PERIOD).get().round());
        Some(if flow.count == 0 {
            (&self.count, "count: give 1 or more")
        } else if flow.start >= flow.stop {
            (&self.start, "the flow never runs: start it before its stop and the scenario's end")
        } else if flow.peak_rate.is_some_and(|peak| peak < flow.min_rate || peak == Rate::ZERO) {
            (&self.peak_rate, "peak_rate: give more than zero, and no less than min_rate")
        } else if flow.size.is_some_and(|size| size < Bytes::new(1.0)) {
            (&self.size, "size: give 1B or more")
        } else if flow.transport == Transport::Constant && flow.peak_rate.is_none() {
            (&self.transport, "a constant flow needs a peak_rate to send at")
        } else if flow.transport.is_quic() && (self.peak_rate.is_some() || self.size.is_some()) {
            (&self.transport, "QUIC flows take no peak_rate and no size")
        } else if is_call && (self.size.is_some() || !CALL_FRAMES.contains(&call_frame)) {
            (&self.transport, "a call takes no size, and a peak_rate from 162kbit to 1.2mbit")
        } else if flow.records && flow.transport != Transport::Constant {
            (&self.records, "records: only a constant flow has this choice")
        } else if !flow.transport.has_record()
            && (flow.weight.get() > 1 || flow.min_rate > Rate::ZERO)
        {
            (&self.transport, "only udp and agent flows can have a weight or a min_rate")
        } else if flow.transport != Transport::Udp && self.source.is_some() {
            (&self.source, "only udp flows can choose their source")
        } else if flow.arrivals.is_some_and(|rate| !(0.001..=10_000.0).contains(&rate)) {
            (&self.arrivals, "arrivals: give 0.001 to 10000 a second")
        } else if flow.arrivals.is_some()
            && (flow.size.is_none() || !flow.transport.is_tcp() || flow.count > 1)
        {
            (
                &self.arrivals,
                "arrivals need a size and a TCP transport, and take the place of count",
            )
        } else if flow.every.is_some_and(|period| period < SHORTEST_PERIOD) {
            (&self.every, "every: give 10ms or more")
        } else if flow.every.is_some()
            && (flow.size.is_none() || !flow.transport.is_tcp() || flow.arrivals.is_some())
        {
            (&self.every, "every needs a size and a TCP transport, and cannot go with arrivals")
        } else if flow.keep_alive && flow.every.is_none() {
            (&self.keep_alive, "keep_alive: give every too, or no connection is used twice")
        } else {
            return None;
        })
    }

    /// The flow's source. One that names none gets the kind that its path's laws were made for.
    pub(super) fn source(
        &self,
        document: &Document,
        network: &Network<'_>,
        flow: &Flow,
        worth: Rate,
    ) -> Result<SourceChoice, Error> {
        let links = || flow.path.iter().map(|&link| &network.links[link]);
        let default = match links().find(|link| marks(link)) {
            Some(link) if is_virtual_queue(link) => "lead-lag",
            Some(_) => "log",
            None => DEFAULT_SOURCE,
        };
        let name = self.source.as_ref().map_or(default, |source| &source.get_ref().0);
        let slowest = links().map(|link| link.capacity).fold(Rate::MAX, Rate::min);
        let mut defaults = vec![
            ("worth", worth.spell()),
            ("full_rate", (slowest * 2.0).min(Rate::from_bps(1e13)).spell()),
        ];
        let phi = links().find_map(|link| link.law.as_ref()?.params().get("phi"));
        defaults.extend(phi.map(|phi| ("phi", phi.clone())));
        self.params.choose(document, span_or(&self.source, &self.name), |params| {
            SourceChoice::new(name, params)?.or_defaults(&defaults)
        })
    }

    fn check_path(
        &self,
        document: &Document,
        links: &HashMap<String, usize>,
    ) -> Result<Vec<usize>, Error> {
        if !(1..=LONGEST_PATH).contains(&self.path.get_ref().len()) {
            return Err(document
                .error_at(self.path.span(), format!("path: name 1 to {LONGEST_PATH} links")));
        }
        let mut path = Vec::new();
        for field in self.path.get_ref() {
            let Name(name) = document.value("path", field)?;
            let cause = match links.get(&name) {
                Some(link) if path.contains(link) => format!("path: crosses {name:?} twice"),
                Some(link) => {
                    path.push(*link);
                    continue;
                }
                None => {
                    let mut known: Vec<&str> = links.keys().map(String::as_str).collect();
                    known.sort_unstable();
                    format!("path: no link is named {name:?}: {}", suggest(&name, &known))
                }
            };
            return Err(document.error_at(field.span(), cause));
        }
        Ok(path)
    }

    /// The ways back of `path`, from its far end.
    fn turn_round(
        &self,
        document: &Document,
        links: &[Link],
        path: &[usize],
    ) -> Result<Vec<usize>, Error> {
        let way_back = |&link: &usize| {
            opposite(links, link).ok_or_else(|| {
                let cause = format!("reverse: give link {:?} a reverse_capacity", links[link].name);
                document.error_at(span_or(&self.reverse, &self.name), cause)
            })
        };
        path.iter().rev().map(way_back).collect()
    }

    fn check_changes(
        &self,
        document: &Document,
        network: &Network<'_>,
        path: &[usize],
    ) -> Result<Vec<RouteChange>, Error> {
        let mut changes: Vec<RouteChange> = Vec::new();
        for keys in &self.change {
            let at = document.value("at", &keys.at)?;
            let cause = if self.delays.is_some() {
                "change: a flow with delays has no access_delay to change"
            } else if changes.last().is_some_and(|earlier| earlier.at >= at) {
                "at: list a flow's changes in order of time"
            } else {
                let access_delay = document.value("access_delay", &keys.access_delay)?;
                changes.push(RouteChange { at, base_rtt: network.round_trip(path, access_delay) });
                continue;
            };
            return Err(document.error_at(keys.at.span(), cause));
        }
        Ok(changes)
    }

    fn check_delays(
        &self,
        document: &Document,
        network: &Network<'_>,
        path: &[usize],
    ) -> Result<Vec<Delays>, Error> {
        if let Some(given) = &self.delays {
            if given.get_ref().len() != path.len() || self.access_delay.is_some() {
                let cause = "delays: give one [forward, feedback] pair for each link of the path, and no access_delay";
                return Err(document.error_at(given.span(), cause));
            }
            let read = |[forward, feedback]: &[Field; 2]| {
                Ok(Delays {
                    forward: document.value("delays", forward)?,
                    feedback: document.value("delays", feedback)?,
                })
            };
            return given.get_ref().iter().map(read).collect();
        }
        let mut forward: Duration =
            document.optional("access_delay", &self.access_delay)?.unwrap_or_default();
        let rtt = network.round_trip(path, forward);
        let reach = |&link: &usize| {
            let delays = Delays { forward, feedback: rtt - forward };
            forward += network.links[link].delay;
            delays
        };
        Ok(path.iter().map(reach).collect())
    }
}

impl Network<'_> {
    fn round_trip(&self, path: &[usize], access_delay: Duration) -> Duration {
        (access_delay + path.iter().map(|&link| self.links[link].delay).sum::<Duration>()) * 2
    }

    /// What a unit of weight is worth to sources that do not say. All must agree, or weights would
    /// mean nothing. It is chosen so that every link's price stays in the range that marks convey.
    pub(super) fn worth(&self, flows: &[Flow]) -> Rate {
        let mut weights = vec![0.0; self.links.len()];
        for flow in flows {
            flow.path.iter().for_each(|&link| {
                weights[link] += f64::from(flow.count) * f64::from(flow.weight.get())
            });
        }
        let shares = |chosen: fn(&Link) -> bool| {
            let used = self.links.iter().zip(&weights).filter(|(_, weight)| **weight > 0.0);
            used.filter(move |(link, _)| chosen(link))
                .map(|(link, weight)| link.capacity * weight.recip())
        };
        // Marks tell most about a price near 1, so the dearest link gets one a little below that.
        let dearest = shares(marks).reduce(Rate::min).map(|share| share * 0.7);
        // The virtual queue's price is in seconds, and its sources multiply any error in it. They
        // do better with a lower one, as long as every link's is enough to move them.
        let cheapest = shares(is_virtual_queue).reduce(Rate::max).map(|share| share * 0.1);
        (dearest.into_iter().chain(cheapest).reduce(Rate::min))
            .unwrap_or(REFERENCE_WORTH)
            .max(Rate::from_bps(1.0))
            .min(Rate::from_bps(1e13))
    }
}

fn marks(link: &Link) -> bool {
    link.law.as_ref().is_some_and(|law| law.family() == Family::Marking)
}

fn is_virtual_queue(link: &Link) -> bool {
    link.law.as_ref().is_some_and(|law| law.name() == "virtual-queue")
}
