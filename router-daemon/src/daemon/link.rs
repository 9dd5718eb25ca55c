//! One controlled link: its capacity, its meter and its controller.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use router_input::QueueSource;
use router_kernel::datapath::{Datapath, Direction, Port, publish};
use router_kernel::netlink::{Interface, Netlink};
use router_laws::link::{Controller, Signal};
use router_units::text::Spelled;
use router_units::{Bytes, Price, Rate};

use super::attachment::Attachment;
use super::flows::LinkFlows;
use super::meter::Meter;
use crate::config::{Capacity, LinkConfig};
use crate::status::LinkStatus;

/// An update this late means that the daemon was frozen. The signal may have expired meanwhile, so
/// what was counted says nothing about the price.
const FROZEN_AFTER: Duration = Duration::from_millis(400);

pub(super) struct Link {
    config: LinkConfig,
    /// The configured capacity, or the one last set through the control socket.
    capacity: Capacity,
    attachment: Attachment,
    controller: Controller,
    meter: Meter,
    last_tick: Instant,
    due: Instant,
}

impl Link {
    pub(super) fn attach(
        config: LinkConfig,
        interface: &Interface,
        datapath: &mut Datapath,
        netlink: &mut Netlink,
    ) -> Result<Self> {
        config.log_warnings();
        let capacity = find_capacity(netlink, config.capacity, &config, interface)?;
        let mut link = Self {
            controller: Controller::new(&config.law, capacity, config.buffer),
            capacity: config.capacity,
            config,
            attachment: Attachment::at(interface),
            meter: Meter::default(),
            last_tick: Instant::now(),
            due: Instant::now(),
        };
        link.connect(interface, datapath, netlink)?;
        Ok(link)
    }

    pub(super) fn config(&self) -> &LinkConfig {
        &self.config
    }

    pub(super) fn attachment(&self) -> &Attachment {
        &self.attachment
    }

    pub(super) fn interface(&self) -> &Interface {
        self.attachment.interface()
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
    pub(super) fn tick(&mut self, origin: Instant, backlog_of: impl Fn(u32) -> Bytes) {
        // The counters are from now, however long the qdiscs and the other links took.
        let (now, interval) = (Instant::now(), self.config.interval);
        let elapsed = now - std::mem::replace(&mut self.last_tick, now);
        // Updates that were missed are skipped, not made up for.
        let into_interval =
            Duration::from_nanos(((now - origin).as_nanos() % interval.as_nanos()) as u64);
        self.due = now + (interval - into_interval);
        let Some(port) = self.attachment.port() else {
            return;
        };
        let totals = port.totals();
        port.with_state(|state| {
            let seen = state.price_word();
            let mut measured = self.meter.read(&totals, state, elapsed, self.config.overhead);
            measured.requested_weight = seen.pending_weight().into();
            measured.backlog = (self.config.queue == QueueSource::Qdisc)
                .then(|| backlog_of(self.attachment.interface().index));
            if elapsed < interval + FROZEN_AFTER {
                self.controller.update(&measured);
            }
            let signal = signal_for(port, &self.controller);
            self.meter.charge_for_marks(&measured, signal.marking_price);
            publish(state, &signal, seen);
        });
    }

    /// Takes new settings for the same interface and direction, and returns whether they differ.
    /// A new hook leaves the link detached, because only one program can hold its claim.
    pub(super) fn reconfigure(
        &mut self,
        config: LinkConfig,
        datapath: &mut Datapath,
        netlink: &mut Netlink,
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
            && let Err(error) = self.set_capacity(self.config.capacity, netlink)
        {
            log::warn!("{error}");
        }
        if before.hook != self.config.hook {
            self.attachment.detach();
            self.meter.stop();
        }
        self.attachment.configure(&self.config, datapath, netlink);
        self.due = Instant::now();
        true
    }

    pub(super) fn set_capacity(
        &mut self,
        capacity: Capacity,
        netlink: &mut Netlink,
    ) -> Result<Rate> {
        let rate = find_capacity(netlink, capacity, &self.config, self.interface())?;
        self.capacity = capacity;
        self.resize(rate);
        Ok(rate)
    }

    pub(super) fn tend(&mut self, netlink: &mut Netlink) {
        self.attachment.port().into_iter().for_each(Port::turn_away_rivals);
        // An interface that is down has no speed, and keeps the capacity that it had.
        if self.capacity == Capacity::Auto
            && self.is_attached()
            && let Ok(rate) = find_capacity(netlink, Capacity::Auto, &self.config, self.interface())
        {
            self.resize(rate);
        }
    }

    /// Takes note of what has become of the interface with this link's index.
    pub(super) fn follow_interface(&mut self, present: Option<&Interface>, netlink: &mut Netlink) {
        let was_attached = self.is_attached();
        self.attachment.follow(&self.config.name, present, netlink);
        if was_attached && !self.is_attached() {
            self.meter.stop();
        }
    }

    /// Attaches to the interface with the configured name, or with the last one, if there is one.
    pub(super) fn reattach(
        &mut self,
        interfaces: &[Interface],
        datapath: &mut Datapath,
        netlink: &mut Netlink,
    ) {
        let Some(interface) = self.attachment.successor(&self.config, interfaces) else {
            return;
        };
        self.controller =
            Controller::new(&self.config.law, self.controller.capacity(), self.config.buffer);
        if let Err(error) = self.connect(interface, datapath, netlink) {
            log::warn!("{}: {error:#}", self.config.name);
        }
    }

    pub(super) fn status(&self) -> LinkStatus {
        let (signal, capacity) = (self.controller.signal(), self.controller.capacity());
        let (plain, counted) = (signal.marking.plain, self.meter.status());
        let chance = 1.0 - (1.0 - plain.police.get()) * (1.0 - plain.mark_classic.get());
        LinkStatus {
            name: self.config.name.clone(),
            iface: self.interface().name.clone(),
            hook: self
                .attachment
                .port()
                .map_or(self.config.hook.spell(), |port| port.kind().name().to_owned()),
            direction: self.config.direction.name().to_owned(),
            attached: self.is_attached(),
            law: self.config.law.name().to_owned(),
            capacity_bps: capacity.bps().round() as u64,
            target_bps: self.controller.target().bps().round() as u64,
            fair_rate_bps: signal.fair_rate().map(|rate| rate.bps().round() as u64),
            share_bps: signal.share.map(|share| share.rate.bps().round() as u64),
            signal_probability: if signal.share.is_some() {
                counted.signal_probability
            } else {
                chance
            },
            marking_price: signal.marking_price,
            queue_delay_ms: self.controller.backlog().time_at(capacity).as_secs_f64() * 1e3,
            ..counted
        }
    }

    /// `None` if it keeps no flows.
    pub(super) fn flows(&self) -> Option<LinkFlows> {
        let (share, (table, slot)) =
            (self.controller.signal().share?, self.attachment.port()?.flows());
        Some(LinkFlows { name: self.config.name.clone(), table, slot, share: share.rate })
    }

    fn connect(
        &mut self,
        interface: &Interface,
        datapath: &mut Datapath,
        netlink: &mut Netlink,
    ) -> Result<()> {
        let port = self.attachment.attach(&self.config, interface, datapath, netlink)?;
        self.meter.restart(port.totals());
        let hook = port.kind().name();
        self.attachment.configure(&self.config, datapath, netlink);
        if let Some(port) = self.attachment.port() {
            let signal = signal_for(port, &self.controller);
            port.with_state(|state| publish(state, &signal, state.price_word()));
        }
        let (config, place) = (&self.config, self.config.direction.name());
        let (law, capacity) = (config.law.name(), self.controller.capacity());
        log::info!(
            "{}: {law} at {capacity} on the {place} of {}, under {hook}",
            config.name,
            interface.name
        );
        self.last_tick = Instant::now();
        self.due = self.last_tick + self.config.interval;
        Ok(())
    }

    fn resize(&mut self, capacity: Rate) {
        if capacity != self.controller.capacity() {
            log::info!("{}: capacity {capacity}", self.config.name);
            self.controller.resize(capacity);
        }
    }
}

fn signal_for(port: &Port, controller: &Controller) -> Signal {
    let mut signal = controller.signal();
    signal.share.iter_mut().for_each(|share| share.lowers_windows &= port.sees_answers());
    signal
}

/// The rate that `capacity` stands for. A shaper counts only at egress, where it acts.
pub(super) fn find_capacity(
    netlink: &mut Netlink,
    capacity: Capacity,
    config: &LinkConfig,
    interface: &Interface,
) -> Result<Rate> {
    if let Capacity::Fixed(rate) = capacity {
        return Ok(rate);
    }
    let shaped = match config.direction {
        Direction::Egress => netlink.shaped_rate(interface.index)?,
        Direction::Ingress => None,
    };
    let rate =
        shaped.or_else(|| interface.speed(netlink)).map(|rate| rate.max(Price::WIRE_MAX.rate()));
    rate.with_context(|| {
        format!("{} has neither a shaper nor a known link speed: give its capacity", interface.name)
    })
}
