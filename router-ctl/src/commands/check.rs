//! `router-ctl check`.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use router_daemon::config::{self, Capacity, Config, LinkConfig, Members, SubscriberFiles, Trust};
use router_daemon::groups::{Builder, Group, Kind, Roster, Way};
use router_daemon::input::{Document, Faults, Files};
use router_laws::units::text::Spelled;
use router_laws::units::{Rate, RateRange};
use serde_json::{Value, json};

use super::{print, print_json};

#[derive(Args)]
pub(crate) struct Options {
    /// The configuration file. Its interfaces need not exist here
    #[arg(required_unless_present = "subscribers")]
    file: Option<PathBuf>,
    /// Subscribers, in the format of LibreQoS's ShapedDevices.csv
    #[arg(long, value_name = "FILE.csv")]
    subscribers: Option<PathBuf>,
    /// Their sites, in the format of LibreQoS's network.json
    #[arg(long, value_name = "FILE.json", requires = "subscribers")]
    network: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let mut faults = Faults::default();
    let read = |path: &PathBuf| config::parse(&Document::read(path)?);
    let config: Option<Config> =
        faults.keep_all(options.file.as_ref().map(read).transpose()).flatten();
    let files = SubscriberFiles {
        subscribers: options.subscribers.clone(),
        network: options.network.clone(),
    };
    let own = faults.keep_all(files.read(Builder::default(), &mut Files::Disk)).unwrap_or_default();
    faults.finish()?;
    let links = config.as_ref().map_or(&[][..], |config| &config.links);
    let rosters: Vec<&Roster> = config.iter().flat_map(Config::rosters).chain([&own]).collect();
    let warnings: Vec<&String> = rosters.iter().flat_map(|roster| &roster.warnings).collect();
    warnings.iter().for_each(|warning| log::warn!("{warning}"));
    links.iter().for_each(LinkConfig::log_warnings);
    if options.json {
        let groups = rosters
            .iter()
            .flat_map(|roster| roster.listed().iter().map(|group| group_as_json(roster, group)));
        return print_json(&json!({
            "max_flows": config.as_ref().map(|config| config.max_flows),
            "links": links.iter().map(as_json).collect::<Vec<_>>(),
            "groups": groups.collect::<Vec<_>>(),
            "warnings": warnings,
        }));
    }
    if let Some(Config { max_flows, .. }) = &config {
        let tables: Vec<String> = links.iter().map(as_toml).collect();
        print(format!("max_flows = {max_flows}\n\n{}", tables.join("\n")))?;
    }
    rosters
        .into_iter()
        .filter(|roster| !roster.groups.is_empty())
        .try_for_each(|roster| print(summary(roster)))
}

/// A comment, so that what `check` prints stays a valid file.
fn summary(roster: &Roster) -> String {
    let of_kind = |kind| roster.groups.iter().filter(|group| group.kind == kind).count();
    let prefixes: usize = roster.listed().iter().map(|group| group.prefixes.len()).sum();
    let (subscribers, others) = (of_kind(Kind::Circuit), of_kind(Kind::Node));
    format!(
        "# {subscribers} subscribers and {others} other groups, with {prefixes} prefixes. --json lists them.\n"
    )
}

fn group_as_json(roster: &Roster, group: &Group) -> Value {
    let ([download, upload], bps) =
        (Way::BOTH.map(|way| group.plan(way)), |rate: Rate| rate.bps() as u64);
    json!({
        "name": group.name,
        "id": group.id,
        "parent": roster.parent(group).map(|parent| &parent.name),
        "prefixes": group.prefixes.iter().map(ToString::to_string).collect::<Vec<_>>(),
        "macs": group.macs.iter().map(ToString::to_string).collect::<Vec<_>>(),
        "download_bps": download.max.map(bps),
        "upload_bps": upload.max.map(bps),
        "download_min_bps": bps(download.min),
        "upload_min_bps": bps(upload.min),
        "weight": group.weight,
    })
}

fn weights_as_json(members: &Members) -> Vec<Value> {
    let rules = members.weights.iter().map(|rule| {
        let prefixes: Vec<String> = rule.prefixes.iter().map(ToString::to_string).collect();
        let ports: Vec<String> =
            rule.ports.iter().map(|[low, high]| format!("{low}-{high}")).collect();
        let weight = rule.weight.map_or(json!("priority"), Value::from);
        let mark = rule.mark.map(|mark| mark.spell());
        json!({ "weight": weight, "prefixes": prefixes, "ports": ports, "dscp": rule.dscps, "mark": mark })
    });
    rules.collect()
}

fn as_json(link: &LinkConfig) -> Value {
    let range = match link.capacity {
        Capacity::Given(range) => Some(range),
        Capacity::Auto => None,
    };
    json!({
        "name": link.name,
        "iface": link.iface,
        "direction": link.direction.name(),
        "hook": link.hook.spell(),
        "bridge_to": link.bridge_to,
        "pacing": link.pacing.spell(),
        "law": link.law.name(),
        "capacity_bps": range.and_then(RateRange::fixed).map(|rate| rate.bps() as u64),
        "capacity_range_bps": (range.filter(|range| range.fixed().is_none()))
            .map(|range| [range.lowest(), range.highest()].map(|end| end.bps() as u64)),
        "params": link.law.effective().params,
        "queue": link.queue.spell(),
        "interval_ms": link.interval.as_secs_f64() * 1e3,
        "buffer_ms": link.buffer.as_secs_f64() * 1e3,
        "overhead": link.overhead,
        "framing": link.framing.map(|keywords| keywords.spell()),
        "udp_ports": link.udp_ports,
        "trust": match &link.trust {
            Trust::All => vec!["0.0.0.0/0".to_owned(), "::/0".to_owned()],
            Trust::Only(prefixes) => prefixes.iter().map(ToString::to_string).collect(),
        },
        "share": link.members.sharing.spell(),
        "priority": link.members.priority.0.map(|part| part.get()),
        "echoes": link.echoes,
        "weights": weights_as_json(&link.members),
        "warnings": link.law.effective().warnings,
    })
}

/// The link with every default written out. It is itself a valid file, but leaves groups and hosts out.
fn as_toml(link: &LinkConfig) -> String {
    // JSON's strings are TOML's too.
    let line = |key: &str, value: &str| format!("{key} = {}", Value::from(value));
    let params: Vec<String> =
        link.law.effective().params.iter().map(|(key, value)| line(key, value)).collect();
    let bridge_to = link.bridge_to.as_ref().map(|other| line("bridge_to", other) + "\n");
    [
        "[[link]]".to_owned(),
        line("name", &link.name),
        line("iface", &link.iface),
        line("direction", link.direction.name()),
        line("hook", &link.hook.spell()),
        line("capacity", &link.capacity.spell()),
        line("pacing", &link.pacing.spell()),
        line("echoes", &link.echoes.spell()),
        line("priority", &link.members.priority.spell()),
        line("trust", &link.trust.spell()),
        line("law", link.law.name()),
        format!("params = {{ {} }}", params.join(", ")),
        line("queue", &link.queue.spell()),
        line("interval", &link.interval.spell()),
        line("buffer", &link.buffer.spell()),
        match link.framing {
            Some(keywords) => line("framing", &keywords.spell()),
            None => format!("overhead = {}", link.overhead),
        },
        format!("udp_ports = {:?}\n", link.udp_ports),
    ]
    .join("\n")
        + &bridge_to.unwrap_or_default()
        + &weights_as_json(&link.members).iter().map(weight_as_toml).collect::<String>()
}

fn weight_as_toml(rule: &Value) -> String {
    let lines = rule
        .as_object()
        .into_iter()
        .flatten()
        .filter(|(_, value)| !value.is_null())
        .map(|(key, value)| format!("{key} = {value}\n"));
    format!("[[link.weight]]\n{}", lines.collect::<String>())
}
