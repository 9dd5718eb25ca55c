//! A program that uses all of the release's `router-flow`. If it must be edited, the API has broken.

use std::collections::HashSet;
use std::error::Error;
use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroU8;
use std::sync::mpsc;
use std::time::Duration;

use router_flow::{
    BitRate, DEFAULT_PORT, Datagram, OptionError, Receiver, Sender, SenderOptions, Stats,
};

#[tokio::test]
async fn its_flow_api_still_builds_and_carries_data() -> Result<(), Box<dyn Error + Send + Sync>> {
    assert_eq!(DEFAULT_PORT, 52430_u16);
    assert!(
        BitRate::default() < BitRate(1_u64) && HashSet::from([BitRate(1)]).contains(&BitRate(1))
    );
    let refusal: OptionError = SenderOptions::default().source("no such law", []).unwrap_err();
    assert!(refusal.clone().to_string().contains("no such law"));
    let unwise = SenderOptions::new().source("exponential", [("alpha", "1.6")])?;
    assert_eq!(unwise.clone().warnings().collect::<Vec<&str>>().len(), 1);

    let mut receiver = Receiver::bind((Ipv4Addr::LOCALHOST, 0).into())?;
    let address: SocketAddr = receiver.local_addr()?;
    let (deliver, delivered) = mpsc::channel::<(Vec<u8>, SocketAddr)>();
    tokio::spawn(async move {
        while let Ok(Datagram { payload, from, .. }) = receiver.recv().await {
            deliver.send((payload.to_vec(), from)).unwrap();
        }
    });

    let options = SenderOptions::new()
        .weight(NonZeroU8::MAX)
        .min_rate(BitRate(1_000_000))
        .peak_rate(BitRate(20_000_000));
    let mut sender = Sender::connect(address, &options).await?;
    let (observe, round_trips) = mpsc::channel::<Duration>();
    sender.on_rtt(move |rtt| observe.send(rtt).unwrap());
    let payload = vec![7; sender.max_payload()];
    let sent = payload.clone();
    let sending = tokio::spawn(async move {
        for _ in 0..20 {
            sender.send(&sent).await?;
        }
        sender.flush().await.map(|()| sender.stats())
    });
    let stats: Stats = sending.await??;

    let is_ours =
        |(bytes, from): &(Vec<u8>, SocketAddr)| *bytes == payload && from.ip().is_loopback();
    assert_eq!(delivered.try_iter().filter(is_ours).count(), 20);
    assert!(round_trips.try_iter().count() > 0 && stats != Stats::default());
    let Stats { sent, lost, unconfirmed, marked, sent_bytes, delivered_bytes, .. } = stats;
    assert_eq!([lost, unconfirmed, marked], [0_u64; 3]);
    assert!(sent >= 20_u64 && delivered_bytes > 20_000_u64 && sent_bytes >= delivered_bytes);
    let Stats { rate, is_stamped, latest_rtt, charge, .. } = stats;
    assert!(rate <= BitRate(20_000_000) && latest_rtt > Some(Duration::ZERO));
    assert_eq!((is_stamped, charge), (false, 0.0_f64));
    Ok(())
}
