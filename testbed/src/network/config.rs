//! The configuration file of a router's daemon.

use std::time::Duration;

use router_input::Hook;
use router_laws::link::LawChoice;
use router_scenario::scenario::{Link, Scenario};
use router_units::text::Spelled;
use serde_json::Value;

/// For the link with this number and its way back, at `time`. Without a law there is no daemon.
pub(super) fn text(scenario: &Scenario, number: usize, time: Duration) -> Option<String> {
    let link = &scenario.links[number];
    let way_back = scenario.opposite(number).map(|way_back| &scenario.links[way_back]);
    let law = link.at(time).1?;
    let directions = [link].into_iter().chain(way_back);
    if link.upstream {
        // As its user would have it, who does not know the provider's buffer.
        let rates = directions.map(|direction| told(direction, time));
        let keys = [("iface", "in".to_owned())].into_iter();
        return Some(table(
            keys.chain(["download", "upload"].into_iter().zip(rates)).collect(),
            link,
            law,
        ));
    }
    let own = |(direction, iface): (&Link, &str)| {
        let keys = vec![
            ("iface", iface.to_owned()),
            ("capacity", told(direction, time)),
            ("buffer", link.buffer.spell()),
        ];
        table(keys, link, law)
    };
    Some(directions.zip(names(link)).map(own).collect())
}

/// The capacity that the daemon is given. It never hears of a trace.
fn told(link: &Link, time: Duration) -> String {
    match link.told {
        Some(told) => told.spell(),
        None if link.trace.is_some() => link.capacity.spell(),
        None => link.at(time).0.spell(),
    }
}

/// What the daemon calls `link` and its way back. A link with a `capacity` has its interface's name.
pub(super) fn names(link: &Link) -> [&'static str; 2] {
    match link.hook {
        _ if link.upstream => ["in-download", "in-upload"],
        Hook::Xdp => ["in", "out"],
        Hook::Tc => ["out", "in"],
    }
}

/// A `[[link]]` with `keys`, and with those that every kind of link has.
fn table(mut keys: Vec<(&str, String)>, link: &Link, law: &LawChoice) -> String {
    keys.extend([
        ("hook", link.hook.spell()),
        ("law", law.name().to_owned()),
        ("queue", link.queue.spell()),
        ("interval", link.interval.spell()),
    ]);
    keys.extend(link.trust.clone().map(|trust| ("trust", trust)));
    let line = |key: &str, value: &str| format!("{key} = {}\n", Value::from(value));
    let keys: String = keys.iter().map(|(key, value)| line(key, value)).collect();
    let params: String = law.params().iter().map(|(key, value)| line(key, value)).collect();
    format!("[[link]]\n{keys}[link.params]\n{params}")
}
