//! Runs the fuzz targets under libFuzzer, on stable Rust.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use clap::Args;

use crate::packages;
use crate::process::{Run, cargo, target_dir, workspace};

/// Each target, and the folder that its corpus starts from.
const TARGETS: [(&str, Option<&str>); 7] = [
    ("packet", None),
    ("flows", None),
    ("feedback", None),
    ("configuration", Some("deploy")),
    ("scenario", Some("scenarios")),
    ("subscribers", Some("deploy/provider")),
    ("network", Some("deploy/provider")),
];
const COVERAGE: &str = "-Cpasses=sancov-module -Cllvm-args=-sanitizer-coverage-level=4 \
    -Cllvm-args=-sanitizer-coverage-inline-8bit-counters -Cllvm-args=-sanitizer-coverage-pc-table \
    -Cllvm-args=-sanitizer-coverage-trace-compares";

#[derive(Args)]
pub(crate) struct Options {
    /// How long each target runs. They run side by side
    #[arg(long, default_value_t = 600)]
    seconds: u32,
    /// packet, flows, feedback, configuration, scenario, subscribers or network [default: all]
    #[arg(value_parser = TARGETS.map(|target| target.0))]
    targets: Vec<String>,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    packages::ensure(&[("g++", "g++")])?;
    let version = cargo().arg("-vV").read()?;
    let host = version
        .lines()
        .find_map(|line| line.strip_prefix("host: "))
        .context("cargo names its host")?;
    // With an explicit target, build scripts stay without instrumentation.
    cargo()
        .args(["build", "--locked", "-p", "fuzz", "--features", "engine", "--target", host])
        .env("RUSTFLAGS", COVERAGE)
        .run()?;
    let chosen = TARGETS.iter().filter(|(name, _)| {
        options.targets.is_empty() || options.targets.iter().any(|target| target == name)
    });
    let mut running = Vec::new();
    for (name, seeds) in chosen {
        let folder = target_dir().join("fuzz").join(name);
        fs::create_dir_all(folder.join("corpus"))?;
        let mut fuzzer = Command::new(target_dir().join(host).join(format!("debug/fuzz-{name}")));
        fuzzer.current_dir(&folder).arg("corpus").args(seeds.map(|seeds| workspace().join(seeds)));
        fuzzer.args([
            format!("-max_total_time={}", options.seconds).as_str(),
            "-max_len=4096",
            "-timeout=30",
        ]);
        running.push((name, fuzzer.stderr(fs::File::create(folder.join("log"))?).spawn()?, folder));
    }
    let mut all_passed = true;
    for (name, mut fuzzer, folder) in running {
        let passed = fuzzer.wait()?.success();
        println!(
            "{name}: {}",
            if passed { last_line(&folder)? } else { format!("failed, see {}", folder.display()) }
        );
        all_passed &= passed;
    }
    ensure!(all_passed, "a fuzz target failed");
    Ok(())
}

fn last_line(folder: &Path) -> Result<String> {
    Ok(String::from_utf8_lossy(&fs::read(folder.join("log"))?)
        .lines()
        .last()
        .unwrap_or_default()
        .to_owned())
}
