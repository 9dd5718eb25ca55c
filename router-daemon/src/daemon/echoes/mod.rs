//! Times a line with echo requests while its capacity is being found. QUIC and tunnels hide their round trips,
//! and TCP shows its own only late.

mod dial;
mod sender;
mod target;

use std::collections::HashMap;
use std::io::{self, PipeWriter};
use std::sync::{Arc, PoisonError, Weak, mpsc};
use std::thread;

use anyhow::{Result, ensure};
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use router_kernel::datapath::{Direction, Port};
use router_kernel::icmp::EchoSocket;

pub(super) use self::dial::EchoLine;
use self::dial::{Dial, Flows};
use self::sender::Sender;
use crate::config::LinkConfig;

/// Its thread starts with the first line.
pub(super) struct Echoes {
    sockets: Vec<EchoSocket>,
    running: Option<(mpsc::Sender<Arc<Dial>>, Arc<PipeWriter>)>,
    /// By interface index.
    dials: HashMap<u32, Weak<Dial>>,
}

impl Echoes {
    /// Call this before `CAP_NET_RAW` is given up. Without that, no line can be joined.
    pub(super) fn open() -> Self {
        let sockets =
            [false, true].into_iter().filter_map(|is_ipv6| EchoSocket::open(is_ipv6).ok());
        Self { sockets: sockets.collect(), running: None, dials: HashMap::new() }
    }

    /// For the link that has `port`, on the interface with this index.
    pub(super) fn join(
        &mut self,
        config: &LinkConfig,
        ifindex: u32,
        port: &Port,
    ) -> Result<EchoLine> {
        let running = self.running.take().map_or_else(|| self.start(), Ok)?;
        let (additions, wake) = self.running.insert(running);
        self.dials.retain(|_, dial| dial.strong_count() > 0);
        let dial = self.dials.get(&ifindex).and_then(Weak::upgrade).unwrap_or_else(|| {
            let dial = Arc::new(Dial::new(if config.faces_users() { 0 } else { ifindex }));
            let _ = additions.send(dial.clone());
            dial
        });
        self.dials.insert(ifindex, Arc::downgrade(&dial));
        let ((table, slot), direction) = (port.flows(), config.direction);
        let is_source_far = (direction == Direction::Ingress) != config.faces_users();
        dial.flows.lock().unwrap_or_else(PoisonError::into_inner)[direction as usize] =
            Some(Flows { table, slot, is_source_far });
        Ok(EchoLine { dial, direction, wake: wake.clone() })
    }

    fn start(&mut self) -> Result<(mpsc::Sender<Arc<Dial>>, Arc<PipeWriter>)> {
        ensure!(!self.sockets.is_empty(), "sending echo requests takes CAP_NET_RAW");
        let ((wakes, wake), (added, additions)) = (io::pipe()?, mpsc::channel());
        fcntl(&wake, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        let sender = Sender { sockets: std::mem::take(&mut self.sockets), additions, wakes };
        thread::Builder::new().name("echoes".to_owned()).spawn(|| sender.run())?;
        Ok((added, Arc::new(wake)))
    }
}
