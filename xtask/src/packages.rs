//! Installs the system packages that a task needs.

use std::io::{self, IsTerminal};
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};

use crate::process::{Run, find_program, privileged};

/// A Debian package, and a program or absolute path that shows it to be installed.
pub(crate) type Package = (&'static str, &'static str);

/// To settle a conflict, apt would otherwise remove what the user has installed.
pub(crate) const INSTALL: [&str; 4] = ["install", "-qq", "--no-install-recommends", "--no-remove"];

pub(crate) const TESTBED: &[Package] = &[
    ("iproute2", "tc"),
    ("ethtool", "ethtool"),
    ("iperf3", "iperf3"),
    ("curl", "curl"),
    ("nftables", "nft"),
    ("iputils-ping", "ping"),
    ("ngtcp2-server", "gtlsserver"),
    ("ngtcp2-client", "gtlsclient"),
    ("openssl", "openssl"),
];

/// The real services that the benchmark runs.
pub(crate) const SERVICES: &[Package] = &[("nginx-light", "nginx"), ("wrk", "wrk")];

pub(crate) fn missing(packages: &[Package]) -> Vec<&'static str> {
    let present = |proof: &str| match proof.starts_with('/') {
        true => Path::new(proof).exists(),
        false => find_program(proof).is_some(),
    };
    packages.iter().filter(|(_, proof)| !present(proof)).map(|(name, _)| *name).collect()
}

/// Installs those that are missing, after asking if there is a terminal to ask on.
pub(crate) fn ensure(packages: &[Package]) -> Result<()> {
    let missing = missing(packages);
    if missing.is_empty() {
        return Ok(());
    }
    let names = missing.join(" ");
    if find_program("apt-get").is_none() {
        bail!("install your distribution's packages for these, then run this again: {names}");
    }
    if io::stdin().is_terminal() {
        eprint!("Install {names} with apt-get? [Y/n] ");
        let mut answer = String::new();
        let answered = io::stdin().read_line(&mut answer)? > 0;
        let agreed = answered && matches!(answer.trim().to_lowercase().as_str(), "" | "y" | "yes");
        ensure!(agreed, "this task needs {names}");
    }
    refresh_lists()?;
    privileged("env")
        .args(["DEBIAN_FRONTEND=noninteractive", "apt-get"])
        .args(INSTALL)
        .args(&missing)
        .run()
        .with_context(|| format!("cannot install {names} and keep every installed package"))?;
    // Debian starts a server when its package is installed, and the tests start their own.
    for (package, unit) in [("prometheus", "prometheus.service"), ("nginx-light", "nginx.service")]
    {
        if missing.contains(&package) && Path::new("/run/systemd/system").exists() {
            privileged("systemctl").args(["disable", "--now", unit]).run()?;
        }
    }
    Ok(())
}

pub(crate) fn refresh_lists() -> Result<()> {
    privileged("apt-get").args(["update", "-qq"]).run()
}

/// Whether this system's apt can install `name`.
pub(crate) fn is_offered(name: &str) -> bool {
    let listed = || {
        Command::new("apt-cache")
            .args(["show", name])
            .output()
            .is_ok_and(|shown| shown.status.success())
    };
    find_program("apt-get").is_some() && (listed() || (refresh_lists().is_ok() && listed()))
}
