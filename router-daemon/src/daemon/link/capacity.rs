//! What a link takes its capacity to be: given, read from its interface, or searched for.

use std::time::{Duration, Instant};

use anyhow::Result;
use router_common::framing::Framing;
use router_kernel::netlink::Interface;
use router_laws::units::{Rate, RateRange};

use super::Link;
use crate::config::Capacity;
use crate::daemon::attachment::Kernel;
use crate::daemon::sensing::{Sensing, Sizing};
use crate::daemon::state::Capacities;

const WARNING_PERIOD: Duration = Duration::from_secs(3600);

impl Link {
    /// Returns the rate, unless that must wait for the interface.
    pub(in crate::daemon) fn set_capacity(
        &mut self,
        capacity: Capacity,
        kernel: &mut Kernel,
    ) -> Result<Option<RateRange>> {
        let interface = self.attachment.interface();
        let sizing = Sizing::find(capacity, &self.config, interface, &mut kernel.netlink)?;
        self.capacity = capacity;
        sizing.into_iter().for_each(|sizing| self.resize(sizing));
        self.control.controller.forget_findings();
        self.watch(kernel);
        Ok(sizing.map(|sizing| sizing.range))
    }

    pub(in crate::daemon) fn follow_capacity(&mut self) {
        if self.capacity != Capacity::Auto {
            return;
        }
        match self.attachment.interface().and_then(|present| self.sensing.new_sizing(present)) {
            None => {}
            Some(Ok(sizing)) => self.resize(sizing),
            Some(Err(unknown)) => {
                self.report(format!(
                    "staying at {}: {unknown}",
                    self.control.controller.capacity()
                ));
            }
        }
    }

    pub(super) fn watch(&mut self, kernel: &mut Kernel) {
        if let Some(interface) = self.attachment.interface() {
            self.sensing = Sensing::of(interface, &self.config, self.capacity, &kernel.watcher);
        }
        let has_range = matches!(self.capacity, Capacity::Given(range) if range.fixed().is_none());
        let place = self.attachment.interface().zip(self.attachment.port());
        let join = |(interface, port): (&Interface, _)| {
            kernel
                .echoes
                .join(&self.config, interface.index, port)
                .map_err(|error| error.to_string())
        };
        self.echoes = place.filter(|_| has_range && self.config.may_send_echoes()).map(join);
    }

    pub(in crate::daemon) fn note_learned(&self, state: &mut Capacities, now: Instant) {
        if let Some(capacity) = self.control.controller.learned_capacity() {
            state.note_capacity(&self.config.name, &self.config.iface, capacity, now);
        }
    }

    /// Why its search cannot go on with the load that it has.
    pub(super) fn search_problem(&self) -> Option<String> {
        let cause = match &self.echoes {
            _ if !self.control.controller.searches_blindly() => return None,
            Some(Ok(_)) => "no host answers its echo requests",
            Some(Err(cause)) => cause,
            None => "it sends no echo requests",
        };
        Some(format!(
            "the capacity cannot be found now, since too little of its load is TCP with windows, and {cause}"
        ))
    }

    pub(super) fn framing(&self) -> Framing {
        self.sizing.map_or(Framing::NONE, |sizing| sizing.framing(&self.config))
    }

    pub(super) fn resize(&mut self, sizing: Sizing) {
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

    pub(super) fn search(&mut self) {
        if let Some(Sizing { range, .. }) = self.sizing {
            self.control.search(&self.config, range);
        }
    }

    /// The capacity that it was given, and a lower one that its queue keeps showing.
    pub(super) fn overestimate(&self) -> Option<(Rate, Rate)> {
        self.sizing?.range.fixed().zip(self.control.controller.lower_capacity_found())
    }

    pub(super) fn warn_of_capacity(&mut self, now: Instant) {
        let overestimate = |(given, found)| {
            format!(
                "the capacity of {given} looks too high, and seems to be {found}: lower it, or give a range"
            )
        };
        if self.last_warning.is_none_or(|then| now - then >= WARNING_PERIOD)
            && let Some(warning) =
                self.overestimate().map(overestimate).or_else(|| self.search_problem())
        {
            log::warn!("{}: {warning}", self.config.name);
            self.last_warning = Some(now);
        }
    }
}
