//! Tells the links that have groups which machine is behind each address.

use anyhow::Result;

use super::Links;
use crate::daemon::link::Link;
use crate::daemon::machines::MachineWatch;
use crate::daemon::translator::{Client, View};
use crate::groups::Sharing;

impl Links {
    /// Starts what the present links need for that.
    pub(super) fn look_for_machines(&mut self) -> Result<()> {
        let client = |link: &mut Link| {
            let view = View::of(link.config())?;
            Some(Client { view, table: link.groups()?.table()?.clone() })
        };
        self.translator.serve(self.links.iter_mut().filter_map(client).collect())?;
        let needs_machines = |link: &Link| {
            let members = &link.config().members;
            members.sharing == Sharing::Host || members.lists_machines()
        };
        if self.machines.is_none() && self.links.iter().any(needs_machines) {
            self.machines = Some(MachineWatch::start()?);
        }
        self.introduce_machines();
        Ok(())
    }

    pub(super) fn follow_machines(&mut self) {
        if self.machines.as_mut().is_some_and(MachineWatch::refresh) {
            self.introduce_machines();
        }
    }

    fn introduce_machines(&mut self) {
        if let Some(watch) = &self.machines {
            self.links
                .iter_mut()
                .filter_map(Link::groups)
                .for_each(|groups| groups.meet(watch.latest()));
        }
    }
}
