//! The configuration file that a link's daemon is given, in the testbed and in the simulator.

use std::time::Duration;

use router_daemon::groups::{Group, Roster, Way};
use router_daemon::input::Hook;
use router_laws::link::LawChoice;
use router_laws::units::text::Spelled;
use serde_json::{Value, json};

use super::{Link, Members, Scenario, user_address};

/// For the link with this number and its way back, at `time`. Without a law there is no daemon.
pub fn text(scenario: &Scenario, number: usize, time: Duration) -> Option<String> {
    let link = &scenario.links[number];
    let way_back = scenario.opposite(number).map(|way_back| &scenario.links[way_back]);
    let law = link.at(time).1?;
    let directions = [link].into_iter().chain(way_back);
    if let Some(place) = line_place(link) {
        // As its user would have it, who does not know the provider's buffer.
        let rates = directions.map(|direction| told(direction, time));
        let keys = ["iface", "facing"].into_iter().zip(place.map(str::to_owned));
        let keys = keys.chain(["download", "upload"].into_iter().zip(rates));
        let share = link.members.iter().map(|members| ("share", members.sharing.spell()));
        let members = link.members.iter().map(|members| member_tables(scenario, number, members));
        return Some(table(keys.chain(share).collect(), link, law) + &members.collect::<String>());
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
pub fn names(link: &Link) -> [&'static str; 2] {
    match (line_place(link), link.hook) {
        (Some(["in", _]), _) => ["in-download", "in-upload"],
        (Some(_), _) => ["out-download", "out-upload"],
        (None, Hook::Xdp) => ["in", "out"],
        (None, Hook::Tc) => ["out", "in"],
    }
}

/// The interface and what it faces, if the link is given as a download and an upload.
fn line_place(link: &Link) -> Option<[&'static str; 2]> {
    if link.is_inside {
        return Some(["out", "subscribers"]);
    }
    if link.upstream || link.members.is_some() && link.hook == Hook::Xdp {
        return Some(["in", "internet"]);
    }
    link.members.as_ref().map(|_| ["out", "subscribers"])
}

fn member_tables(scenario: &Scenario, link: usize, members: &Members) -> String {
    let groups = members.roster.listed().iter().map(|group| group_table(&members.roster, group));
    let is_own =
        |path: &[usize]| path == [link] || path.first().copied() == scenario.opposite(link);
    let weights =
        scenario.flows.iter().enumerate().filter(|(_, flow)| is_own(&flow.path)).filter_map(
            |(number, flow)| {
                let weight =
                    if flow.has_priority { json!("priority") } else { json!(flow.router_weight?) };
                Some(format!(
                    "[[link.weight]]\nprefixes = '{}'\nweight = {weight}\n",
                    user_address(number)
                ))
            },
        );
    groups.chain(weights).collect()
}

fn group_table(roster: &Roster, group: &Group) -> String {
    let prefixes: Vec<String> = group.prefixes.iter().map(ToString::to_string).collect();
    let mut text = format!(
        "[[link.group]]\nname = {}\nprefixes = {}\nweight = {}\n",
        json!(group.name),
        json!(prefixes),
        group.weight
    );
    text.extend(roster.parent(group).map(|parent| format!("parent = {}\n", json!(parent.name))));
    for (key, plan) in Way::BOTH.map(|way| (way.name(), group.plan(way))) {
        text += &format!("{key}_min = '{}'\n", plan.min.spell());
        text.extend(plan.max.map(|max| format!("{key} = '{}'\n", max.spell())));
    }
    text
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
    keys.extend(link.pacing.map(|pacing| ("pacing", pacing.spell())));
    let line = |key: &str, value: &str| format!("{key} = {}\n", Value::from(value));
    let keys: String = keys.iter().map(|(key, value)| line(key, value)).collect();
    let params: String = law.params().iter().map(|(key, value)| line(key, value)).collect();
    format!("[[link]]\n{keys}[link.params]\n{params}")
}
