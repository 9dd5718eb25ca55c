//! Finds QEMU, or unpacks it in the user's cache. It is never installed: Debian's build conflicts with
//! a newer `qemu-utils`, which apt would remove.

use std::ffi::OsString;

use anyhow::Result;

use crate::debian::{self, Extent};
use crate::process::find_program;

pub(crate) const X86: Emulator =
    Emulator { package: "qemu-system-x86", program: "qemu-system-x86_64" };
pub(crate) const ARM: Emulator =
    Emulator { package: "qemu-system-arm", program: "qemu-system-aarch64" };

pub(crate) struct Emulator {
    package: &'static str,
    program: &'static str,
}

impl Emulator {
    /// The words that start it.
    pub(crate) fn command(&self) -> Result<Vec<OsString>> {
        if let Some(installed) = find_program(self.program) {
            return Ok(vec![installed.into()]);
        }
        let root = debian::unpack(self.package, "amd64", &[self.package], Extent::Whole)?;
        let path = |inside: &str| root.join(inside).into_os_string();
        let mut modules = OsString::from("QEMU_MODULE_DIR=");
        modules.push(path("usr/lib/x86_64-linux-gnu/qemu"));
        let libraries = ["lib/x86_64-linux-gnu", "usr/lib/x86_64-linux-gnu"].map(path);
        Ok(vec![
            "env".into(),
            modules,
            // Its C library came with it, and works only with its own loader.
            path("lib/x86_64-linux-gnu/ld-linux-x86-64.so.2"),
            "--library-path".into(),
            libraries.join(":".as_ref()),
            path(&format!("usr/bin/{}", self.program)),
            "-L".into(),
            path("usr/share/qemu"),
            "-L".into(),
            path("usr/share/seabios"),
        ])
    }
}
