//! Debian's packages, unpacked in the user's cache. Nothing is installed, so any architecture will do.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::packages::INSTALL;
use crate::process::{Run, cache_dir};

/// Whether the packages come with all that they depend on.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Extent {
    Alone,
    Whole,
}

/// Returns the root of their files. It uses this system's mirrors, with `non-free` as well.
pub(crate) fn unpack(
    name: &str,
    architecture: &str,
    packages: &[&str],
    extent: Extent,
) -> Result<PathBuf> {
    let folder = cache_dir().join("packages").join(name);
    let (root, record, wanted) = (folder.join("root"), folder.join("complete"), packages.join(" "));
    if fs::read_to_string(&record).is_ok_and(|done| done == wanted) {
        return Ok(root);
    }
    let _ = fs::remove_dir_all(&folder);
    let archives = folder.join("apt/archives");
    for made in [root.clone(), folder.join("apt/lists/partial"), archives.join("partial")] {
        fs::create_dir_all(made)?;
    }
    fs::write(folder.join("apt/status"), "")?;
    fs::write(folder.join("apt/sources.list"), sources()?)?;
    let apt = || {
        let (mut apt, own) = (Command::new("apt-get"), folder.join("apt").display().to_string());
        for setting in [
            format!("Dir::State={own}"),
            format!("Dir::State::status={own}/status"),
            format!("Dir::Cache={own}"),
            format!("Dir::Etc::SourceList={own}/sources.list"),
            "Dir::Etc::SourceParts=/dev/null".to_owned(),
            format!("APT::Architecture={architecture}"),
            format!("APT::Architectures={architecture}"),
            "APT::Sandbox::User=root".to_owned(),
        ] {
            apt.args(["-o", &setting]);
        }
        apt.arg("-qq").current_dir(&archives);
        apt
    };
    apt().arg("update").run()?;
    match extent {
        Extent::Alone => apt().arg("download").args(packages).run()?,
        Extent::Whole => apt().args(INSTALL).arg("--download-only").args(packages).run()?,
    }
    for file in fs::read_dir(&archives)? {
        let file = file?.path();
        if file.extension().is_some_and(|kind| kind == "deb") {
            Command::new("dpkg-deb").arg("--extract").arg(file).arg(&root).run()?;
        }
    }
    fs::remove_dir_all(folder.join("apt"))?;
    fs::write(record, wanted).context("cannot finish the cache")?;
    Ok(root)
}

/// This system's mirrors of Debian 12, as lines of a `sources.list`.
pub(crate) fn sources() -> Result<String> {
    let format = "deb $(REPO_URI) $(RELEASE) main non-free";
    let listed = Command::new("apt-get")
        .args(["indextargets", "--format", format, "Origin: Debian", "Created-By: Packages"])
        .read()?;
    let mut lines: Vec<&str> = listed.lines().filter(|line| line.contains(" bookworm")).collect();
    lines.sort_unstable();
    lines.dedup();
    ensure!(!lines.is_empty(), "apt knows no mirror of Debian 12, which the guests come from");
    Ok(lines.join("\n") + "\n")
}
