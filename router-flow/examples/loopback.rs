//! Sends for a second to a receiver in the same process: `cargo run -p router-flow --example loopback`.
//!
//! No router stamps on the loopback interface, so the peak rate is what paces the flow.

use std::io;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use router_flow::{BitRate, Receiver, Sender, SenderOptions};

#[tokio::main(flavor = "current_thread")]
async fn main() -> io::Result<()> {
    let mut receiver = Receiver::bind((Ipv4Addr::LOCALHOST, 0).into())?;
    let address = receiver.local_addr()?;
    tokio::spawn(async move { while receiver.recv().await.is_ok() {} });

    let options = SenderOptions::new().peak_rate(BitRate(20_000_000));
    let mut sender = Sender::connect(address, &options).await?;
    let payload = vec![0; sender.max_payload()];
    let start = Instant::now();
    while start.elapsed() < Duration::from_secs(1) {
        sender.send(&payload).await?;
    }
    sender.flush().await?;

    let stats = sender.stats();
    println!(
        "{} datagrams sent, {} lost, {} bytes delivered",
        stats.sent, stats.lost, stats.delivered_bytes
    );
    Ok(())
}
