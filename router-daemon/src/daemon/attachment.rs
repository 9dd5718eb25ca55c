//! The place where a program is attached: one direction of one interface, which may come and go.

use anyhow::Result;
use router_input::Hook;
use router_kernel::datapath::{Datapath, Port, ProgramKind};
use router_kernel::netlink::{Interface, Netlink};

use crate::config::{LinkConfig, Trust};

pub(super) struct Attachment {
    /// As last seen.
    interface: Interface,
    /// `None` while the interface is missing.
    port: Option<Port>,
}

impl Attachment {
    /// With no program yet.
    pub(super) fn at(interface: &Interface) -> Self {
        Self { interface: interface.clone(), port: None }
    }

    pub(super) fn interface(&self) -> &Interface {
        &self.interface
    }

    pub(super) fn port(&self) -> Option<&Port> {
        self.port.as_ref()
    }

    /// Whether its program may be missing with no news of interfaces to say so.
    pub(super) fn can_detach_unnoticed(&self) -> bool {
        self.port.as_ref().is_none_or(Port::has_filter)
    }

    pub(super) fn attach(
        &mut self,
        config: &LinkConfig,
        interface: &Interface,
        datapath: &mut Datapath,
        netlink: &mut Netlink,
    ) -> Result<&Port> {
        let kind = match config.hook {
            Hook::Tc => ProgramKind::Tc,
            Hook::Xdp => ProgramKind::Xdp,
        };
        let port = datapath.attach(netlink, interface, config.direction, kind)?;
        self.interface = interface.clone();
        Ok(self.port.insert(port))
    }

    pub(super) fn detach(&mut self) {
        self.port = None;
    }

    /// Gives the programs all of `config` that is not the law's signal.
    pub(super) fn configure(
        &mut self,
        config: &LinkConfig,
        datapath: &mut Datapath,
        netlink: &mut Netlink,
    ) {
        let Some(port) = &mut self.port else {
            return;
        };
        port.with_state(|state| {
            state.format.set_udp_ports(&config.udp_ports);
            match &config.trust {
                Trust::All => state.trust.believe_all(),
                Trust::Only(prefixes) => state.trust.believe_only(
                    prefixes.iter().map(|prefix| (prefix.addr(), prefix.prefix_len())),
                ),
            }
        });
        if !config.law.lowers_windows() {
            port.detach_answers();
        } else if !port.sees_answers()
            && let Err(error) = datapath.attach_answers(port, netlink, &self.interface)
        {
            log::warn!("{}: TCP gets marks and drops in place of windows: {error}", config.name);
        }
    }

    /// Takes note of what has become of the interface with this index. `name` is for the log.
    pub(super) fn follow(
        &mut self,
        name: &str,
        present: Option<&Interface>,
        netlink: &mut Netlink,
    ) {
        let Some(port) = &self.port else {
            return;
        };
        match present {
            Some(interface) if port.is_attached(netlink) => {
                if interface.name != self.interface.name {
                    log::info!("{name}: {} is now named {}", self.interface.name, interface.name);
                }
                self.interface = interface.clone();
            }
            _ => {
                log::warn!("{name}: {} is gone; waiting for it to come back", self.interface.name);
                self.detach();
            }
        }
    }

    /// The interface with the configured name, or else with the last one.
    pub(super) fn successor<'a>(
        &self,
        config: &LinkConfig,
        interfaces: &'a [Interface],
    ) -> Option<&'a Interface> {
        let named = |name: &String| interfaces.iter().find(|interface| interface.name == *name);
        named(&config.iface).or_else(|| named(&self.interface.name))
    }
}
