//! One controlled link: its capacity, its meter and its controller.

use std::time::{Duration, Instant};

use anyhow::Result;
use router_common::framing::Framing;
use router_input::QueueSource;
use router_kernel::datapath::{Placed, Port, publish};
use router_kernel::netlink::{Interface, Netlink};
use router_laws::link::{Controller, Signal};
use router_units::text::Spelled;
use router_units::{Bytes, Price, Rate, RateRange};

use super::attachment::{Attachment, Kernel};
use super::flows::LinkFlows;
use super::meter::{Meter, Uncounted};
use super::sensing::{Sensing, Sizing};
use crate::cautions;
use crate::config::{Capacity, Keywords, LinkConfig};
use crate::status::LinkStatus;

/// An update this late means that the daemon was frozen. The signal may have expired meanwhile, so
/// what was counted says nothing about the price.
const FROZEN_AFTER: Duration = Duration::from_millis(400);

const WARNING_PERIOD: Duration = Duration::from_secs(3600);

pub(super) struct Link {
    config: LinkConfig,
    /// The configured capacity, or the one last set through the control socket.
    capacity: Capacity,
    /// `None` until an automatic capacity is first found.
    sizing: Option<Sizing>,
    attachment: Attachment,
    sensing: Sensing,
    /// Why it is not attached, or does not follow its automatic capacity.
    problem: Option<String>,
    /// When the log last said that the capacity looks too high.
    last_warning: Option<Instant>,
    controller: Controller,
    meter: Meter,
    last_tick: Instant,
    due: Instant,
}

impl Link {
    /// Not yet attached.
    pub(super) fn new(config: LinkConfig, netlink: &mut Netlink) -> Result<Self> {
        config.log_warnings();
        let sizing = Sizing::find(config.capacity, &config, None, netlink)?;
        let rate = sizing.map_or(Price::WIRE_MAX.rate(), |sizing| sizing.range.highest());
        Ok(Self {
            controller: Controller::new(&config.law, rate, config.buffer),
            capacity: config.capacity,
            config,
            sizing,
            attachment: Attachment::default(),
            sensing: Sensing::default(),
            problem: None,
            last_warning: None,
            meter: Meter::default(),
            last_tick: Instant::now(),
            due: Instant::now(),
        })
    }

    /// Starts afresh on `interface`, which is one of `all`.
    pub(super) fn attach(
        &mut self,
        interface: &Interface,
        all: &[Interface],
        kernel: &mut Kernel,
    ) -> Result<()> {
        let found = Sizing::find(self.capacity, &self.config, Some(interface), &mut kernel.netlink);
        // An interface that comes back keeps the capacity that it had, until it shows another.
        let sizing = found.or_else(|unknown| self.sizing.map(Some).ok_or(unknown))?;
        self.attachment.attach(&self.config, interface, kernel)?;
        if let Some(caution) = cautions::of_reach(interface, all) {
            log::warn!("{}: {caution}", self.config.name);
        }
        if let Some(sizing) = sizing {
            let LinkConfig { law, buffer, .. } = &self.config;
            self.controller = Controller::new(law, sizing.range.highest(), *buffer);
            self.resize(sizing);
        }
        self.watch(kernel);
        self.start(kernel);
        Ok(())
    }

    /// Keeps `problem` for `status`, and logs it if it is new.
    fn report(&mut self, problem: String) {
        if self.problem.as_ref() != Some(&problem) {
            log::warn!("{}: {problem}", self.config.name);
            self.problem = Some(problem);
        }
    }

    pub(super) fn config(&self) -> &LinkConfig {
        &self.config
    }

    pub(super) fn attachment(&self) -> &Attachment {
        &self.attachment
    }

    pub(super) fn is_attached(&self) -> bool {
        self.attachment.port().is_some()
    }

    pub(super) fn reads_qdisc(&self) -> bool {
        self.config.queue == QueueSource::Qdisc
    }

    pub(super) fn due(&self) -> Instant {
        self.due
    }

    /// Observes, runs the law, and publishes.
    pub(super) fn tick(&mut self, origin: Instant, backlog_of: impl Fn(u32) -> Option<Bytes>) {
        // The counters are from now, however long the qdiscs and the other links took.
        let (now, interval) = (Instant::now(), self.config.interval);
        let elapsed = now - std::mem::replace(&mut self.last_tick, now);
        // Updates that were missed are skipped, not made up for.
        let into_interval =
            Duration::from_nanos(((now - origin).as_nanos() % interval.as_nanos()) as u64);
        self.due = now + (interval - into_interval);
        let Some((port, interface)) = self.attachment.port().zip(self.attachment.interface())
        else {
            return;
        };
        let totals = port.totals();
        port.with_state(|state| {
            let seen = state.price_word();
            let beside = Uncounted {
                price_word: seen,
                backlog: (self.config.queue == QueueSource::Qdisc)
                    .then(|| backlog_of(interface.index))
                    .flatten(),
                qdisc_backlog: self.sensing.fresh_backlog(self.meter.has_traffic(&totals), now),
            };
            let measured = self.meter.read(&totals, state, elapsed, self.config.overhead, beside);
            if elapsed < interval + FROZEN_AFTER {
                self.controller.update(&measured);
            }
            let signal = signal_for(port, &self.controller);
            self.meter.charge_for_marks(&measured, signal.marking_price);
            publish(state, &signal, seen);
        });
        self.warn_of_overestimate(now);
    }

    /// Takes new settings for the same interface and direction, and returns whether they differ.
    /// `successor` is the program for a new hook.
    pub(super) fn reconfigure(
        &mut self,
        config: LinkConfig,
        successor: Option<Placed>,
        kernel: &mut Kernel,
    ) -> bool {
        if config == self.config {
            return false;
        }
        let before = std::mem::replace(&mut self.config, config);
        if (&before.law, before.buffer) != (&self.config.law, self.config.buffer) {
            self.config.log_warnings();
            self.controller.retune(&self.config.law, self.config.buffer);
        }
        if before.capacity != self.config.capacity
            && let Err(error) = self.set_capacity(self.config.capacity, kernel)
        {
            log::warn!("{error}");
        }
        self.search();
        self.watch(kernel);
        if let Some(successor) = successor {
            self.attachment.hand_over(successor, &self.config);
            self.start(kernel);
        } else {
            self.configure(kernel);
            self.due = Instant::now();
        }
        true
    }

    /// Returns the rate, unless that must wait for the interface.
    pub(super) fn set_capacity(
        &mut self,
        capacity: Capacity,
        kernel: &mut Kernel,
    ) -> Result<Option<RateRange>> {
        let interface = self.attachment.interface();
        let sizing = Sizing::find(capacity, &self.config, interface, &mut kernel.netlink)?;
        self.capacity = capacity;
        sizing.into_iter().for_each(|sizing| self.resize(sizing));
        self.controller.forget_findings();
        self.watch(kernel);
        Ok(sizing.map(|sizing| sizing.range))
    }

    pub(super) fn follow_capacity(&mut self) {
        match self.attachment.interface().and_then(|present| self.sensing.new_sizing(present)) {
            None => {}
            Some(Ok(sizing)) => self.resize(sizing),
            Some(Err(unknown)) => {
                self.report(format!("staying at {}: {unknown}", self.controller.capacity()));
            }
        }
    }

    /// Takes note of what has become of its interface, which a list gave as `listed`.
    pub(super) fn follow_interface(
        &mut self,
        listed: Option<&Interface>,
        netlink: &mut Netlink,
    ) -> router_kernel::Result<()> {
        let was_attached = self.is_attached();
        self.attachment.follow(&self.config.name, listed, netlink)?;
        if was_attached && !self.is_attached() {
            self.meter.stop();
            self.sensing = Sensing::default();
            let iface = self.attachment.iface(&self.config);
            self.report(format!("{iface} is gone; waiting for it to come back"));
        }
        Ok(())
    }

    /// Attaches to the interface with the configured name, or with the last one, if there is one.
    pub(super) fn reattach(&mut self, interfaces: &[Interface], kernel: &mut Kernel) {
        if let Some(interface) = self.attachment.successor(&self.config, interfaces)
            && let Err(error) = self.attach(interface, interfaces, kernel)
        {
            self.wait(&error);
        }
    }

    pub(super) fn wait(&mut self, cause: &anyhow::Error) {
        self.report(format!("waiting for {}: {cause:#}", self.attachment.iface(&self.config)));
    }

    pub(super) fn status(&self) -> LinkStatus {
        let (signal, capacity) = (self.controller.signal(), self.controller.capacity());
        let (plain, counted) = (signal.marking.plain, self.meter.status());
        let chance = 1.0 - (1.0 - plain.police.get()) * (1.0 - plain.mark_classic.get());
        let range = self.sizing.map(|sizing| sizing.range);
        let bps = |rate: Rate| self.sizing.map(|_| rate.bps().round() as u64);
        LinkStatus {
            name: self.config.name.clone(),
            iface: self.attachment.iface(&self.config).to_owned(),
            hook: self
                .attachment
                .port()
                .map_or(self.config.hook.spell(), |port| port.kind().name().to_owned()),
            direction: self.config.direction.name().to_owned(),
            attached: self.is_attached(),
            iface_problem: self.problem.clone(),
            framing: Keywords(self.framing()).spell(),
            law: self.config.law.name().to_owned(),
            capacity_bps: bps(range.and_then(RateRange::fixed).unwrap_or(capacity)).unwrap_or(0),
            capacity_range_bps: (range.filter(|range| range.fixed().is_none()))
                .map(|range| [range.lowest(), range.highest()].map(|end| end.bps().round() as u64)),
            estimated_capacity_bps: bps(capacity).unwrap_or(0),
            apparent_capacity_bps: self.overestimate().and_then(|(_, found)| bps(found)),
            default_loop: self.controller.state().map(Into::into),
            target_bps: bps(self.controller.target()).unwrap_or(0),
            fair_rate_bps: signal.fair_rate().and_then(bps),
            share_bps: signal.share.and_then(|share| bps(share.rate)),
            signal_probability: if signal.share.is_some() {
                counted.signal_probability
            } else {
                chance
            },
            marking_price: signal.marking_price,
            queue_delay_ms: self.controller.backlog().time_at(capacity).as_secs_f64() * 1e3,
            qdisc_backlog_bytes: self.sensing.shown_backlog().map(|backlog| backlog.get() as u64),
            ..counted
        }
    }

    /// `None` if it keeps no flows.
    pub(super) fn flows(&self) -> Option<LinkFlows> {
        let (share, (table, slot)) =
            (self.controller.signal().share?, self.attachment.port()?.flows());
        Some(LinkFlows { name: self.config.name.clone(), table, slot, share: share.rate })
    }

    /// Puts a program that has just been attached to work.
    fn start(&mut self, kernel: &mut Kernel) {
        self.configure(kernel);
        let Some(port) = self.attachment.port() else {
            return;
        };
        self.meter.restart(port.totals());
        let signal = signal_for(port, &self.controller);
        port.with_state(|state| publish(state, &signal, state.price_word()));
        let (config, place) = (&self.config, self.config.direction.name());
        let capacity = self.sizing.map_or(RateRange::only(Rate::ZERO), |sizing| sizing.range);
        let law = config.law.name();
        let (iface, hook) = (self.attachment.iface(config), port.kind().name());
        log::info!("{}: {law} at {capacity} on the {place} of {iface}, under {hook}", config.name);
        self.last_tick = Instant::now();
        self.due = self.last_tick + self.config.interval;
    }

    fn configure(&mut self, kernel: &mut Kernel) {
        self.attachment.set_framing(self.framing());
        self.attachment.configure(&self.config, kernel);
    }

    fn watch(&mut self, kernel: &Kernel) {
        if let Some(interface) = self.attachment.interface() {
            self.sensing = Sensing::of(interface, &self.config, self.capacity, &kernel.watcher);
        }
    }

    fn framing(&self) -> Framing {
        self.sizing.map_or(Framing::NONE, |sizing| sizing.framing(&self.config))
    }

    fn resize(&mut self, sizing: Sizing) {
        let before = self.sizing.replace(sizing);
        sizing.explain(before, &self.config);
        self.attachment.set_framing(self.framing());
        if self.is_attached() {
            self.problem = None;
        }
        if before.is_some_and(|before| before.range != sizing.range) {
            log::info!("{}: capacity {}", self.config.name, sizing.range);
        }
        self.search();
    }

    /// A virtual queue alone leaves no reason to doubt a fixed capacity.
    fn search(&mut self) {
        let Some(Sizing { range, .. }) = self.sizing else {
            return;
        };
        match range.fixed().filter(|_| self.config.queue == QueueSource::Virtual) {
            Some(rate) => self.controller.resize(rate),
            None => self.controller.find_capacity(range, self.config.queue_side()),
        }
    }

    /// The capacity that it was given, and a lower one that its queue keeps showing.
    fn overestimate(&self) -> Option<(Rate, Rate)> {
        self.sizing?.range.fixed().zip(self.controller.lower_capacity_found())
    }

    fn warn_of_overestimate(&mut self, now: Instant) {
        if let Some((given, found)) = self.overestimate()
            && self.last_warning.is_none_or(|then| now - then >= WARNING_PERIOD)
        {
            log::warn!(
                "{}: the capacity of {given} looks too high, and seems to be {found}: lower it, or give a range",
                self.config.name
            );
            self.last_warning = Some(now);
        }
    }
}

fn signal_for(port: &Port, controller: &Controller) -> Signal {
    let mut signal = controller.signal();
    signal.share.iter_mut().for_each(|share| share.lowers_windows &= port.sees_answers());
    signal
}
