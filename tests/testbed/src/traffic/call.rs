//! Calls: small datagrams at a steady pace, each of which says when it was sent.

use std::io::ErrorKind;
use std::net::{SocketAddr, UdpSocket};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use router_laws::units::Bytes;
use router_sim::scenario::CALL_PERIOD;

use super::{Outcome, Traffic, loss};
use crate::interrupt::{check, sleep_until};
use crate::namespace::joined;
use crate::network::delay_of_data;
use crate::process::run_promptly;

/// RTP's.
const PORT: u16 = 5004;
/// How much longer than its path's delay and buffers the last packet is waited for.
const GRACE: Duration = Duration::from_millis(100);

/// A packet that arrived. Times count from the run's start.
struct Heard {
    sent: Duration,
    arrived: Duration,
}

pub(super) fn run(traffic: &Traffic<'_>, start: Instant) -> Result<Outcome> {
    let (scenario, flow, hosts) = (traffic.scenario, traffic.flow, traffic.hosts);
    let listener = hosts.receiver.enter(|| UdpSocket::bind((hosts.receiver_address, PORT)))?;
    let delay = delay_of_data(scenario, flow);
    let buffers: Duration = flow.path.iter().map(|&link| scenario.links[link].buffer).sum();
    let (sent, heard) = thread::scope(|scope| {
        let end = flow.stop + delay + buffers + GRACE;
        let listener = &listener;
        let listening = scope.spawn(move || listen(listener, start, end));
        let sent = speak(traffic, listener.local_addr()?, start)?;
        anyhow::Ok((sent, joined(listening.join())?))
    })?;
    let queue_delays: Vec<Duration> = (heard.iter())
        .filter(|packet| packet.sent >= scenario.omit)
        .map(|packet| packet.arrived.saturating_sub(packet.sent + delay))
        .collect();
    let in_time = heard.iter().filter(|packet| packet.arrived < scenario.duration).count();
    Ok(Outcome {
        running: traffic.whole_time(),
        payload: Bytes::new((in_time * flow.call_payload_bytes()) as f64),
        loss: loss(sent.saturating_sub(queue_delays.len()) as f64, sent as f64),
        queue_delays,
        ..Outcome::default()
    })
}

/// Returns how many packets it sent after `omit`. The group's calls take turns.
fn speak(traffic: &Traffic<'_>, to: SocketAddr, start: Instant) -> Result<usize> {
    let (flow, hosts) = (traffic.flow, traffic.hosts);
    let open = |_| UdpSocket::bind((hosts.sender_address, 0));
    let sockets =
        hosts.sender.enter(|| (0..flow.count).map(open).collect::<Result<Vec<_>, _>>())?;
    let times = (0..).map(|turn| flow.start + CALL_PERIOD * turn / flow.count);
    let (mut payload, mut counted) = (vec![0; flow.call_payload_bytes()], 0);
    run_promptly();
    for (due, socket) in times.take_while(|due| *due < flow.stop).zip(sockets.iter().cycle()) {
        sleep_until(start + due)?;
        let now = start.elapsed();
        payload[..8].copy_from_slice(&(now.as_nanos() as u64).to_be_bytes());
        socket.send_to(&payload, to)?;
        counted += usize::from(now >= traffic.scenario.omit);
    }
    Ok(counted)
}

fn listen(socket: &UdpSocket, start: Instant, end: Duration) -> Result<Vec<Heard>> {
    socket.set_read_timeout(Some(GRACE))?;
    let (mut heard, mut time) = (Vec::new(), [0; 8]);
    run_promptly();
    while start.elapsed() < end {
        check()?;
        match socket.recv(&mut time) {
            Ok(_) => heard.push(Heard {
                sent: Duration::from_nanos(u64::from_be_bytes(time)),
                arrived: start.elapsed(),
            }),
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
            Err(error) => return Err(error.into()),
        }
    }
    Ok(heard)
}
