//! What the simulators cannot do, found before they start.

use std::time::Duration;

use router_laws::link::Family;
use router_scenario::scenario::{Flow, Link, Model, Scenario, Transport};
use router_units::text::Spelled;
use router_units::{Bytes, Probability, Rate};

use super::fluid;

/// Steps times links and hops of flow groups: a few minutes.
const MOST_FLUID_WORK: f64 = 1e10;
/// Steps of delay that all links together remember: about 1 GB.
const MOST_FLUID_HISTORY: f64 = 1e7;
/// Packets times hops, and updates: a few minutes.
const MOST_PACKET_WORK: f64 = 2e9;
const MOST_PACKETS_IN_FLIGHT: f64 = 2e7;

/// A scenario that is valid, but not for this simulator.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{file}: {cause}")]
pub struct Refusal {
    file: String,
    cause: String,
}

pub(super) fn check(scenario: &Scenario) -> Result<(), Refusal> {
    let of_link = |link: &Link| {
        let name = &link.reverses.map_or(link, |forward| &scenario.links[forward]).name;
        Some(format!("link {name:?} has {}, which only the testbed runs", unmodelled(link)?))
    };
    let cause = scenario
        .links
        .iter()
        .find_map(of_link)
        .or_else(|| {
            scenario.flows.iter().find_map(|flow| {
                Some(format!("flow {:?} {}", flow.name, unsupported(scenario, flow)?))
            })
        })
        .or_else(|| match scenario.model {
            Model::Fluid => too_large_as_fluid(scenario),
            Model::Packet => too_large_as_packets(scenario),
        });
    cause.map_or(Ok(()), |cause| Err(Refusal { file: scenario.name.clone(), cause }))
}

fn unmodelled(link: &Link) -> Option<&'static str> {
    [
        (link.loss > Probability::ZERO || !link.qdisc.is_empty(), "loss or a qdisc"),
        (link.reverses.is_some(), "a reverse_capacity"),
        (link.upstream, "its queue upstream"),
        (link.trace.is_some(), "a trace"),
        (link.told.is_some(), "a capacity that it is told apart from the real one"),
        (!link.outages.is_empty(), "outages"),
        (link.trust.as_ref().is_some_and(|trust| trust != "all"), "senders that it does not trust"),
    ]
    .into_iter()
    .find_map(|(has, what)| has.then_some(what))
}

fn unsupported(scenario: &Scenario, flow: &Flow) -> Option<String> {
    let families =
        || flow.path.iter().filter_map(|&link| Some(scenario.links[link].law.as_ref()?.family()));
    let has_own_delays =
        flow.delays.iter().any(|delays| delays.forward + delays.feedback != flow.base_rtt)
            || !flow.delays.is_sorted_by_key(|delays| delays.forward);
    let cause = match flow.transport {
        _ if scenario.model == Model::Packet && scenario.links[flow.path[0]].members.is_some() => {
            "crosses a link with groups, hosts or weights: use the fluid model"
        }
        _ if !flow.jitter.is_zero() => "has jitter, which only the testbed runs",
        _ if !flow.changes.is_empty() => "has a route that changes, which only the testbed runs",
        Transport::Constant if flow.records => "ignores its records, which only the testbed runs",
        Transport::Constant => return None,
        Transport::QuicCubic | Transport::QuicBbr => "is QUIC, which only the testbed runs",
        Transport::Call => "is a call, which only the testbed runs",
        Transport::Cubic | Transport::Bbr | Transport::Dctcp => {
            return Some(format!("is {} TCP, which only the testbed runs", flow.transport.spell()));
        }
        _ if flow.every.is_some() => "repeats, which only `cargo xtask compare` runs",
        _ if flow.arrivals.is_some() => "has arrivals, which only the testbed runs",
        _ if families().next().is_none() && flow.peak_rate.is_none() => {
            "crosses no law, so nothing sets its rate: give a link a law"
        }
        _ if families().any(|family| family == Family::Marking)
            && (flow.transport.is_tcp() || !flow.source.reads_marks()) =>
        {
            "would answer a marking law as TCP does, which only the testbed runs: make it udp with a source such as log"
        }
        _ if has_own_delays && scenario.model == Model::Packet => {
            "has delays that no packet can have: use the fluid model"
        }
        _ => return None,
    };
    Some(cause.to_owned())
}

fn too_large_as_fluid(scenario: &Scenario) -> Option<String> {
    let step = fluid::step(scenario);
    let hops: usize = scenario.flows.iter().map(|flow| flow.path.len()).sum();
    // A link's step costs about ten times a hop's.
    let work = scenario.duration.div_duration_f64(step) * (hops + 10 * scenario.links.len()) as f64;
    let longest = scenario.flows.iter().map(|flow| flow.base_rtt).max().unwrap_or_default();
    let history = longest.div_duration_f64(step) * scenario.links.len() as f64;
    beyond(
        work,
        MOST_FLUID_WORK,
        "steps of links and flows: shorten it, or lengthen the shortest interval",
    )
    .or_else(|| {
        beyond(
            history,
            MOST_FLUID_HISTORY,
            "steps of delay: shorten the delays, or lengthen the shortest interval",
        )
    })
    .or_else(|| too_much_notice(scenario))
}

fn too_large_as_packets(scenario: &Scenario) -> Option<String> {
    let packets = |rate: Rate, time: Duration| rate.over(time) / Bytes::FULL_FRAME;
    let (mut work, mut in_flight) = (0.0, 0.0);
    let longest = scenario.flows.iter().map(|flow| flow.base_rtt).max().unwrap_or_default();
    for link in &scenario.links {
        work += packets(link.highest_capacity(), scenario.duration)
            + scenario.duration.div_duration_f64(link.interval);
        in_flight +=
            packets(link.highest_capacity(), (longest + link.buffer).min(scenario.duration));
    }
    // Flows that no price can slow.
    for flow in &scenario.flows {
        let is_fixed = |&link: &usize| {
            scenario.links[link].law.as_ref().is_none_or(|law| law.family() == Family::Fixed)
        };
        let unbounded = flow.transport == Transport::Constant || flow.path.iter().all(is_fixed);
        let rate = if unbounded { scenario.terms(flow).peak_rate } else { flow.min_rate }
            * f64::from(flow.count);
        work += packets(rate, flow.stop - flow.start);
        in_flight += packets(rate, flow.base_rtt.min(scenario.duration));
    }
    beyond(work, MOST_PACKET_WORK, "packets: shorten it, or use the fluid model")
        .or_else(|| {
            beyond(in_flight, MOST_PACKETS_IN_FLIGHT, "packets in flight: use the fluid model")
        })
        .or_else(|| too_much_notice(scenario))
}

fn too_much_notice(scenario: &Scenario) -> Option<String> {
    let intervals =
        scenario.links.iter().map(|link| link.notice.div_duration_f64(link.interval)).sum();
    beyond(intervals, MOST_FLUID_HISTORY, "intervals of notice: shorten it")
}

fn beyond(size: f64, limit: f64, what: &str) -> Option<String> {
    (size > limit).then(|| format!("needs {size:.1e}, above the limit of {limit:.0e} {what}"))
}
