//! The project's chores. This program stays unprivileged, and runs only the parts that touch the
//! kernel under sudo.

mod ebpf;
mod packages;
mod process;
#[path = "../../router-kernel/source_hash.rs"]
mod source_hash;
mod test;

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Args, Parser};

use crate::process::{Run, cargo, privileged, target_dir};

#[derive(Parser)]
#[command(bin_name = "cargo xtask", about = "Builds, tests and shows router-ctl")]
enum Task {
    /// Run one network without and with control, and compare the two
    Demo(Forwarded),
    /// Run a scenario on namespaces and veths
    Testbed(Forwarded),
    /// Measure the datapath and the controller
    Bench(Forwarded),
    /// Run every test, including those against the real kernel
    Test(test::Options),
    /// Compile the eBPF programs and refresh the committed objects
    BuildEbpf {
        /// Write the objects here instead
        #[arg(long, value_name = "DIR")]
        out: Option<PathBuf>,
    },
    /// Run clippy on the eBPF programs
    LintEbpf,
}

/// Arguments for the testbed's own program, which also answers --help.
#[derive(Args)]
#[command(disable_help_flag = true)]
struct Forwarded {
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    arguments: Vec<OsString>,
}

fn main() -> ExitCode {
    let outcome = match Task::parse() {
        Task::Demo(forwarded) => testbed("demo", forwarded),
        Task::Testbed(forwarded) => testbed("testbed", forwarded),
        Task::Bench(forwarded) => testbed("bench", forwarded),
        Task::Test(options) => test::run(&options),
        Task::BuildEbpf { out } => ebpf::build(out),
        Task::LintEbpf => ebpf::lint(),
    };
    if let Err(error) = outcome {
        eprintln!("xtask: {error:#}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

fn testbed(command: &str, forwarded: Forwarded) -> Result<()> {
    packages::ensure(packages::TESTBED)?;
    cargo().args(["build", "--release", "--locked", "-p", "router-ctl", "-p", "testbed"]).run()?;
    privileged(target_dir().join("release/testbed"))
        .arg(command)
        .args(forwarded.arguments)
        .replace_self()
}
