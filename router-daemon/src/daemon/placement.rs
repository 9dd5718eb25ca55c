//! Matches the links of a configuration with this machine's interfaces, and with the running links.

use std::collections::{HashMap, HashSet};

use anyhow::{Error, Result, bail};
use router_kernel::netlink::{Interface, Netlink};

use super::link::Link;
use super::sensing::Sizing;
use crate::config::LinkConfig;

pub(super) enum Place<'a> {
    Ready(&'a Interface),
    /// What stands in the way may pass by itself, as it does while a machine starts.
    Awaited(Error),
}

/// What to do about a link whose place is [`Place::Awaited`].
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Patience {
    Wait,
    Refuse,
}

/// Finds what is wrong with `configs` on this machine, without privileges or side effects.
pub(super) fn check(configs: &[LinkConfig], patience: Patience) -> Result<()> {
    let mut netlink = Netlink::open()?;
    let interfaces = netlink.interfaces()?;
    for config in configs {
        if let Some(other) = config.bridge_to.as_ref().filter(|_| patience == Patience::Refuse) {
            Interface::named(&interfaces, other)?;
        }
        match place(config, &interfaces, &mut netlink)? {
            Place::Awaited(cause) if patience == Patience::Refuse => return Err(cause),
            _ => {}
        }
    }
    Ok(())
}

pub(super) fn place<'a>(
    config: &LinkConfig,
    interfaces: &'a [Interface],
    netlink: &mut Netlink,
) -> Result<Place<'a>> {
    let interface = match Interface::named(interfaces, &config.iface) {
        Ok(interface) => interface,
        Err(missing) => return Ok(Place::Awaited(missing.into())),
    };
    match Sizing::find(config.capacity, config, Some(interface), netlink) {
        Ok(_) => Ok(Place::Ready(interface)),
        // It has no speed yet, and perhaps no shaper.
        Err(unknown) if !interface.is_up => Ok(Place::Awaited(unknown)),
        Err(unknown) => Err(unknown),
    }
}

/// For each of `configs`, the running link that it continues: the one on the interface that it
/// names, or else one that knows its interface by that name.
pub(super) fn match_running(
    configs: &[LinkConfig],
    running: &[Link],
    interfaces: &[Interface],
) -> Result<Vec<Option<usize>>> {
    let (mut by_index, mut by_name) = (HashMap::new(), HashMap::new());
    for (number, link) in running.iter().enumerate() {
        let (config, attachment) = (link.config(), link.attachment());
        let present = attachment.interface().map(|present| (present.index, config.direction));
        by_index.extend(present.map(|place| (place, number)));
        by_name.insert((attachment.iface(config), config.direction), number);
        by_name.entry((config.iface.as_str(), config.direction)).or_insert(number);
    }
    let (mut places, mut is_taken) = (HashSet::new(), vec![false; running.len()]);
    let mut continued = |config: &LinkConfig| {
        let place = Interface::find(interfaces, &config.iface)
            .map(|interface| (interface.index, config.direction));
        let namesake = (by_name.get(&(config.iface.as_str(), config.direction)).copied())
            .filter(|number| place.is_none() || !running[*number].is_attached());
        let number = place.and_then(|place| by_index.get(&place).copied()).or(namesake);
        if place.is_some_and(|place| !places.insert(place))
            || number.is_some_and(|number| std::mem::replace(&mut is_taken[number], true))
        {
            bail!("{} is listed under two names: remove one", config.iface);
        }
        Ok(number)
    };
    configs.iter().map(&mut continued).collect()
}
