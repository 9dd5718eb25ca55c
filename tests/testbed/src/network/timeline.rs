//! What happens to a network during a run.

use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::Result;
use router_sim::scenario::Scenario;

use super::Network;
use crate::interrupt::sleep_until;
use crate::process::output;

/// Each has the number of its link, or of its group of flows.
pub(crate) enum Event {
    Change(usize),
    /// The trace has one rate for this span.
    Replay(usize, Range<Duration>),
    Cut(usize),
    Mend(usize),
    Reroute(usize, Duration),
}

impl Network {
    /// Does what the scenario has for each time, and returns after the last.
    pub(crate) fn play(&self, scenario: &Scenario, start: Instant) -> Result<()> {
        for (at, event) in events(scenario) {
            sleep_until(start + at)?;
            match event {
                Event::Change(link) => self.routers[link].change(scenario, at)?,
                Event::Replay(link, span) => {
                    self.routers[link].shaper.replay(&scenario.links[link], span)?
                }
                Event::Cut(link) => self.cut(scenario, link)?,
                Event::Mend(link) => self.mend(link)?,
                Event::Reroute(group, base_rtt) => self.steering.reroute(scenario, group, base_rtt),
            }
        }
        Ok(())
    }

    /// The first outage loads the kernel's modules for it, which would make it late.
    pub(super) fn rehearse_outage(&self, scenario: &Scenario) -> Result<()> {
        let link = scenario.links.iter().position(|link| !link.outages.is_empty());
        link.map_or(Ok(()), |link| self.cut(scenario, link).and_then(|()| self.mend(link)))
    }

    fn mend(&self, link: usize) -> Result<()> {
        self.fabric.run(&format!("nft delete table ip outage{link}")).map(drop)
    }

    /// Loses everything on the side of the router that its line is on. No interface goes down, so
    /// the daemon is not told.
    fn cut(&self, scenario: &Scenario, link: usize) -> Result<()> {
        let side = if scenario.links[link].upstream { "to" } else { "from" };
        let rules = format!(
            "table ip outage{link} {{\nchain loss {{\ntype filter hook forward priority 0\n\
             iifname {side}-link{link} drop\noifname {side}-link{link} drop\n}}\n}}\n"
        );
        output(self.fabric.command("nft").args(["-f", "-"]), &rules).map(drop)
    }
}

/// In order of time.
pub(crate) fn events(scenario: &Scenario) -> Vec<(Duration, Event)> {
    let (mut events, end) = (Vec::new(), scenario.duration);
    let links = scenario.links.iter().enumerate().filter(|(_, link)| link.reverses.is_none());
    for (number, link) in links {
        events.extend(link.changes.iter().map(|change| (change.at, Event::Change(number))));
        let steps: Vec<Duration> =
            link.trace.iter().flat_map(|trace| trace.changes(end)).chain([end]).collect();
        events.extend(steps.windows(2).map(|at| (at[0], Event::Replay(number, at[0]..at[1]))));
        for outage in &link.outages {
            events.extend([(outage.start, Event::Cut(number)), (outage.end, Event::Mend(number))]);
        }
    }
    for (number, flow) in scenario.flows.iter().enumerate() {
        let changes = flow.changes.iter();
        events.extend(changes.map(|change| (change.at, Event::Reroute(number, change.base_rtt))));
    }
    events.retain(|(at, _)| *at < end);
    events.sort_by_key(|(at, _)| *at);
    events
}
