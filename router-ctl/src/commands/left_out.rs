//! Answers for a command that this build lacks.

use std::ffi::OsString;

use anyhow::{Result, bail};
use clap::Args;

#[derive(Args)]
pub(crate) struct Options {
    #[arg(hide = true, trailing_var_arg = true, allow_hyphen_values = true)]
    _any: Vec<OsString>,
}

pub(crate) fn run(_: &Options) -> Result<()> {
    bail!("this small build leaves that command out: use one with the default features")
}
