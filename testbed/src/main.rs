//! The privileged half of `cargo xtask demo`, `testbed` and `bench`.

mod bench;
mod generate;
mod soak;

use std::net::IpAddr;
use std::os::unix::fs::chown;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;
use std::{env, fs};

use anyhow::{Result, ensure};
use clap::{Args, Parser};
use router_scenario::builtin;
use router_scenario::report::{self, Run};
use router_scenario::scenario::{Sizes, Transport};
use router_units::Bytes;
use router_units::text::{ParseError, Spelled};
use testbed::process::built;
use testbed::run::{run, run_with_accounts, without_control};
use testbed::{http, interrupt};

/// Each scenario, and what it shows.
const DEMO: [(&str, &str); 3] = [
    (
        "alone/round-trips-cubic",
        "Two flows with a round trip of 20 ms and two of 80 ms, with no agent anywhere",
    ),
    ("alone/download", "Eight downloads behind a provider's 200 ms buffer, with no agent anywhere"),
    ("live/tcp-weights", "Two flows under host agents, with weights 1 and 3"),
];

#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Command {
    /// Run one network without and with control, and compare the two
    Demo,
    /// Run a scenario on namespaces and veths
    Testbed(RunOptions),
    /// Measure the datapath, the controller and the simulator
    Bench(bench::Options),
    /// Send packets with rate records out of an interface, as fast as one core can
    Generate(generate::Options),
    /// Run flows and inject faults
    Soak {
        /// How long for
        #[arg(long, default_value = "10min", value_parser = spelled::<Duration>)]
        time: Duration,
    },
    #[command(hide = true)]
    Serve,
    #[command(hide = true)]
    Fetch {
        server: IpAddr,
        per_second: f64,
        #[arg(value_parser = spelled::<Bytes>)]
        size: Bytes,
        #[arg(value_parser = spelled::<Sizes>)]
        sizes: Sizes,
        #[arg(value_parser = spelled::<Duration>)]
        time: Duration,
        seed: u64,
    },
}

#[derive(Args)]
struct RunOptions {
    /// A scenario file, or the name of a built-in one
    scenario: PathBuf,
    /// First run it with no law, and with this TCP in place of the flows that follow one
    #[arg(long, value_name = "cubic|bbr", value_parser = spelled::<Transport>, value_delimiter = ',')]
    baseline: Vec<Transport>,
    /// Print JSON: as sim does, with any baselines under "baselines", and each link's last status and log under "daemon"
    #[arg(long)]
    json: bool,
    /// Write a page with charts
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
    /// Write every series
    #[arg(long, value_name = "FILE.csv")]
    csv: Option<PathBuf>,
}

fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Demo => interrupt::catch().and_then(|()| demo()),
        Command::Testbed(options) => interrupt::catch().and_then(|()| scenario(&options)),
        Command::Bench(options) => interrupt::catch().and_then(|()| bench::run(&options)),
        Command::Generate(options) => generate::run(&options),
        Command::Soak { time } => interrupt::catch().and_then(|()| soak::run(time)),
        Command::Serve => http::serve(),
        Command::Fetch { server, per_second, size, sizes, time, seed } => {
            print_json(&http::fetch_at_random(server, per_second, size, sizes, time, seed))
        }
    };
    if let Err(error) = outcome {
        eprintln!("testbed: {error:#}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

fn demo() -> Result<()> {
    eprintln!(
        "Stock iperf3 over 100 Mbit/s. Unless a title says otherwise, the round trip is 20 ms and the buffer 40 ms."
    );
    let folder = built("testbed").ancestors().nth(2).unwrap_or(Path::new(".")).join("demo");
    fs::create_dir_all(&folder)?;
    give_to_user(&folder);
    for (name, title) in DEMO {
        let scenario = builtin::load(Path::new(name))?;
        eprintln!();
        let runs = [
            run("plain CUBIC", without_control(&scenario, Transport::Cubic))?,
            run("router-ctl", scenario)?,
        ];
        let page = folder.join(name.replace('/', "-")).with_extension("html");
        write_files(&runs, Some(&page), None)?;
        println!("\n{title}\n{}Charts: {}", report::comparison(&runs), page.display());
    }
    Ok(())
}

fn scenario(options: &RunOptions) -> Result<()> {
    let scenario = builtin::load(&options.scenario)?;
    report::check_outputs(&options.scenario, [&options.report, &options.csv])?;
    ensure!(
        options.baseline.iter().all(|tcp| tcp.is_tcp() && !tcp.has_record()),
        "--baseline takes cubic, bbr or dctcp"
    );
    scenario.warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
    let has_followers = scenario.flows.iter().any(|flow| flow.transport.has_record());
    let baseline = |tcp: &Transport| {
        let label = match has_followers {
            true => format!("plain {}", tcp.spell().to_uppercase()),
            false => "no control".to_owned(),
        };
        run(&label, without_control(&scenario, *tcp))
    };
    let mut runs = options.baseline.iter().map(baseline).collect::<Result<Vec<_>>>()?;
    let (own, accounts) = run_with_accounts("router-ctl", scenario)?;
    runs.push(own);
    write_files(&runs, options.report.as_deref(), options.csv.as_deref())?;
    let own = &runs[runs.len() - 1].summary;
    if options.json {
        let mut json = serde_json::to_value(own)?;
        for (tcp, baseline) in options.baseline.iter().zip(&runs) {
            json["baselines"][tcp.spell()] = serde_json::to_value(&baseline.summary)?;
        }
        for (link, account) in accounts.iter().enumerate() {
            json["links"][link]["daemon"] = serde_json::to_value(account)?;
        }
        return print_json(&json);
    }
    // The ways back come last, and have no daemon of their own.
    let routers = runs[0].scenario.links.iter().filter(|link| link.reverses.is_none()).count();
    (accounts[..routers].iter().flatten().flat_map(|account| account.log.lines()))
        .filter(|line| line.starts_with("warning"))
        .for_each(|warning| eprintln!("{warning}"));
    print!(
        "{}",
        if runs.len() > 1 { report::comparison(&runs).to_string() } else { report::text(own) }
    );
    Ok(())
}

fn write_files(runs: &[Run], page: Option<&Path>, series: Option<&Path>) -> Result<()> {
    let new: Vec<&Path> =
        [page, series].into_iter().flatten().filter(|path| !path.exists()).collect();
    report::write_files(runs, page, series)?;
    new.into_iter().for_each(give_to_user);
    Ok(())
}

/// What is written under sudo should belong to whoever asked for it.
fn give_to_user(path: &Path) {
    let id = |name| env::var(name).ok()?.parse().ok();
    let _ = chown(path, id("SUDO_UID"), id("SUDO_GID"));
}

fn print_json(value: &impl serde::Serialize) -> Result<()> {
    println!("{}", serde_json::to_string_pretty(value)?);
    Ok(())
}

fn spelled<T: Spelled>(text: &str) -> Result<T, ParseError> {
    T::read(text)
}
