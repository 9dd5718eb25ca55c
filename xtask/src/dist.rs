//! Builds the Debian package, and tries it and `cargo install` away from the checkout.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use clap::Args;

use crate::process::{Run, build_release, cargo, target_dir, workspace};
use crate::{packages, test};

/// A file of the workspace, and the folder that it is installed in.
const FILES: [(&str, &str); 11] = [
    ("deploy/router.toml", "etc/router-ctl"),
    ("deploy/host.conf", "etc/router-ctl"),
    ("deploy/host.toml", "etc/router-ctl"),
    ("deploy/router-ctl-host.service", "lib/systemd/system"),
    ("deploy/router-ctl.service", "lib/systemd/system"),
    ("deploy/router-ctl-host@.service", "lib/systemd/system"),
    ("deploy/alerts.yml", "usr/share/router-ctl"),
    ("deploy/grafana.json", "usr/share/router-ctl"),
    ("deploy/router-ctl.lua", "usr/share/router-ctl"),
    ("README.md", "usr/share/doc/router-ctl"),
    ("LICENSE-MIT", "usr/share/doc/router-ctl"),
];
const COMPLETIONS: [(&str, &str); 3] = [
    ("bash", "usr/share/bash-completion/completions/router-ctl"),
    ("zsh", "usr/share/zsh/vendor-completions/_router-ctl"),
    ("fish", "usr/share/fish/vendor_completions.d/router-ctl.fish"),
];
/// Nothing starts on installation, because only the operator knows which links to control.
const SCRIPTS: [(&str, &str); 2] = [
    (
        "postinst",
        "if [ \"$1\" = configure ] && [ -d /run/systemd/system ]; then\n    systemctl daemon-reload\n    systemctl try-restart router-ctl.service router-ctl-host.service 'router-ctl-host@*.service'\nfi\n",
    ),
    (
        "prerm",
        "if [ \"$1\" = remove ] && [ -d /run/systemd/system ]; then\n    systemctl stop router-ctl.service router-ctl-host.service 'router-ctl-host@*.service'\nfi\n",
    ),
];
/// The tests that show an installed binary doing its main jobs.
const MAIN_JOBS: [&str; 2] = ["real_packets_are_stamped", "a_server_is_paced"];

#[derive(Args)]
pub(crate) struct Options {
    /// Then unpack the package, and `cargo install` the last commit, elsewhere, and test both
    #[arg(long)]
    test: bool,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    packages::ensure(&[("dpkg", "dpkg-deb"), ("binutils", "strip"), ("gzip", "gzip")])?;
    build_release()?;
    let package = build(&target_dir().join("release/router-ctl"))?;
    println!("{}", package.display());
    if options.test {
        let elsewhere =
            std::env::temp_dir().join(format!("router-ctl-dist-{}", std::process::id()));
        let outcome = try_installed(&package, &elsewhere);
        fs::remove_dir_all(elsewhere)?;
        outcome?;
    }
    Ok(())
}

fn build(binary: &Path) -> Result<PathBuf> {
    let root = target_dir().join("dist/root");
    let _ = fs::remove_dir_all(&root);
    let put = |path: &str, contents: &[u8], mode: u32| {
        let path = root.join(path);
        fs::create_dir_all(path.parent().context("every file is in a folder")?)?;
        fs::write(&path, contents)?;
        anyhow::Ok(fs::set_permissions(path, PermissionsExt::from_mode(mode))?)
    };
    put("usr/bin/router-ctl", &fs::read(binary)?, 0o755)?;
    Command::new("strip").arg(root.join("usr/bin/router-ctl")).run()?;
    for (file, folder) in FILES {
        put(
            &format!("{folder}/{}", file.trim_start_matches("deploy/")),
            &fs::read(workspace().join(file))?,
            0o644,
        )?;
    }
    for page in fs::read_dir(workspace().join("docs"))? {
        let page = page?;
        put(
            &format!("usr/share/doc/router-ctl/docs/{}", page.file_name().display()),
            &fs::read(page.path())?,
            0o644,
        )?;
    }
    let copyright = "router-ctl is under the MIT licence (see LICENSE-MIT) or, at your option, the Apache\nLicense 2.0 (see /usr/share/common-licenses/Apache-2.0).\n";
    put("usr/share/doc/router-ctl/copyright", copyright.as_bytes(), 0o644)?;
    for (shell, path) in COMPLETIONS {
        put(
            path,
            (Command::new(binary).args(["completions", shell]).read()? + "\n").as_bytes(),
            0o644,
        )?;
    }
    let manuals = root.join("usr/share/man/man1");
    Command::new(binary).arg("manpages").arg(&manuals).run()?;
    Command::new("gzip").arg("-9nr").arg(manuals).run()?;

    let architecture = Command::new("dpkg").arg("--print-architecture").read()?;
    put("DEBIAN/control", control(&architecture)?.as_bytes(), 0o644)?;
    put(
        "DEBIAN/conffiles",
        b"/etc/router-ctl/router.toml\n/etc/router-ctl/host.conf\n/etc/router-ctl/host.toml\n",
        0o644,
    )?;
    for (name, script) in SCRIPTS {
        put(&format!("DEBIAN/{name}"), format!("#!/bin/sh\nset -e\n{script}").as_bytes(), 0o755)?;
    }
    // Whatever the builder's umask is.
    Command::new("chmod").args(["-R", "u+w,go+rX,go-w"]).arg(&root).run()?;
    let package =
        root.with_file_name(format!("router-ctl_{}_{architecture}.deb", env!("CARGO_PKG_VERSION")));
    Command::new("dpkg-deb")
        .args(["--root-owner-group", "--build"])
        .arg(&root)
        .arg(&package)
        .read()?;
    Ok(package)
}

fn control(architecture: &str) -> Result<String> {
    let libc = Command::new("getconf").arg("GNU_LIBC_VERSION").read()?;
    Ok(format!(
        "Package: router-ctl\nVersion: {}\nArchitecture: {architecture}\nMaintainer: The router-ctl contributors\n\
         Depends: libc6 (>= {}), libgcc-s1\nSection: net\nPriority: optional\n\
         Description: explicit congestion control for Linux routers and hosts\n \
         Routers tell each sender its fair rate, so links run full with empty queues.\n",
        env!("CARGO_PKG_VERSION"),
        libc.trim_start_matches("glibc "),
    ))
}

fn try_installed(package: &Path, elsewhere: &Path) -> Result<()> {
    fs::create_dir_all(elsewhere)?;
    Command::new("dpkg-deb").arg("--extract").arg(package).arg(elsewhere.join("deb")).run()?;
    let mut install = cargo();
    install.args([
        "install",
        "--locked",
        "router-ctl",
        "--git",
        &format!("file://{}", workspace().display()),
    ]);
    install
        .arg("--root")
        .arg(elsewhere.join("cargo"))
        .arg("--target-dir")
        .arg(target_dir())
        .current_dir(elsewhere)
        .run()?;
    test::build()?;
    for binary in
        ["deb/usr/bin/router-ctl", "cargo/bin/router-ctl"].map(|path| elsewhere.join(path))
    {
        Command::new(&binary)
            .args(["check", "deb/etc/router-ctl/router.toml"])
            .current_dir(elsewhere)
            .read()?;
        Command::new(&binary).args(["sim", "parking-lot"]).current_dir(elsewhere).read()?;
        test::privileged_tests("kernel", &[format!("ROUTER_TEST_BINARY={}", binary.display())])
            .args(MAIN_JOBS)
            .run()?;
    }
    Ok(())
}
