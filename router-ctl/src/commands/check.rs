//! `router-ctl check`.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use router_daemon::config::{self, Capacity, Config, LinkConfig, Trust};
use router_input::Document;
use router_units::RateRange;
use router_units::text::Spelled;
use serde_json::{Value, json};

use super::{print, print_json};

#[derive(Args)]
pub(crate) struct Options {
    /// The configuration file. Its interfaces need not exist here
    file: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let Config { links, max_flows } = config::parse(&Document::read(&options.file)?)?;
    links.iter().for_each(LinkConfig::log_warnings);
    match options.json {
        true => print_json(
            &json!({ "max_flows": max_flows, "links": links.iter().map(as_json).collect::<Vec<_>>() }),
        ),
        false => {
            let tables: Vec<String> = links.iter().map(as_toml).collect();
            print(format!("max_flows = {max_flows}\n\n{}", tables.join("\n")))
        }
    }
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
        "warnings": link.law.effective().warnings,
    })
}

/// The link with every default written out. It is itself a valid file.
fn as_toml(link: &LinkConfig) -> String {
    // JSON's strings are TOML's too.
    let line = |key: &str, value: &str| format!("{key} = {}", Value::from(value));
    let params: Vec<String> =
        link.law.effective().params.iter().map(|(key, value)| line(key, value)).collect();
    [
        "[[link]]".to_owned(),
        line("name", &link.name),
        line("iface", &link.iface),
        line("direction", link.direction.name()),
        line("hook", &link.hook.spell()),
        line("capacity", &link.capacity.spell()),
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
}
