//! Runs a scenario on real packets.

use std::io::{IsTerminal, stderr};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use router_sim::report::Run;
use router_sim::scenario::{Scenario, Transport};

use crate::interrupt::sleep_until;
pub use crate::monitor::Account;
use crate::monitor::{watch_daemons, watch_queues};
use crate::namespace::joined;
use crate::network::Network;
pub use crate::traffic::Outcome;
use crate::traffic::Traffic;

/// Time for every thread to be ready when the run starts.
const LEAD: Duration = Duration::from_millis(200);
const LONGEST_RUN: Duration = Duration::from_secs(3600);
const MOST_FLOWS_IN_GROUP: u32 = 128;

pub fn run(label: &str, scenario: Scenario) -> Result<Run> {
    run_beside(label, scenario, |_, _| Ok(()))
}

/// Also returns, for each link that has a law, what its daemon said.
pub fn run_with_accounts(label: &str, scenario: Scenario) -> Result<(Run, Vec<Option<Account>>)> {
    measure(label, scenario, |_, _| Ok(()))
}

/// `meddle` gets the network and the time of the start, and runs while the flows do.
pub fn run_beside(
    label: &str,
    scenario: Scenario,
    meddle: impl FnOnce(&Network, Instant) -> Result<()> + Send,
) -> Result<Run> {
    Ok(measure(label, scenario, meddle)?.0)
}

fn measure(
    label: &str,
    scenario: Scenario,
    meddle: impl FnOnce(&Network, Instant) -> Result<()> + Send,
) -> Result<(Run, Vec<Option<Account>>)> {
    let watch = |network: &Network, start| {
        thread::scope(|scope| {
            let daemons = scope.spawn(|| watch_daemons(&scenario, network, start));
            let meddling = scope.spawn(|| meddle(network, start));
            let mut trace = watch_queues(&scenario, network, start)?;
            let statuses = joined(daemons.join())?;
            statuses.add_to(&scenario, &mut trace);
            joined(meddling.join()).map(|()| (trace, statuses.accounts(&scenario, network)))
        })
    };
    let ((mut trace, accounts), outcomes) = run_flows(label, &scenario, watch)?;
    for (outcome, trace) in outcomes.into_iter().zip(&mut trace.flows) {
        outcome.add_to(&scenario, trace);
    }
    Ok((Run::new(label, scenario, trace), accounts))
}

/// Runs the flows with nothing but `watch` to measure them. Also returns each group's own account.
pub fn run_flows<T: Send>(
    label: &str,
    scenario: &Scenario,
    watch: impl FnOnce(&Network, Instant) -> Result<T> + Send,
) -> Result<(T, Vec<Outcome>)> {
    check(scenario)?;
    let network = Network::build(scenario)?;
    let groups = scenario
        .flows
        .iter()
        .zip(&network.hosts)
        .map(|(flow, hosts)| Traffic::prepare(scenario, flow, hosts));
    let mut groups = groups.collect::<Result<Vec<_>>>()?;
    let start = Instant::now() + LEAD;
    thread::scope(|scope| {
        let watching = scope.spawn(|| watch(&network, start));
        let changing = scope.spawn(|| network.play(scenario, start));
        let flows: Vec<_> =
            groups.iter_mut().map(|group| scope.spawn(move || group.run(start))).collect();
        show_progress(label, start, scenario.duration)?;
        let watched = joined(watching.join())?;
        joined(changing.join())?;
        Ok((watched, flows.into_iter().map(|flow| joined(flow.join())).collect::<Result<_>>()?))
    })
}

/// The same network with no law, and `tcp` in place of every flow that would have followed one.
pub fn without_control(scenario: &Scenario, tcp: Transport) -> Scenario {
    let mut plain = scenario.clone();
    for link in &mut plain.links {
        link.law = None;
        link.changes.iter_mut().for_each(|change| change.law = None);
    }
    for flow in &mut plain.flows {
        flow.source = Default::default();
        if flow.transport.has_record() {
            flow.transport = tcp;
        }
    }
    plain
}

fn check(scenario: &Scenario) -> Result<()> {
    ensure!(
        scenario.duration <= LONGEST_RUN,
        "{}: the testbed runs for at most an hour",
        scenario.name
    );
    if let Some(link) = scenario.links.iter().find(|link| link.noise > 0.0) {
        bail!("{}: link {:?} has noise, which only the simulator runs", scenario.name, link.name);
    }
    if let Some(link) = scenario
        .links
        .iter()
        .find(|link| link.slots.or(link.local_slots).is_some() || link.is_inside)
    {
        bail!(
            "{}: link {:?} has slots or is inside, which only `compare` runs",
            scenario.name,
            link.name
        );
    }
    if let Some(flow) = scenario.flows.iter().find(|flow| flow.every.is_some()) {
        bail!("{}: flow {:?} repeats, which only `compare` runs", scenario.name, flow.name);
    }
    if let Some(flow) = scenario.flows.iter().find(|flow| flow.count > MOST_FLOWS_IN_GROUP) {
        bail!(
            "{}: flow {:?} has a count above the testbed's limit of {MOST_FLOWS_IN_GROUP}",
            scenario.name,
            flow.name
        );
    }
    Ok(())
}

fn show_progress(label: &str, start: Instant, duration: Duration) -> Result<()> {
    const WIDTH: u32 = 30;
    if !stderr().is_terminal() {
        eprintln!("running {label} for {} s", duration.as_secs_f64());
        return sleep_until(start + duration);
    }
    let shown = (0..=WIDTH).try_for_each(|done| {
        sleep_until(start + duration * done / WIDTH)?;
        eprint!("\r[{:<30}] {label}", "#".repeat(done as usize));
        Ok(())
    });
    eprintln!();
    shown
}
