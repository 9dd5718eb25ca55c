//! The thread that sends every line's echo requests, and times their answers.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::io::{PipeReader, Read};
use std::net::IpAddr;
use std::os::fd::AsFd;
use std::sync::mpsc::Receiver;
use std::sync::{Arc, PoisonError};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use router_kernel::icmp::{Answer, EchoSocket, Request, Token};

use super::dial::Dial;
use super::target::Target;

/// The flows are read this often while there is no target, and while it depends on them.
const FLOW_PERIODS: (Duration, Duration) = (Duration::from_millis(50), Duration::from_secs(2));
/// The flows of a large table take long to read, and may use this part of the time.
const READING_PART: u32 = 20;
const MOST_FAR_ENDS: usize = 1024;
/// At the highest pace, these take three seconds.
const MOST_IN_FLIGHT: usize = 128;
/// A flood of other ICMP must not hold up the requests.
const ANSWERS_AT_ONCE: usize = 256;
const ICMP_PROTOCOLS: [u8; 2] = [1, 58];

pub(super) struct Sender {
    pub sockets: Vec<EchoSocket>,
    pub additions: Receiver<Arc<Dial>>,
    pub wakes: PipeReader,
}

struct Line {
    dial: Arc<Dial>,
    target: Target,
    /// The upper half of its tokens, which NAT takes for the connection.
    identifier: u16,
    sequence: u16,
    /// Each with its series, the oldest first.
    in_flight: VecDeque<(Token, u16, Instant)>,
    last_request: Option<Instant>,
    next_reading: Instant,
}

impl Sender {
    /// Until the daemon's end of `wakes` closes.
    pub(super) fn run(mut self) {
        let (mut lines, mut is_timing) = (Vec::new(), false);
        loop {
            lines.extend(self.additions.try_iter().map(Line::new));
            lines.retain(|line| Arc::strong_count(&line.dial) > 1);
            let next = lines.iter_mut().filter_map(|line| line.send_if_due(&self.sockets)).min();
            if std::mem::replace(&mut is_timing, next.is_some()) != is_timing {
                self.sockets.iter().for_each(|socket| drop(socket.keep_time(is_timing)));
            }
            let wait = next.map(|next| {
                next.saturating_duration_since(Instant::now()) + Duration::from_millis(1)
            });
            let timeout = wait.and_then(|wait| wait.try_into().ok()).unwrap_or(PollTimeout::NONE);
            let sockets = self.sockets.iter().filter(|_| is_timing).map(AsFd::as_fd);
            let mut waited: Vec<_> = [self.wakes.as_fd()]
                .into_iter()
                .chain(sockets)
                .map(|own| PollFd::new(own, PollFlags::POLLIN))
                .collect();
            let _ = poll(&mut waited, timeout);
            if waited[0].any() == Some(true)
                && self.wakes.read(&mut [0; 64]).is_ok_and(|count| count == 0)
            {
                return;
            }
            for socket in &self.sockets {
                for answer in
                    std::iter::from_fn(|| socket.receive().ok()).take(ANSWERS_AT_ONCE).flatten()
                {
                    lines.iter_mut().for_each(|line| line.hear(answer));
                }
            }
        }
    }
}

impl Line {
    fn new(dial: Arc<Dial>) -> Self {
        Self {
            dial,
            target: Target::default(),
            identifier: fastrand::u16(..),
            sequence: fastrand::u16(..),
            in_flight: VecDeque::new(),
            last_request: None,
            next_reading: Instant::now(),
        }
    }

    /// Returns when the next is due, if any is wanted.
    fn send_if_due(&mut self, sockets: &[EchoSocket]) -> Option<Instant> {
        let (period, now) = (self.dial.period()?, Instant::now());
        if let Some(due) = self.last_request.map(|last| last + period).filter(|due| *due > now) {
            return Some(due);
        }
        if self.target.goes_by_flows() && now >= self.next_reading {
            self.target.follow(&self.far_ends(sockets), now);
            let period = if self.target.is_lost() { FLOW_PERIODS.0 } else { FLOW_PERIODS.1 };
            self.next_reading = now + period.max(now.elapsed() * READING_PART);
        }
        self.last_request = Some(now);
        if let Some((to, hops)) = self.target.next_request(now) {
            self.sequence = self.sequence.wrapping_add(1);
            let token = Token(u32::from(self.identifier) << u16::BITS | u32::from(self.sequence));
            self.in_flight.drain(..self.in_flight.len().saturating_sub(MOST_IN_FLIGHT));
            self.in_flight.push_back((token, self.target.series, Instant::now()));
            // One that cannot be sent goes unanswered, and the target moves on.
            let request = Request { to, token, hops, ifindex: self.dial.ifindex };
            sockets
                .iter()
                .filter(|socket| socket.reaches(to))
                .for_each(|socket| drop(socket.send(request)));
        }
        Some(now + period)
    }

    fn hear(&mut self, answer: Answer) {
        let place = self.in_flight.iter().position(|(token, ..)| *token == answer.token);
        if let Some((_, series, sent)) = place.and_then(|place| self.in_flight.remove(place))
            && series == self.target.series
            && self.target.hear(answer.from, answer.has_expired)
        {
            // Its age is by the calendar's clock, which may have been set meanwhile.
            let elapsed = sent.elapsed();
            self.dial.show(series, elapsed.checked_sub(answer.age).unwrap_or(elapsed));
        }
    }

    /// Those of the active flows, the busiest first.
    fn far_ends(&self, sockets: &[EchoSocket]) -> Vec<IpAddr> {
        let links = self.dial.flows.lock().unwrap_or_else(PoisonError::into_inner).clone();
        let mut ends = Vec::new();
        for link in links.iter().flatten() {
            let _ = link.table.visit_active(|flow| {
                let (end, _) = if link.is_source_far { flow.source } else { flow.destination };
                let is_reached = is_routed(end) && sockets.iter().any(|socket| socket.reaches(end));
                if flow.slot == link.slot && is_reached && !ICMP_PROTOCOLS.contains(&flow.protocol)
                {
                    ends.push((Reverse(flow.rate.unwrap_or_default().bps() as u64), end));
                }
            });
        }
        ends.sort_unstable();
        ends.into_iter().take(MOST_FAR_ENDS).map(|(_, end)| end).collect()
    }
}

/// Whether it can be one host beyond a router.
fn is_routed(address: IpAddr) -> bool {
    let is_local = match address {
        IpAddr::V4(address) => address.is_link_local() || address.is_broadcast(),
        IpAddr::V6(address) => address.is_unicast_link_local(),
    };
    !is_local && !address.is_multicast() && !address.is_unspecified() && !address.is_loopback()
}
