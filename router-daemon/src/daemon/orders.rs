//! What the control loop is told, and the queue that it waits on.

use std::io;
use std::sync::mpsc::{self, Receiver, Sender};

use tokio::sync::oneshot;

use crate::control::{Reply, Request};
use crate::status::LinkStatus;

pub(super) enum Event {
    Stop,
    /// More news is held back until the sender is dropped.
    InterfacesChanged(oneshot::Sender<()>),
    Order(Request, oneshot::Sender<Answer>),
    Sample(oneshot::Sender<Vec<LinkStatus>>),
}

/// What is left to do for a reply, once the control loop has done its part.
pub(super) type Answer = Box<dyn FnOnce() -> Reply + Send>;

/// The line to the control loop. Each asker waits for its reply, which keeps the queue short.
#[derive(Clone)]
pub(super) struct ControlLoop(Sender<Event>);

impl ControlLoop {
    pub(super) fn open() -> (Self, Receiver<Event>) {
        let (sender, events) = mpsc::channel();
        (Self(sender), events)
    }

    pub(super) async fn ask(&self, request: Request) -> io::Result<Reply> {
        let (reply, replied) = oneshot::channel();
        self.tell(Event::Order(request, reply))?;
        replied.await.map(|answer| answer()).map_err(|_| io::ErrorKind::BrokenPipe.into())
    }

    pub(super) fn tell(&self, event: Event) -> io::Result<()> {
        self.0.send(event).map_err(|_| io::ErrorKind::BrokenPipe.into())
    }
}
