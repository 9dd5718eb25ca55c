//! A link's watch for traffic that goes around it.

use router_kernel::netlink::Interface;

use super::Link;
use crate::daemon::bypass::Stack;
use crate::daemon::device_counters::DeviceCounters;
use crate::inner::Addressing;

impl Link {
    pub(in crate::daemon) fn follow_stack(&mut self, all: &[Interface], addressing: &Addressing) {
        let stack = self.attachment.interface().map(|own| Stack::of(own, all, addressing));
        self.bypass.follow(stack.unwrap_or_default());
    }

    pub(in crate::daemon) fn look_for_bypass(&mut self, devices: &DeviceCounters) {
        let Some(totals) = self.attachment.port().map(|port| port.totals()) else {
            return;
        };
        if self.bypass.look(devices, self.config.direction, &totals) {
            self.bypass.problem().inspect(|problem| log::warn!("{}: {problem}", self.config.name));
        }
    }
}
