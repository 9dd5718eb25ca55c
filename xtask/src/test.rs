//! Runs the tests: first those that need nothing, then, as root, those that need the kernel.

use std::path::{self, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use clap::Args;

use crate::packages::{self, Package};
use crate::process::{Run, cargo, is_root};

/// The real programs that read what router-ctl writes.
const CHECKERS: &[Package] = &[
    ("prometheus", "promtool"),
    ("tshark", "tshark"),
    ("tmux", "tmux"),
    ("systemd", "systemd-analyze"),
    ("perl-base", "perl"),
];
const BUILD: [&str; 5] = ["build", "--workspace", "--locked", "--bins", "--tests"];

#[derive(Args)]
pub(crate) struct Options {
    /// Also run every frame of the .pcap files in this folder through both programs
    #[arg(long, value_name = "DIR")]
    captures: Option<PathBuf>,
    /// Also run the kernel tests on the objects that `build-ebpf --out DIR` wrote
    #[arg(long, value_name = "DIR")]
    objects: Option<PathBuf>,
    /// Run only the tests whose names contain this
    filter: Option<String>,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    packages::ensure(&[packages::TESTBED, CHECKERS].concat())?;
    let mut settings = Vec::new();
    if let Some(captures) = &options.captures {
        let captures = captures
            .canonicalize()
            .with_context(|| format!("cannot open {}", captures.display()))?;
        settings.push(format!("ROUTER_TEST_CAPTURES={}", captures.display()));
        // This lists them as ignored, with their reasons.
        privileged_tests("kernel", &[]).arg("::in_a_guest_").run()?;
    }
    let privileged = |target| {
        let mut tests = privileged_tests(target, &settings);
        // The test of captures is ignored unless there are some. Those for a guest cannot run here.
        if options.captures.is_some() {
            tests.args(["--include-ignored", "--skip", "::in_a_guest_"]);
        }
        tests.args(&options.filter);
        tests
    };
    build()?;
    cargo()
        .args(["test", "--workspace", "--locked", "--exclude", "tests"])
        .args(&options.filter)
        .run()?;
    privileged("kernel").run()?;
    privileged("live").run()?;
    if let Some(objects) = &options.objects {
        let objects = path::absolute(objects)?;
        cargo().args(BUILD).env("ROUTER_EBPF_OBJECTS", &objects).run()?;
        privileged("kernel").env("ROUTER_EBPF_OBJECTS", &objects).run()?;
    }
    Ok(())
}

pub(crate) fn build() -> Result<()> {
    cargo().args(BUILD).run()
}

/// Builds the test program `name`, and returns where it is.
pub(crate) fn program(name: &str) -> Result<PathBuf> {
    let messages = cargo().args(BUILD).arg("--message-format=json-render-diagnostics").read()?;
    (messages.lines().filter_map(|line| serde_json::from_str::<serde_json::Value>(line).ok()))
        .filter(|message| message["target"]["name"] == name)
        .find_map(|message| Some(message["executable"].as_str()?.into()))
        .with_context(|| format!("cargo built no test named {name}"))
}

/// Cargo builds as the user and runs only the test program as root, one test at a time.
pub(crate) fn privileged_tests(target: &str, settings: &[String]) -> Command {
    let sudo = (!is_root()).then_some("sudo");
    let runner: Vec<&str> =
        sudo.into_iter().chain(["env"]).chain(settings.iter().map(String::as_str)).collect();
    let mut tests = cargo();
    tests.args(["test", "--workspace", "--locked", "--test", target, "--config"]);
    tests.arg(format!("target.'cfg(all())'.runner={runner:?}")).args(["--", "--test-threads=1"]);
    tests
}
