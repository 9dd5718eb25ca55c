//! The demo. Its first part needs `fq`, CAKE and netem, and runs in a guest where this kernel lacks them.

use std::fs;

use anyhow::Result;

use crate::guest::{Clock, quote};
use crate::process::{Run, build_release, privileged, target_dir};
use crate::{packages, vm};

pub(crate) fn run() -> Result<()> {
    packages::ensure(packages::TESTBED)?;
    build_release()?;
    let testbed = target_dir().join("release/testbed");
    let mut demo = privileged(&testbed);
    demo.arg("demo");
    if privileged(&testbed).args(["demo", "ask"]).read()? != "true" {
        eprintln!(
            "This kernel lacks fq, CAKE or netem, so the call runs in a guest, for about two minutes."
        );
        let script = format!("{}{} demo call", vm::preloading(&testbed), quote(&testbed));
        let output = vm::newest_kernel()?.boot_each(&[script], Clock::Instructions)?;
        let file = target_dir().join("vm/demo.txt");
        fs::write(&file, output)?;
        demo.arg("after").arg(file);
    }
    demo.replace_self()
}
