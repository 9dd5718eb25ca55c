//! `router-ctl recv`.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use anyhow::{Context, Result};
use clap::Args;
use router_daemon::service::{runtime, stop_signal};
use router_flow::{DEFAULT_PORT, Receiver};

use super::send::resolve;

#[derive(Args)]
pub(crate) struct Options {
    /// Where to listen [default: every address, port 52430]
    #[arg(long, value_name = "ADDR:PORT")]
    listen: Option<String>,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    runtime()?.block_on(async {
        let stop = stop_signal()?;
        let bind = |address: SocketAddr| {
            Receiver::bind(address).with_context(|| format!("cannot listen on {address}"))
        };
        let mut receiver = match &options.listen {
            Some(address) => bind(resolve(address)?)?,
            None => bind((Ipv6Addr::UNSPECIFIED, DEFAULT_PORT).into())
                .or_else(|_| bind((Ipv4Addr::UNSPECIFIED, DEFAULT_PORT).into()))?,
        };
        log::info!("listening on {}", receiver.local_addr()?);
        let receive = async {
            loop {
                if let Err(error) = receiver.recv().await {
                    break Err(error).context("cannot receive");
                }
            }
        };
        tokio::select! {
            () = stop => Ok(()),
            failed = receive => failed,
        }
    })
}
