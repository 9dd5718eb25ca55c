//! Builds for arm64, and fetches what a guest needs to run that.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::debian::{self, Extent};
use crate::guest::Kernel;
use crate::packages::{self, Package};
use crate::process::{Run, cargo, target_dir, workspace};

pub(crate) const TARGET: &str = "aarch64-unknown-linux-gnu";
const TOOLS: &[Package] = &[
    ("gcc-aarch64-linux-gnu", "aarch64-linux-gnu-gcc"),
    ("libc6-dev-arm64-cross", "/usr/aarch64-linux-gnu/lib/libc.a"),
];
/// What the tests run, besides the testbed's tools.
const PROGRAMS: [&str; 14] = [
    "linux-image-arm64",
    "busybox-static",
    "base-files",
    "base-passwd",
    "bash",
    "dash",
    "coreutils",
    "grep",
    "sed",
    "libc-bin",
    "libgcc-s1",
    "mount",
    "perl-base",
    "util-linux",
];

pub(crate) fn kernel() -> Result<Kernel> {
    let wanted: Vec<&str> =
        PROGRAMS.into_iter().chain(packages::TESTBED.iter().map(|tool| tool.0)).collect();
    Kernel::arm64(debian::unpack("arm64", "arm64", &wanted, Extent::Whole)?)
}

/// The usual Rust if it has the target, or else Debian's, whose library for it comes from apt.
pub(crate) fn cross_cargo() -> Result<Command> {
    packages::ensure(TOOLS)?;
    let own =
        Command::new("rustc").args(["--print", "target-libdir", "--target", TARGET]).read()?;
    let mut cargo = if Path::new(&own).exists() { cargo() } else { debians_cargo()? };
    cargo.env("CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER", "aarch64-linux-gnu-gcc");
    cargo.env("CARGO_BUILD_TARGET", TARGET).env("CARGO_TARGET_DIR", target_folder());
    Ok(cargo)
}

pub(crate) fn target_folder() -> PathBuf {
    target_dir().join("arm64")
}

fn debians_cargo() -> Result<Command> {
    packages::ensure(&[("rustc-web", "/usr/bin/rustc"), ("cargo-web", "/usr/bin/cargo")])?;
    let version = Command::new("dpkg-query")
        .args(["--show", "--showformat=${Version}", "rustc-web"])
        .read()?;
    let library = format!("libstd-rust-web-dev={version}");
    let sysroot: PathBuf =
        debian::unpack("rust-arm64", "arm64", &[&library], Extent::Alone)?.join("usr");
    let mut cargo = Command::new("/usr/bin/cargo");
    cargo.current_dir(workspace()).env("RUSTC", "/usr/bin/rustc");
    cargo.env("CARGO_ENCODED_RUSTFLAGS", format!("--sysroot={}", sysroot.display()));
    for inherited in ["CARGO", "RUSTUP_HOME", "RUSTUP_TOOLCHAIN", "LD_LIBRARY_PATH"] {
        cargo.env_remove(inherited);
    }
    Ok(cargo)
}
