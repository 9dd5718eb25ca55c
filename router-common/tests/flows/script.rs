//! The segments of one connection, for tests that say what happens packet by packet.

use std::time::Duration;

use router_common::flow::Told;

use crate::frames::{ACK, Frame, SYN, TCP, syn_options};
use crate::path::End;
use crate::router::{Fate, Router};

pub(crate) const SEGMENT: u32 = 1460;
/// The receiver always offers the most that it can.
pub(crate) const OWN_WINDOW: u16 = u16::MAX;
/// Each half of the round trip.
pub(crate) const DELAY: Duration = Duration::from_millis(5);

#[derive(Clone, Debug)]
pub(crate) struct Connection {
    pub opener: End,
    pub port: u16,
    /// These three are for each [`End`].
    pub first_sequences: [u32; 2],
    pub scales: [Option<u8>; 2],
    pub segment_sizes: [u16; 2],
    /// On every segment.
    pub options: Vec<u8>,
    /// How many bytes of data have been sent.
    pub sent: u32,
}

impl Connection {
    pub(crate) fn opened_by(opener: End) -> Self {
        Self {
            opener,
            port: 40_000,
            first_sequences: [1_000_000, 7_000_000],
            scales: [Some(7); 2],
            segment_sizes: [SEGMENT as u16; 2],
            options: Vec::new(),
            sent: 0,
        }
    }

    pub(crate) fn each_way_round() -> [Self; 2] {
        [End::Sender, End::Receiver].map(Self::opened_by)
    }

    pub(crate) fn answerer(&self) -> End {
        if self.opener == End::Sender { End::Receiver } else { End::Sender }
    }

    pub(crate) fn syn(&self, from: End) -> Frame {
        let offers = syn_options(self.segment_sizes[from as usize], self.scales[from as usize]);
        Frame {
            sequence: self.first_sequences[from as usize],
            tcp_flags: if from == self.opener { SYN } else { SYN | ACK },
            tcp_options: [offers, self.options.clone()].concat(),
            ..self.bare(from)
        }
    }

    /// The sender's next segment.
    pub(crate) fn data(&mut self, length: u32) -> Frame {
        let frame = Frame { payload: vec![0; length as usize], ..self.bare(End::Sender) };
        self.sent += length;
        frame
    }

    /// A segment without data, which acknowledges all that the other end has sent.
    pub(crate) fn bare(&self, from: End) -> Frame {
        let [sender, receiver] = self.first_sequences.map(|first| first.wrapping_add(1));
        let (sequence, acknowledgement) = (sender.wrapping_add(self.sent), receiver);
        let frame = Frame {
            protocol: TCP,
            ports: (self.port, 443),
            sequence,
            acknowledgement,
            window: OWN_WINDOW,
            tcp_options: self.options.clone(),
            payload: Vec::new(),
            ..Frame::default()
        };
        match from {
            End::Sender => frame,
            End::Receiver => {
                Frame { sequence: acknowledgement, acknowledgement: sequence, ..frame.reversed() }
            }
        }
    }

    /// Sends one end's SYN, and returns the window that it leaves with.
    pub(crate) fn send_syn(&self, router: &mut Router, from: End) -> u16 {
        pass(router, from, &self.syn(from))
    }

    /// Shakes hands, and returns the window that the receiver's SYN leaves with.
    pub(crate) fn open(&self, router: &mut Router) -> u16 {
        let windows = [self.opener, self.answerer()].map(|end| self.send_syn(router, end));
        pass(router, self.opener, &self.bare(self.opener));
        windows[usize::from(self.opener == End::Sender)]
    }

    /// Sends a segment, and returns the window that its acknowledgement leaves with.
    pub(crate) fn exchange(&mut self, router: &mut Router) -> u16 {
        pass(router, End::Sender, &self.data(SEGMENT));
        pass(router, End::Receiver, &self.bare(End::Receiver))
    }

    /// Goes on for long enough that the flow's label is written again.
    pub(crate) fn converse(&mut self, router: &mut Router) -> Vec<u16> {
        (0..60).map(|_| self.exchange(router)).collect()
    }

    /// Checks that its windows are lowered to something sensible, when read with `scale`.
    #[track_caller]
    pub(crate) fn assert_windowed(&mut self, router: &mut Router, scale: u8) {
        let bytes = u32::from(*self.converse(router).last().unwrap()) << scale;
        assert!((SEGMENT..60_000).contains(&bytes), "a window of {bytes}: {self:?}");
        assert!(router.told().contains(&Told::Window), "{:?}: {self:?}", router.told());
    }

    #[track_caller]
    pub(crate) fn assert_left_alone(&mut self, router: &mut Router, reason: Told) {
        let windows = self.converse(router);
        assert!(windows.iter().all(|window| *window == OWN_WINDOW), "{windows:?}: {self:?}");
        assert_eq!(router.told(), [reason], "{self:?}");
    }
}

/// Takes a segment across the router after a delay, and returns the window that it leaves with.
#[track_caller]
pub(crate) fn pass(router: &mut Router, from: End, segment: &Frame) -> u16 {
    router.now += DELAY;
    if from == End::Receiver {
        return router.answer(segment);
    }
    assert_eq!(router.forward(segment), Fate::Passed);
    segment.window
}
