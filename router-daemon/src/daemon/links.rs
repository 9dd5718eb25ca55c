//! All of a daemon's links: their schedule, and changes to the set.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use hdrhistogram::Histogram;
use router_kernel::datapath::Datapath;
use router_kernel::netlink::{Interface, Netlink};
use router_units::Bytes;
use router_units::text::suggest;

use super::flows::{self, LinkFlows};
use super::link::{Link, find_capacity};
use crate::config::{Capacity, Config, LinkConfig};
use crate::status::{Status, Ticks};

/// Several of these fit in a signal's lifetime. Automatic capacities are checked as often.
const HEARTBEAT: Duration = Duration::from_millis(100);
const TENDED_PER_HEARTBEAT: usize = 4;
const BLIND_LOOK_PERIOD: Duration = Duration::from_secs(2);
const LONGEST_LATENESS_US: u64 = 3_600_000_000;

pub(super) struct Links {
    links: Vec<Link>,
    datapath: Datapath,
    netlink: Netlink,
    /// Links with equal intervals are due together, because all count from this.
    origin: Instant,
    next_heartbeat: Instant,
    next_look: Option<Instant>,
    last_tended: usize,
    /// By interface index, sorted.
    backlogs: Vec<(u32, Bytes)>,
    lateness_us: Histogram<u64>,
    total_lateness: Duration,
}

impl Links {
    pub(super) fn new(most_flows: u32) -> Result<Self> {
        let now = Instant::now();
        Ok(Self {
            links: Vec::new(),
            datapath: Datapath::new(most_flows),
            netlink: Netlink::open()?,
            origin: now,
            next_heartbeat: now,
            next_look: None,
            last_tended: 0,
            backlogs: Vec::new(),
            lateness_us: Histogram::new_with_max(LONGEST_LATENESS_US, 2)?,
            total_lateness: Duration::ZERO,
        })
    }

    /// Finds what is wrong with `configs` on this machine, without privileges or side effects.
    pub(super) fn check(&mut self, configs: &[LinkConfig]) -> Result<()> {
        let interfaces = self.netlink.interfaces()?;
        for config in configs {
            find_capacity(
                &mut self.netlink,
                config.capacity,
                config,
                Interface::named(&interfaces, &config.iface)?,
            )?;
        }
        Ok(())
    }

    /// Makes the links those of `configs`, or fails and changes nothing. Returns what changed.
    pub(super) fn apply(&mut self, config: Config) -> Result<String> {
        let (configs, running_flows) = (config.links, self.datapath.most_flows());
        ensure!(
            config.max_flows == running_flows,
            "max_flows cannot change from {running_flows} while the daemon runs: restart it"
        );
        let interfaces = self.netlink.interfaces()?;
        let kept: Vec<Option<usize>> = self.match_running(&configs, &interfaces)?;
        let running = self.links.len();
        if let Err(error) = self.prepare(&configs, &kept, &interfaces) {
            self.links.truncate(running);
            return Err(error);
        }
        let mut added = self.links.split_off(running).into_iter();
        let mut before: Vec<Option<Link>> = self.links.drain(..).map(Some).collect();
        let (new, mut retuned) = (added.len(), 0);
        for (config, kept) in configs.into_iter().zip(kept) {
            let Some(mut link) = kept.and_then(|index| before[index].take()) else {
                self.links.extend(added.next());
                continue;
            };
            retuned += usize::from(link.reconfigure(config, &mut self.datapath, &mut self.netlink));
            self.links.push(link);
        }
        let removed = before.iter().flatten().count();
        for link in before.into_iter().flatten() {
            log::info!("{}: removed", link.config().name);
            drop(link);
            self.run_due()?;
        }
        if self.links.iter().any(|link| !link.is_attached()) {
            self.look_at_interfaces_by(Instant::now());
        }
        Ok(format!(
            "{new} added, {removed} removed, {retuned} changed, {} untouched",
            self.links.len() - new - retuned
        ))
    }

    /// Does all that is due, and returns when the next thing is.
    pub(super) fn run_due(&mut self) -> Result<Instant> {
        let now = Instant::now();
        if let Some(earliest) = self.links.iter().map(Link::due).min().filter(|due| *due <= now) {
            self.lateness_us.saturating_record((now - earliest).as_micros() as u64);
            self.total_lateness += now - earliest;
            self.tick(now)?;
        }
        if now >= self.next_heartbeat {
            self.next_heartbeat = now + HEARTBEAT;
            self.datapath.heartbeat()?;
            self.tend_a_few(now);
        }
        if self.next_look.take_if(|look| *look <= now).is_some() {
            self.look_at_interfaces()?;
        }
        Ok(self
            .links
            .iter()
            .map(Link::due)
            .chain(self.next_look)
            .fold(self.next_heartbeat, Instant::min))
    }

    /// The checks that no event prompts. They cost a netlink dump each, so links take turns.
    fn tend_a_few(&mut self, now: Instant) {
        for _ in 0..self.links.len().min(TENDED_PER_HEARTBEAT) {
            self.last_tended = (self.last_tended + 1) % self.links.len();
            let link = &mut self.links[self.last_tended];
            link.tend(&mut self.netlink);
            if link.attachment().can_detach_unnoticed() {
                self.look_at_interfaces_by(now + BLIND_LOOK_PERIOD);
            }
        }
    }

    pub(super) fn look_at_interfaces_by(&mut self, time: Instant) {
        self.next_look = Some(self.next_look.map_or(time, |planned| planned.min(time)));
    }

    pub(super) fn set_capacity(&mut self, name: &str, capacity: Capacity) -> Result<String> {
        let number = self.named(name)?;
        let link = &mut self.links[number];
        Ok(format!("{name}: capacity {}", link.set_capacity(capacity, &mut self.netlink)?))
    }

    /// Where the flows of one link are, or of all.
    pub(super) fn flows(&self, name: Option<&str>) -> Result<Vec<LinkFlows>> {
        match name {
            Some(name) => Ok(self.links[self.named(name)?].flows().into_iter().collect()),
            None => Ok(self.links.iter().filter_map(Link::flows).collect()),
        }
    }

    /// A snapshot, which the result completes from the flow tables.
    pub(super) fn status(&self) -> impl FnOnce() -> Status + Send + use<> {
        let at = |quantile| self.lateness_us.value_at_quantile(quantile) as f64 / 1e3;
        let ticks = Ticks {
            count: self.lateness_us.len(),
            lateness_p50_ms: at(0.5),
            lateness_p99_ms: at(0.99),
            lateness_max_ms: at(1.0),
            lateness_total_ms: self.total_lateness.as_secs_f64() * 1e3,
        };
        let (mut links, places): (Vec<_>, Vec<_>) =
            self.links.iter().map(|link| (link.status(), link.flows())).unzip();
        move || {
            flows::count(&mut links, &places);
            Status { links, ticks }
        }
    }

    fn named(&self, name: &str) -> Result<usize> {
        let names: Vec<&str> = self.links.iter().map(|link| link.config().name.as_str()).collect();
        (names.iter().position(|own| *own == name))
            .with_context(|| format!("no link is named {name:?}: {}", suggest(name, &names)))
    }

    fn tick(&mut self, now: Instant) -> Result<()> {
        if self.links.iter().any(|link| link.due() <= now && link.reads_qdisc()) {
            self.backlogs.clear();
            self.netlink.root_qdiscs(|qdisc| self.backlogs.push((qdisc.ifindex, qdisc.backlog)))?;
            self.backlogs.sort_unstable_by_key(|(ifindex, _)| *ifindex);
        }
        let backlog_of = |ifindex| {
            self.backlogs
                .binary_search_by_key(&ifindex, |entry| entry.0)
                .map_or(Bytes::ZERO, |at| self.backlogs[at].1)
        };
        for link in self.links.iter_mut().filter(|link| link.due() <= now) {
            link.tick(self.origin, backlog_of);
        }
        Ok(())
    }

    /// For each of `configs`, the running link that it continues: the one with its interface's
    /// configured name, or else the one on that interface under its present name.
    fn match_running(
        &self,
        configs: &[LinkConfig],
        interfaces: &[Interface],
    ) -> Result<Vec<Option<usize>>> {
        let mut by_place: HashMap<_, usize> = HashMap::new();
        for (index, link) in self.links.iter().enumerate() {
            by_place.insert((link.interface().name.as_str(), link.config().direction), index);
        }
        for (index, link) in self.links.iter().enumerate() {
            let name = link.config().iface.as_str();
            if interfaces.iter().all(|interface| interface.name != name) {
                by_place.entry((name, link.config().direction)).or_insert(index);
            }
        }
        let mut is_taken = vec![false; self.links.len()];
        let mut continued =
            |config: &LinkConfig| match by_place.get(&(config.iface.as_str(), config.direction)) {
                Some(&index) if std::mem::replace(&mut is_taken[index], true) => {
                    bail!("{} is listed under two names", config.iface)
                }
                index => Ok(index.copied()),
            };
        configs.iter().map(&mut continued).collect()
    }

    /// Does all of `apply` that can fail: checks the links that stay, and appends the new ones.
    fn prepare(
        &mut self,
        configs: &[LinkConfig],
        kept: &[Option<usize>],
        interfaces: &[Interface],
    ) -> Result<()> {
        for (config, kept) in configs.iter().zip(kept) {
            match kept.map(|index| &self.links[index]) {
                Some(link) if link.config().capacity == config.capacity => {}
                Some(link) => drop(find_capacity(
                    &mut self.netlink,
                    config.capacity,
                    config,
                    link.interface(),
                )?),
                None => {
                    let interface = Interface::named(interfaces, &config.iface)?;
                    self.links.push(Link::attach(
                        config.clone(),
                        interface,
                        &mut self.datapath,
                        &mut self.netlink,
                    )?);
                    // Each attachment waits for the kernel, and the other links must not.
                    self.run_due()?;
                }
            }
        }
        Ok(())
    }

    fn look_at_interfaces(&mut self) -> Result<()> {
        let interfaces = self.netlink.interfaces()?;
        let by_index: HashMap<u32, &Interface> =
            interfaces.iter().map(|interface| (interface.index, interface)).collect();
        for link in &mut self.links {
            link.follow_interface(
                by_index.get(&link.interface().index).copied(),
                &mut self.netlink,
            );
        }
        for link in self.links.iter_mut().filter(|link| !link.is_attached()) {
            link.reattach(&interfaces, &mut self.datapath, &mut self.netlink);
        }
        Ok(())
    }
}
