//! Compares router-ctl with SQM on a home's line, in guests, which have the qdiscs for that.

use std::ffi::OsString;

use anyhow::Result;

use crate::guest::{Clock, quote};
use crate::process::target_dir;
use crate::{test, vm};

/// `arguments` are those of the testbed's `compare`. It uses the tests' build, since a guest's clock
/// makes any build fast enough.
pub(crate) fn run(arguments: &[OsString]) -> Result<()> {
    let kernel = vm::newest_kernel()?;
    test::build()?;
    let (testbed, guests) = (target_dir().join("debug/testbed"), vm::most_guests()?);
    let words = arguments.iter().map(quote).collect::<Vec<_>>().join(" ");
    let script = |guest| {
        let (preloading, folder) = (vm::preloading(&testbed), quote(std::env::current_dir()?));
        let testbed = quote(&testbed);
        Ok(format!("cd {folder} && {preloading}{testbed} compare --deal {guests} {guest} {words}"))
    };
    kernel
        .boot_each(&(0..guests).map(script).collect::<Result<Vec<_>>>()?, Clock::Instructions)
        .map(drop)
}
