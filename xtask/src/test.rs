//! Runs the tests: first those that need nothing, then, as root, those that need the kernel.

use std::path::{self, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use clap::Args;

use crate::packages;
use crate::process::{Run, cargo, is_root};

#[derive(Args)]
pub(crate) struct Options {
    /// Also run every frame of the capture files in this folder through both programs
    #[arg(long, value_name = "DIR")]
    captures: Option<PathBuf>,
    /// Also run the kernel tests on the objects that `build-ebpf --out DIR` wrote
    #[arg(long, value_name = "DIR")]
    objects: Option<PathBuf>,
    /// Run only the tests whose names contain this
    filter: Option<String>,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    packages::ensure(packages::TESTBED)?;
    cargo().args(["build", "--workspace", "--locked", "--all-targets"]).run()?;
    cargo()
        .args(["test", "--workspace", "--locked", "--exclude", "tests"])
        .args(&options.filter)
        .run()?;

    let mut settings = Vec::new();
    if let Some(captures) = &options.captures {
        let captures = captures
            .canonicalize()
            .with_context(|| format!("cannot open {}", captures.display()))?;
        settings.push(format!("ROUTER_TEST_CAPTURES={}", captures.display()));
    }
    privileged_tests("kernel", &settings).args(&options.filter).run()?;
    privileged_tests("live", &settings).args(&options.filter).run()?;
    if let Some(objects) = &options.objects {
        let objects = path::absolute(objects)?;
        let build = ["build", "--workspace", "--locked", "--bins", "--tests"];
        cargo().args(build).env("ROUTER_EBPF_OBJECTS", &objects).run()?;
        privileged_tests("kernel", &settings)
            .args(&options.filter)
            .env("ROUTER_EBPF_OBJECTS", &objects)
            .run()?;
    }
    Ok(())
}

/// Cargo builds as the user and runs only the test program as root, one test at a time.
fn privileged_tests(target: &str, settings: &[String]) -> Command {
    let sudo = (!is_root()).then_some("sudo");
    let runner: Vec<&str> =
        sudo.into_iter().chain(["env"]).chain(settings.iter().map(String::as_str)).collect();
    let mut tests = cargo();
    tests.args(["test", "--workspace", "--locked", "--test", target, "--config"]);
    tests.arg(format!("target.'cfg(all())'.runner={runner:?}")).args(["--", "--test-threads=1"]);
    if !settings.is_empty() {
        // The test of captures is ignored unless there are some.
        tests.arg("--include-ignored");
    }
    tests
}
