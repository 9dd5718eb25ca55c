//! Bulk TCP with and without agents, through a router that stamps and is no bottleneck.

use anyhow::{Context, Result};
use serde_json::Value;
use testbed::daemon::{Agent, Daemon};
use testbed::line::{Line, RIGHT};

use testbed::process::{Process, output, pin_to_one_core};

use super::{Figure, Target, interleave};

/// Both ends share one core, so that throughput is the inverse of the work for each byte. On two,
/// their fight over the socket's lock decides it, and rounds differ threefold.
pub(super) fn measure(rounds: usize) -> Result<Vec<Figure>> {
    let line = Line::new()?;
    line.router.enter(|| pin_to_one_core(0).and_then(|()| compare(&line, rounds)))
}

fn compare(line: &Line, rounds: usize) -> Result<Vec<Figure>> {
    for (host, gateway) in [(&line.left, "10.9.0.254"), (&line.right, "10.9.1.254")] {
        host.ip(&format!("route change default via {gateway} congctl cubic"))?;
    }
    let _daemon = Daemon::start(&line.router, "--iface out --capacity 100gbit")?;
    let agent = Agent::start(&line.left, "--peers 10.9.0.0/16")?;
    let mut servers = Vec::new();
    for (mut server, port) in
        [(line.right.command("iperf3"), 5201), (agent.command(&line.right, "iperf3")?, 5202)]
    {
        servers.push(Process::spawn(server.args(["--server", "--port", &port.to_string()]))?);
        line.right.wait_for_listener(port)?;
    }
    let gigabits = |has_agents: bool, write: &str| {
        let (mut client, port) = match has_agents {
            false => (line.left.command("iperf3"), "5201"),
            true => (agent.command(&line.left, "iperf3")?, "5202"),
        };
        client.args([
            "--json", "--time", "1", "--length", write, "--port", port, "--client", RIGHT[0],
        ]);
        let report: Value = serde_json::from_str(&output(&mut client, "")?)?;
        let bps = report["end"]["sum_received"]["bits_per_second"].as_f64();
        Ok(bps.context("iperf3 gave no rate")? / 1e9)
    };
    let mut figures = Vec::new();
    // The first is iperf3's default. The option's shorter segments make it need a third batch more
    // often. The second fits two batches either way.
    for (write, case) in [("128K", ""), ("125K", ", 125 KiB writes"), ("1M", ", 1 MiB writes")] {
        let rates =
            interleave(&[false, true], 7 * rounds, |&has_agents| gigabits(has_agents, write))?;
        figures.extend([
            Figure::new(format!("bulk TCP without agents{case}"), "Gbit/s", rates[0].clone()),
            Figure::new(format!("bulk TCP with agents{case}"), "Gbit/s", rates[1].clone()),
            Figure::ratio(format!("with over without{case}"), &rates[1], &rates[0])
                .against(Target::AtLeast(0.85)),
        ]);
    }
    Ok(figures)
}
