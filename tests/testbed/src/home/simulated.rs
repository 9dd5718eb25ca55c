//! A home's figures from the simulator, to set beside a guest's.

use anyhow::{Context, Result};
use router_daemon::input::Pacing;
use router_sim::model::simulate;
use router_sim::scenario::{Flow, Scenario, Transport};
use router_sim::summary::{FlowSummary, LinkSummary, Summary};

use super::{Contender, Figures};
use crate::run::without_control;

impl Figures {
    /// `None` for SQM, which the simulator lacks.
    pub fn simulated(scenario: &Scenario, contender: Contender) -> Result<Option<Self>> {
        let mut scenario = match contender {
            Contender::Sqm | Contender::SqmAtLeast => return Ok(None),
            Contender::Fifo => without_control(scenario, Transport::Cubic),
            Contender::RouterCtl | Contender::Unpaced => scenario.clone(),
        };
        let pacing = (contender == Contender::Unpaced).then_some(Pacing::Off);
        scenario.links.iter_mut().for_each(|link| link.pacing = pacing);
        let Summary { flows, links, .. } = Summary::of(&scenario, &simulate(&scenario)?);
        let call = flows.iter().find_map(|flow| flow.queue_delay_ms.zip(flow.loss));
        let (waits, call_loss) = call.context("no datagram of the call came back")?;
        let megabits = |(own, flow): (&FlowSummary, &Flow)| {
            if flow.transport == Transport::Call { 0.0 } else { own.goodput_bps / 1e6 }
        };
        let groups = || flows.iter().zip(&scenario.flows);
        let total = |reverse| {
            let own = groups().filter(|(_, flow)| flow.reverse == reverse);
            own.fold(0.0, |sum, group| sum + megabits(group))
        };
        let count = |of: fn(&LinkSummary) -> u64| links.iter().map(of).sum::<u64>() as f64;
        Ok(Some(Self {
            contender,
            call_p50_ms: waits.p50,
            call_p99_ms: waits.p99,
            call_loss,
            download_mbps: total(false),
            upload_mbps: total(true),
            flow_mbps: groups().map(|group| megabits(group) / f64::from(group.1.count)).collect(),
            page_ms: flows.iter().find_map(|flow| flow.completion_ms).map(|times| times.mean),
            loss: count(|link| link.drops) / count(|link| link.packets),
        }))
    }
}
