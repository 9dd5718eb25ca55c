//! `cargo xtask compare`: a home's scenarios under each contender, as tables.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::Args;
use router_daemon::table::Table;
use router_laws::units::Rate;
use router_sim::builtin;
use testbed::home::{Contender, Family, Figures, Trial};

use crate::spelled;

#[derive(Args)]
pub(crate) struct Options {
    /// Scenario files or built-in names [default: all under home/]
    scenarios: Vec<PathBuf>,
    /// What to run on the router
    #[arg(long, value_delimiter = ',', default_value = "sqm,router-ctl")]
    under: Vec<Contender>,
    /// In place of the line's capacity
    #[arg(long, value_name = "RATE", value_parser = spelled::<Rate>)]
    down: Option<Rate>,
    /// In place of its reverse capacity
    #[arg(long, value_name = "RATE", value_parser = spelled::<Rate>)]
    up: Option<Rate>,
    /// In place of every flow's round trip
    #[arg(long, value_name = "TIME", value_parser = spelled::<Duration>)]
    rtt: Option<Duration>,
    /// Use IPv6, without NAT
    #[arg(long)]
    ipv6: bool,
    /// Put all but the call into one tunnel
    #[arg(long, conflicts_with = "ipv6")]
    tunnel: bool,
    /// Start the contender this far into the run
    #[arg(long, value_name = "TIME", value_parser = spelled::<Duration>)]
    late: Option<Duration>,
    /// Also print what the simulator makes of the same
    #[arg(long, conflicts_with_all = ["ipv6", "tunnel", "late"])]
    simulated: bool,
    /// Also print what each of the call's datagrams waited
    #[arg(long)]
    echoes: bool,
    /// Of so many hands of scenarios, run the one with this number
    #[arg(long, num_args = 2, default_values = ["1", "0"], hide = true)]
    deal: Vec<usize>,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let built_in = builtin::SCENARIOS.iter().map(|(name, _)| *name);
    let names: Vec<PathBuf> = match options.scenarios.is_empty() {
        true => built_in.filter(|name| name.starts_with("home/")).map(PathBuf::from).collect(),
        false => options.scenarios.clone(),
    };
    for name in names.iter().skip(options.deal[1]).step_by(options.deal[0].max(1)) {
        let mut scenario = builtin::load(name)?;
        for (link, rate) in scenario.links.iter_mut().zip([options.down, options.up]) {
            link.capacity = rate.unwrap_or(link.capacity);
        }
        for flow in &mut scenario.flows {
            flow.base_rtt = options.rtt.unwrap_or(flow.base_rtt);
        }
        let family = match (options.ipv6, options.tunnel) {
            (true, _) => Family::Ipv6,
            (_, true) => Family::Tunnel,
            _ => Family::Ipv4,
        };
        let mut all = Vec::new();
        for &contender in &options.under {
            let trial = Trial::new(scenario.clone(), contender);
            let outcome = Trial { family, late_start: options.late, ..trial }.run()?;
            if options.echoes {
                let waits = outcome.echoes.iter().map(|echo| echo.added.map(milliseconds));
                println!(
                    "{}",
                    waits.map(|wait| wait.unwrap_or("lost".into()) + " ").collect::<String>()
                );
            }
            all.push(outcome.figures);
        }
        print!("{}\n{}", name.display(), table(&all));
        if options.simulated {
            let each = options.under.iter().map(|&own| Figures::simulated(&scenario, own));
            let all: Vec<Figures> = each.filter_map(Result::transpose).collect::<Result<_>>()?;
            print!("The same, simulated\n{}", table(&all));
        }
    }
    Ok(())
}

pub(crate) fn table(all: &[Figures]) -> Table {
    let mut table = Table::new(&[
        "Under",
        "Call p50, ms",
        "p99, ms",
        "Call lost",
        "Down, Mbit/s",
        "Up, Mbit/s",
        "Page, ms",
        "Dropped",
    ]);
    let percent = |part: f64| format!("{:.2}%", part * 100.0);
    table.rows.extend(all.iter().map(|figures| {
        vec![
            figures.contender.name().to_owned(),
            format!("{:.1}", figures.call_p50_ms),
            format!("{:.1}", figures.call_p99_ms),
            percent(figures.call_loss),
            format!("{:.2}", figures.download_mbps),
            format!("{:.2}", figures.upload_mbps),
            figures.page_ms.map_or("-".to_owned(), |time| format!("{time:.0}")),
            percent(figures.loss),
        ]
    }));
    table
}

fn milliseconds(time: Duration) -> String {
    format!("{:.1}", time.as_secs_f64() * 1e3)
}
