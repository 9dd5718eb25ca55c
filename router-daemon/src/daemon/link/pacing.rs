//! Whether a link gives its packets departure times.

use log::Level;
use router_kernel::datapath::Direction;
use router_kernel::pacing::Maker;
use router_kernel::shaping::ethernet_wire_bytes;
use router_laws::units::{Bytes, Rate};

use super::Link;
use crate::config::{Capacity, Pacing};

impl Link {
    /// `qdiscs` says whether those of its interface keep times, and whose they are, if it has an interface.
    pub(in crate::daemon) fn set_pacing(&mut self, qdiscs: Option<&Result<Maker, String>>) {
        let port = self.attachment.port();
        let Some((port, qdiscs)) = port.zip(qdiscs).filter(|_| self.config.pacing != Pacing::Off)
        else {
            self.pacing_problem = None;
            return port.into_iter().for_each(|port| port.set_paced(false));
        };
        let is_blind = self.config.direction == Direction::Ingress && !port.sees_answers();
        let problem = (self.config.hindrance_to_pacing().map(str::to_owned))
            .or_else(|| qdiscs.clone().err())
            .or_else(|| is_blind.then(|| "it cannot see what leaves the interface".to_owned()));
        let name = &self.config.name;
        match &problem {
            Some(cause) if problem != self.pacing_problem => {
                // What its own settings rule out is no surprise.
                let level = if self.config.would_pace() { Level::Warn } else { Level::Info };
                log::log!(level, "{name}: not paced: {cause}");
            }
            None if !port.is_paced() => log::info!("{name}: paced"),
            _ => {}
        }
        port.with_state(|state| state.has_own_fq.set((*qdiscs == Ok(Maker::Daemon)).into()));
        port.set_paced(problem.is_none());
        self.pacing_problem = problem;
    }

    pub(in crate::daemon) fn highest_rate(&self) -> Rate {
        self.sizing.map_or(Rate::ZERO, |sizing| sizing.range.highest())
    }

    /// The most that its frames may come to, if it sends them to a slower line. An automatic capacity
    /// is the device's own speed, and neither a pod nor a home's own network is a line.
    pub(in crate::daemon) fn splitting_rate(&self) -> Option<Rate> {
        let is_wanted = self.config.direction == Direction::Egress
            && self.capacity != Capacity::Auto
            && self.config.pod.is_none()
            && !self.is_inner;
        let frame = Bytes::FULL_FRAME.get();
        let on_line = f64::from(ethernet_wire_bytes(self.framing(), frame as u32))
            + f64::from(self.config.overhead);
        is_wanted.then(|| self.control.splitting_rate() * (frame / on_line).max(1.0))
    }
}
