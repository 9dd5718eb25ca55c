//! The links of pods, which follow the limits that the CNI plugin leaves on their veths.

use std::collections::HashMap;

use anyhow::{Context, Result, bail};
use router_kernel::netlink::Interface;
use router_laws::units::Rate;

use super::Links;
use crate::config::{LinkConfig, LinkFlags};
use crate::daemon::link::Link;
use crate::pod::Pod;

impl Links {
    /// From now on. `flags` are for all of their links.
    pub(in crate::daemon) fn take_on_pods(&mut self, flags: &LinkFlags) -> Result<()> {
        let rate = Some(Rate::from_bps(1e9));
        let any = Pod { key: String::new(), download: rate, upload: rate, name: String::new() };
        flags.pod_links("veth", &any)?;
        self.pod_flags = Some(flags.clone());
        Ok(self.look_at_interfaces()?)
    }

    /// Fails unless all that the pod with this key is limited to is in force.
    pub(in crate::daemon) fn follow_pod(&mut self, key: &str) -> Result<String> {
        self.pod_flags.as_ref().context("this daemon takes no pods: start it with --cni")?;
        self.look_at_interfaces()?;
        let is_its = |link: &&Link| link.config().pod.as_ref().is_some_and(|pod| pod.key == key);
        let own: Vec<&Link> = self.links.iter().filter(is_its).collect();
        match own.iter().find(|link| !link.is_attached()) {
            Some(link) => {
                bail!("{}", link.status(&self.translator).iface_problem.unwrap_or_default())
            }
            None if own.is_empty() => {
                bail!("the daemon sees no such pod: is it in the host's network namespace?")
            }
            None => Ok(format!("{} links", own.len())),
        }
    }

    pub(super) fn pod_configs(&self) -> impl Iterator<Item = LinkConfig> {
        self.links.iter().map(Link::config).filter(|config| config.pod.is_some()).cloned()
    }

    /// Removes the links of limits that are gone, and adds those of new ones, not yet attached.
    pub(super) fn follow_pods(&mut self, interfaces: &[Interface]) -> router_kernel::Result<()> {
        let Some(flags) = self.pod_flags.clone() else {
            return Ok(());
        };
        let listed: HashMap<u32, &Interface> =
            interfaces.iter().map(|own| (own.index, own)).collect();
        for number in (0..self.links.len()).rev() {
            let link = &self.links[number];
            let Some(pod) = &link.config().pod else { continue };
            // A list may miss an interface that stays.
            let labelled = match link.attachment().interface() {
                Some(veth) => match listed.get(&veth.index) {
                    Some(veth) => Pod::on(veth),
                    None => self.kernel.netlink.interface(veth.index)?.as_ref().and_then(Pod::on),
                },
                None => Interface::find(interfaces, &link.config().iface).and_then(Pod::on),
            };
            if labelled.as_ref() != Some(pod) {
                log::info!("{}: removed with the limits of {}", link.config().name, pod.name);
                self.links.remove(number);
                // Each detachment waits for the kernel. A failure here comes again in `run_due`.
                let _ = self.run_links();
            }
        }
        let running: Vec<String> =
            self.pod_configs().filter_map(|link| Some(link.pod?.key)).collect();
        for (veth, pod) in interfaces.iter().filter_map(|own| Some((own, Pod::on(own)?))) {
            if !running.contains(&pod.key)
                && let Err(error) = self.add_pod(&flags, veth, &pod)
            {
                log::warn!("{}: the limits of {} are not in force: {error:#}", veth.name, pod.name);
            }
        }
        Ok(())
    }

    fn add_pod(&mut self, flags: &LinkFlags, veth: &Interface, pod: &Pod) -> Result<()> {
        for config in flags.pod_links(&veth.name, pod)? {
            self.links.push(Link::new(config, &mut self.kernel.netlink)?);
        }
        Ok(())
    }
}
