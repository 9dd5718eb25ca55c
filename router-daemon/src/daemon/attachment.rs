//! The place where a program is attached: one direction of one interface, which may come and go.

use crate::input::Hook;
use anyhow::{Context, Result, ensure};
use router_common::framing::Framing;
use router_kernel::datapath::{Datapath, Parked, Placed, Port, ProgramKind, Wanted};
use router_kernel::netlink::{Interface, Netlink};
use router_kernel::shaping::Watcher;

use super::control_loop::ControlLoop;
use super::echoes::Echoes;
use super::opposite::Pairs;
use super::state::Capacities;
use super::wake_ups::WakeUps;
use crate::cautions;
use crate::config::LinkConfig;

/// The daemon's ways into the kernel, which all links share.
pub(super) struct Kernel {
    pub datapath: Datapath,
    pub netlink: Netlink,
    pub watcher: Watcher,
    pub pairs: Pairs,
    pub wake_ups: WakeUps,
    pub echoes: Echoes,
    pub capacities: Capacities,
}

#[derive(Default)]
pub(super) struct Attachment {
    /// As last seen, if ever.
    last_interface: Option<Interface>,
    /// `None` while the interface is missing.
    port: Option<Port>,
    /// Its flows meanwhile, since connections can outlast a PPP session.
    parked: Option<Parked>,
}

impl Attachment {
    /// The one that the program is on.
    pub(super) fn interface(&self) -> Option<&Interface> {
        self.port.as_ref().and(self.last_interface.as_ref())
    }

    /// The interface's latest name.
    pub(super) fn iface<'a>(&'a self, config: &'a LinkConfig) -> &'a str {
        self.last_interface.as_ref().map_or(&config.iface, |interface| &interface.name)
    }

    pub(super) fn port(&self) -> Option<&Port> {
        self.port.as_ref()
    }

    /// Whether its program may be missing with no news of interfaces to say so.
    pub(super) fn can_detach_unnoticed(&self) -> bool {
        self.port.as_ref().is_none_or(Port::has_filter)
    }

    /// The table has `room` for so many groups.
    pub(super) fn attach(
        &mut self,
        config: &LinkConfig,
        room: u32,
        interface: &Interface,
        Kernel { datapath, netlink, .. }: &mut Kernel,
    ) -> Result<()> {
        let (wanted, parked) = (wanted(config, room), self.parked.take());
        self.port = Some(datapath.attach(netlink, interface, config.direction, wanted, parked)?);
        self.last_interface = Some(interface.clone());
        self.warn_of_hook(config);
        Ok(())
    }

    /// All that can fail in a change to the hook of `config`. Nothing changes until [`Self::hand_over`].
    pub(super) fn prepare_hook(
        &self,
        config: &LinkConfig,
        room: u32,
        Kernel { datapath, netlink, .. }: &mut Kernel,
    ) -> Result<Option<Placed>> {
        let Some((port, interface)) = self.port().zip(self.interface()) else {
            return Ok(None);
        };
        Ok(datapath.prepare_hook(port, netlink, interface, wanted(config, room))?)
    }

    pub(super) fn hand_over(&mut self, successor: Placed, config: &LinkConfig) {
        if let Some(port) = &mut self.port {
            port.hand_over(successor);
        }
        self.warn_of_hook(config);
    }

    /// The next attachment starts with no flows.
    pub(super) fn detach(&mut self) {
        (self.port, self.parked) = (None, None);
    }

    /// Loads programs with `room` for more groups. The old ones run until [`Self::switch_programs`].
    pub(super) fn regrow(&mut self, room: u32, kernel: &mut Kernel) -> Result<()> {
        let (port, interface) =
            self.port.as_mut().zip(self.last_interface.as_ref()).context("it is not attached")?;
        ensure!(!port.is_bridged(), "its fast path must be made anew");
        Ok(kernel.datapath.regrow(port, interface, room)?)
    }

    pub(super) fn switch_programs(&mut self, kernel: &mut Kernel) -> Result<()> {
        Ok(self.port.iter_mut().try_for_each(|port| port.switch_programs(&mut kernel.netlink))?)
    }

    pub(super) fn set_framing(&self, framing: Framing) {
        self.port
            .iter()
            .for_each(|port| port.with_state(|state| state.format.set_framing(framing)));
    }

    /// Gives the programs all of `config` but the law's signal and the framing.
    pub(super) fn configure(
        &mut self,
        config: &LinkConfig,
        Kernel { datapath, netlink, .. }: &mut Kernel,
    ) {
        let Some((port, interface)) = self.port.as_mut().zip(self.last_interface.as_ref()) else {
            return;
        };
        port.with_state(|state| ControlLoop::configure(config, state));
        if !config.needs_answers() {
            port.detach_answers();
        } else if !port.sees_answers()
            && let Err(error) = datapath.attach_answers(port, netlink, interface)
        {
            log::warn!("{}: TCP gets marks and drops in place of windows: {error}", config.name);
        }
    }

    /// Takes note of what has become of the interface, which a list gave as `listed`. Only the
    /// kernel's word that it is gone detaches the program. `name` is for the log.
    pub(super) fn follow(
        &mut self,
        name: &str,
        listed: Option<&Interface>,
        netlink: &mut Netlink,
    ) -> router_kernel::Result<()> {
        let Some((port, last)) = self.port.as_ref().zip(self.last_interface.as_mut()) else {
            return Ok(());
        };
        let present = match listed {
            Some(listed) => Some(listed.clone()),
            None => netlink.interface(last.index)?,
        };
        match present {
            Some(interface) if port.is_attached(netlink)? => {
                if interface.name != last.name {
                    log::info!("{name}: {} is now named {}", last.name, interface.name);
                }
                *last = interface;
            }
            // Packets pass it unseen, so what is known of its flows no longer holds.
            Some(_) => self.port = None,
            None => self.parked = self.port.take().and_then(Port::park),
        }
        Ok(())
    }

    /// The interface with the configured name, or else with the last one.
    pub(super) fn successor<'a>(
        &self,
        config: &LinkConfig,
        interfaces: &'a [Interface],
    ) -> Option<&'a Interface> {
        Interface::find(interfaces, &config.iface)
            .or_else(|| Interface::find(interfaces, self.iface(config)))
    }

    fn warn_of_hook(&self, config: &LinkConfig) {
        if self.port().is_some_and(|port| port.kind() == ProgramKind::Xdp)
            && let Some(caution) = self.interface().and_then(cautions::of_xdp)
        {
            log::warn!("{}: {caution}", config.name);
        }
    }
}

fn wanted(config: &LinkConfig, groups: u32) -> Wanted {
    let kind = match config.hook {
        Hook::Tc => ProgramKind::Tc,
        Hook::Xdp => ProgramKind::Xdp,
    };
    Wanted { kind, groups, is_bridged: config.bridge_to.is_some() }
}
