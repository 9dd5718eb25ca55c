//! Whom to send echo requests to.
//!
//! The best is a provider's router a few hops out: it is beyond the line, it stays, and no server's own
//! troubles delay it. A request towards any busy flow's far end finds one. If none answers, that end serves.

use std::net::IpAddr;
use std::time::{Duration, Instant};

/// A modem and a second router at home leave this one still beyond the line.
const PROVIDERS_HOPS: u8 = 4;
const USUAL_HOPS: u8 = 64;
/// A host is mute after this many requests in a row, and this long, with no answer.
const PATIENCE: (u32, Duration) = (3, Duration::from_millis(750));
/// So many mute hosts are remembered, each for this long.
const MUTE_MEMORY: (usize, Duration) = (16, Duration::from_secs(60));

#[derive(Debug, Default)]
pub(super) struct Target {
    state: Option<State>,
    /// Changes with the host that answers.
    pub series: u16,
    /// The requests since the last answer, and when the first of them went.
    unanswered: Option<(u32, Instant)>,
    mute: Vec<(IpAddr, Instant)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    /// For a router on the way to this far end.
    Looking(IpAddr),
    /// With the far end that led to it.
    Router(IpAddr, IpAddr),
    FarEnd(IpAddr),
}

impl Target {
    /// Whether it needs the far ends of the active flows.
    pub(super) fn goes_by_flows(&self) -> bool {
        !matches!(self.state, Some(State::Router(..)))
    }

    pub(super) fn is_lost(&self) -> bool {
        self.state.is_none()
    }

    /// `far_ends` has the busiest first. One that has no flow any more gets no more requests.
    pub(super) fn follow(&mut self, far_ends: &[IpAddr], now: Instant) {
        self.mute.retain(|(_, since)| now - *since < MUTE_MEMORY.1);
        match self.state {
            Some(State::Router(..)) => {}
            Some(State::Looking(end) | State::FarEnd(end)) if far_ends.contains(&end) => {}
            _ => self.enter(
                far_ends.iter().find(|end| !self.is_mute(**end)).map(|end| State::Looking(*end)),
            ),
        }
    }

    /// Where the next request goes, and for how many hops.
    pub(super) fn next_request(&mut self, now: Instant) -> Option<(IpAddr, u8)> {
        if self
            .unanswered
            .is_some_and(|(count, since)| count >= PATIENCE.0 && now - since >= PATIENCE.1)
        {
            self.give_up(now);
        }
        let request = match self.state? {
            State::Looking(end) => (end, PROVIDERS_HOPS),
            State::Router(host, _) | State::FarEnd(host) => (host, USUAL_HOPS),
        };
        self.unanswered.get_or_insert((0, now)).0 += 1;
        Some(request)
    }

    /// For an answer to a request of the present series. Returns whether its round trip counts.
    pub(super) fn hear(&mut self, from: IpAddr, has_expired: bool) -> bool {
        match self.state {
            Some(State::Looking(end)) if has_expired => {
                self.enter(Some(if self.is_mute(from) {
                    State::FarEnd(end)
                } else {
                    State::Router(from, end)
                }));
                return false;
            }
            Some(State::Looking(host) | State::FarEnd(host)) if from == host => {
                self.state = Some(State::FarEnd(host))
            }
            Some(State::Router(host, _)) if from == host => {}
            _ => return false,
        }
        self.unanswered = None;
        true
    }

    fn give_up(&mut self, now: Instant) {
        let (mute, next) = match self.state {
            Some(State::Looking(end)) => (None, Some(State::FarEnd(end))),
            Some(State::Router(router, end)) => (Some(router), Some(State::FarEnd(end))),
            Some(State::FarEnd(end)) => (Some(end), None),
            None => (None, None),
        };
        self.mute.extend(mute.map(|host| (host, now)));
        self.mute.drain(..self.mute.len().saturating_sub(MUTE_MEMORY.0));
        self.enter(next);
    }

    fn enter(&mut self, state: Option<State>) {
        (self.state, self.series, self.unanswered) = (state, self.series.wrapping_add(1), None);
    }

    fn is_mute(&self, host: IpAddr) -> bool {
        self.mute.iter().any(|(mute, _)| *mute == host)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ROUTER: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(192, 0, 2, 1));
    const SERVERS: [IpAddr; 2] = [
        IpAddr::V4(std::net::Ipv4Addr::new(198, 51, 100, 1)),
        IpAddr::V4(std::net::Ipv4Addr::new(198, 51, 100, 2)),
    ];

    /// The requests of `seconds` with no answer, each once.
    fn unanswered(target: &mut Target, now: &mut Instant, seconds: u32) -> Vec<(IpAddr, u8)> {
        let mut requests = Vec::new();
        for _ in 0..seconds * 10 {
            *now += Duration::from_millis(100);
            target.follow(&SERVERS, *now);
            requests.extend(target.next_request(*now));
        }
        requests.dedup();
        requests
    }

    #[test]
    fn a_providers_router_is_kept_when_the_flow_that_led_to_it_has_gone() {
        let (mut target, now) = (Target::default(), Instant::now());
        target.follow(&SERVERS, now);
        assert_eq!(target.next_request(now), Some((SERVERS[0], 4)));
        assert!(!target.hear(ROUTER, true));
        target.follow(&[], now);
        assert_eq!(target.next_request(now), Some((ROUTER, 64)));
        assert!(target.hear(ROUTER, false) && !target.hear(SERVERS[0], false));
    }

    #[test]
    fn a_server_gets_requests_only_while_it_has_a_flow() {
        let (mut target, now) = (Target::default(), Instant::now());
        target.follow(&SERVERS, now);
        assert!(target.hear(SERVERS[0], false));
        target.follow(&[], now);
        assert_eq!(target.next_request(now), None);
    }

    #[test]
    fn mute_hosts_are_tried_in_turn_and_then_left_alone() {
        let (mut target, mut now) = (Target::default(), Instant::now());
        target.follow(&SERVERS, now);
        target.hear(ROUTER, true);
        let [first, second] = SERVERS;
        assert_eq!(
            unanswered(&mut target, &mut now, 10),
            [(ROUTER, 64), (first, 64), (second, 4), (second, 64)]
        );
        assert_eq!(unanswered(&mut target, &mut now, 40), []);
        assert_eq!(unanswered(&mut target, &mut now, 15)[0], (first, 4));
    }
}
