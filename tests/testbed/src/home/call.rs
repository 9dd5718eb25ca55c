//! A call whose server echoes every datagram, so that it feels both directions of the line.

use std::io::ErrorKind;
use std::net::{Ipv6Addr, SocketAddr, UdpSocket};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use router_sim::scenario::{CALL_PERIOD, Scenario, Transport};
use serde::{Deserialize, Serialize};

use super::network::Home;
use crate::interrupt::{check, sleep_until};
use crate::namespace::joined;
use crate::process::run_promptly;

/// RTP's.
const PORT: u16 = 5004;
const MOST_DATAGRAM_BYTES: usize = 1500;
const LOOK_PERIOD: Duration = Duration::from_millis(50);

/// One datagram.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Echo {
    /// From the run's start.
    pub sent: Duration,
    /// What it took beyond the path's round trip, if it came back.
    pub added: Option<Duration>,
}

pub(super) fn run(scenario: &Scenario, home: &Home, start: Instant) -> Result<Vec<Echo>> {
    let mut flows = scenario.flows.iter().zip(&home.servers);
    let (flow, server) =
        flows.find(|(flow, _)| flow.transport == Transport::Call).context("there is no call")?;
    let far = server.host.enter(|| UdpSocket::bind((server.address, PORT)))?;
    let near = home.user.enter(|| UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)))?;
    near.connect((server.address, PORT))?;
    let end = start
        + flow.stop
        + flow.base_rtt_at(flow.stop)
        + 2 * scenario.links[0].buffer
        + LOOK_PERIOD;
    let (mut sent, mut returned) = (Vec::new(), Vec::new());
    thread::scope(|scope| {
        let echoing =
            scope.spawn(|| listen(&far, end, |bytes, from| far.send_to(bytes, from).map(drop)));
        let hearing = scope.spawn(|| {
            listen(&near, end, |bytes, _| {
                let number = bytes.first_chunk().copied().map(usize::from_be_bytes);
                returned.extend(number.map(|number| (number, start.elapsed())));
                Ok(())
            })
        });
        run_promptly();
        let mut payload = vec![0; flow.call_payload_bytes()];
        for due in
            (0..).map(|turn| flow.start + CALL_PERIOD * turn).take_while(|due| *due < flow.stop)
        {
            sleep_until(start + due)?;
            payload[..size_of::<usize>()].copy_from_slice(&sent.len().to_be_bytes());
            sent.push(Echo { sent: start.elapsed(), added: None });
            near.send(&payload)?;
        }
        joined(echoing.join()).and(joined(hearing.join()))
    })?;
    for (number, time) in returned {
        sent[number].added =
            Some(time.saturating_sub(sent[number].sent + flow.base_rtt_at(sent[number].sent)));
    }
    Ok(sent)
}

/// The median and the 99th percentile in milliseconds, and the part that was lost.
pub(super) fn summarize<'a>(echoes: impl Iterator<Item = &'a Echo> + Clone) -> ([f64; 2], f64) {
    let mut delays: Vec<Duration> = echoes.clone().filter_map(|echo| echo.added).collect();
    delays.sort_unstable();
    let at = |part: f64| {
        let rank = ((delays.len() as f64 * part).ceil() as usize).saturating_sub(1);
        delays.get(rank).map_or(f64::INFINITY, |delay| delay.as_secs_f64() * 1e3)
    };
    ([at(0.5), at(0.99)], 1.0 - delays.len() as f64 / echoes.count() as f64)
}

fn listen(
    socket: &UdpSocket,
    end: Instant,
    mut hear: impl FnMut(&[u8], SocketAddr) -> std::io::Result<()>,
) -> Result<()> {
    socket.set_read_timeout(Some(LOOK_PERIOD))?;
    run_promptly();
    let mut bytes = [0; MOST_DATAGRAM_BYTES];
    while Instant::now() < end {
        check()?;
        match socket.recv_from(&mut bytes) {
            Ok((length, from)) => hear(&bytes[..length], from)?,
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
            Err(error) => return Err(error.into()),
        }
    }
    Ok(())
}
