//! Builds the first release from the repository's history, for the tests that hold ours to it.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::packages;
use crate::process::{Run, cargo, target_dir, workspace};

const COMMIT: &str = "1a2568b";

/// Leaves `router-ctl-COMMIT` beside our own binary, unless it is there.
pub(crate) fn build() -> Result<()> {
    let (binary, source) = (format!("router-ctl-{COMMIT}"), target_dir().join(COMMIT));
    if target_dir().join("debug").join(&binary).exists() {
        return Ok(());
    }
    unpack(&source)?;
    // It shares our target folder, for the dependencies. Under our names and version, cargo would
    // take its crates for ours.
    edit(
        &source.join("Cargo.toml"),
        "version = \"0.1.0\"",
        &format!("version = \"0.1.0-g{COMMIT}\""),
    )?;
    let target = format!("[[bin]]\nname = \"{binary}\"\npath = \"src/main.rs\"\n\n[lints]");
    edit(&source.join("router-ctl/Cargo.toml"), "[lints]", &target)?;
    // The whole workspace and one small test, so that dependencies get the features that ours have.
    cargo()
        .args(["build", "--workspace", "--bin", &binary, "--test", "objects", "--target-dir"])
        .arg(target_dir())
        .current_dir(&source)
        .env_remove("ROUTER_EBPF_OBJECTS")
        .run()
        .with_context(|| format!("cannot build release {COMMIT}"))
}

/// Its Debian package, by its own packaging code, around the binary that [`build`] makes.
pub(crate) fn package() -> Result<PathBuf> {
    build()?;
    let (source, target) = (target_dir().join(COMMIT), target_dir().join(format!("{COMMIT}-dist")));
    cargo()
        .args(["build", "-p", "xtask", "--target-dir"])
        .arg(&target)
        .current_dir(&source)
        .run()?;
    fs::create_dir_all(target.join("release"))?;
    fs::copy(
        target_dir().join(format!("debug/router-ctl-{COMMIT}")),
        target.join("release/router-ctl"),
    )?;
    // With a cargo that does nothing, it takes that binary for its release build.
    Ok(Command::new(target.join("debug/xtask")).arg("dist").env("CARGO", "true").read()?.into())
}

fn unpack(folder: &Path) -> Result<()> {
    packages::ensure(&[("git", "git")])?;
    let _ = fs::remove_dir_all(folder);
    fs::create_dir_all(folder)?;
    let archive = folder.join("source.tar");
    let mut git = Command::new("git");
    git.args(["archive", COMMIT, "--output"]).arg(&archive).current_dir(workspace());
    git.run().with_context(|| {
        format!("the tests need commit {COMMIT}: use a full clone, or `git fetch --unshallow`")
    })?;
    Command::new("tar").arg("-xf").arg(archive).current_dir(folder).run()
}

fn edit(file: &Path, from: &str, to: &str) -> Result<()> {
    let text = fs::read_to_string(file)?;
    ensure!(text.contains(from), "{} has no {from}", file.display());
    Ok(fs::write(file, text.replacen(from, to, 1))?)
}
