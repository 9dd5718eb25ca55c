//! Tells links who is behind NAT, and what marks connections have. A thread copies that from the kernel's
//! connection tracking into their tables.

use std::collections::HashSet;
use std::io::{self, PipeWriter};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, JoinHandle};

use anyhow::{Result, ensure};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use router_common::flow::Key;
use router_common::flow::groups::Translation;
use router_kernel::datapath::{Direction, GroupTable};
use router_kernel::netlink::{Conntrack, ConntrackNews, News, Tracked};

use crate::config::LinkConfig;

/// After a failure, in milliseconds.
const RETRY_AFTER: u16 = 2000;
/// A stop is heard after at most so much news.
const NEWS_AT_ONCE: usize = 1000;

/// How one link sees a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct View {
    direction: Direction,
    /// Whether NAT may lie between it and its users.
    looks_through: bool,
    wants_marks: bool,
}

#[derive(Clone)]
pub(super) struct Client {
    pub view: View,
    pub table: Arc<GroupTable>,
}

/// The default serves nobody, and has no thread.
#[derive(Default)]
pub(super) struct Translator {
    clients: Vec<Client>,
    /// The thread ends when the pipe closes.
    running: Option<(PipeWriter, JoinHandle<()>)>,
    problem: Arc<Mutex<Option<String>>>,
}

impl View {
    /// `None` if connection tracking has nothing to tell it.
    pub(super) fn of(config: &LinkConfig) -> Option<Self> {
        let (looks_through, wants_marks) = (!config.faces_users(), config.members.has_marks());
        (looks_through || wants_marks).then_some(Self {
            direction: config.direction,
            looks_through,
            wants_marks,
        })
    }

    /// What `flow` is to its user, if that is something else.
    pub(super) fn inner(self, flow: &Key, conntrack: &mut Conntrack) -> Option<Key> {
        // What leaves has been translated already, and is known by its answers.
        let arriving = if self.direction == Direction::Ingress { *flow } else { flow.reversed() };
        let flows = self.translations(self.looks_through.then(|| conntrack.find(&arriving))??);
        let (_, translation) = flows.into_iter().find(|(seen, _)| seen == flow)?;
        translation.map(|own| own.key).filter(|inner| inner != flow)
    }

    /// Each direction of the connection as the link would see it, and what the link should know of that.
    fn translations(self, tracked: Tracked) -> [(Key, Option<Translation>); 2] {
        tracked.flows().map(|[arriving, leaving]| {
            let (seen, other, is_translated) = match self.direction {
                Direction::Ingress => {
                    (arriving, leaving, arriving.destination() != leaving.destination())
                }
                Direction::Egress => (leaving, arriving, arriving.source() != leaving.source()),
            };
            let key = if self.looks_through && is_translated { other } else { seen };
            let mark = if self.wants_marks { tracked.mark.into() } else { 0 };
            (seen, (key != seen || mark != 0).then_some(Translation { key, mark }))
        })
    }
}

impl Translator {
    /// Starts afresh if they are not the ones that it serves.
    pub(super) fn serve(&mut self, clients: Vec<Client>) -> Result<()> {
        let identity = |client: &Client| (client.view, Arc::as_ptr(&client.table));
        if clients.iter().map(identity).eq(self.clients.iter().map(identity)) {
            return Ok(());
        }
        let (last_thread, problem) =
            (self.running.take().map(|(_, thread)| thread), Arc::default());
        let mut former = std::mem::replace(&mut self.clients, clients.clone());
        former.retain(|old| clients.iter().all(|new| !Arc::ptr_eq(&new.table, &old.table)));
        self.problem = Arc::clone(&problem);
        let (stopped, stop) = io::pipe()?;
        // Both the wait and the clean-up can take too long for the control loop.
        let run = move || {
            last_thread.into_iter().for_each(|thread| drop(thread.join()));
            former.into_iter().for_each(|old| old.forget_all_but(&HashSet::new()));
            if !clients.is_empty() {
                run(&clients, stopped.as_fd(), &problem);
            }
        };
        self.running =
            Some((stop, thread::Builder::new().name("conntrack".to_owned()).spawn(run)?));
        Ok(())
    }

    /// What keeps it from serving `table`.
    pub(super) fn problem(&self, table: &Arc<GroupTable>) -> Option<String> {
        let is_served = self.clients.iter().any(|client| Arc::ptr_eq(&client.table, table));
        self.problem.lock().unwrap_or_else(PoisonError::into_inner).clone().filter(|_| is_served)
    }
}

impl Client {
    fn forget_all_but(&self, present: &HashSet<Key>) {
        let stale =
            self.table.translated_flows().into_iter().filter(|flow| !present.contains(flow));
        stale.for_each(|flow| drop(self.table.translate(flow, None)));
    }
}

fn run(clients: &[Client], stopped: BorrowedFd<'_>, problem: &Mutex<Option<String>>) {
    let report = |cause: Option<String>| {
        let new = cause.map(|cause| format!("machines behind NAT may count as the router, and connections' marks go unseen: {cause}"));
        let mut known = problem.lock().unwrap_or_else(PoisonError::into_inner);
        new.iter().filter(|_| known.is_none()).for_each(|new| log::warn!("{new}"));
        *known = new;
    };
    while let Err(error) = follow(clients, stopped, &report) {
        report(Conntrack::is_loaded().then(|| error.to_string()));
        if poll(&mut [PollFd::new(stopped, PollFlags::POLLIN)], RETRY_AFTER) != Ok(0) {
            return;
        }
    }
}

/// Until it is `stopped`.
fn follow(
    clients: &[Client],
    stopped: BorrowedFd<'_>,
    report: &impl Fn(Option<String>),
) -> Result<()> {
    let mut news = ConntrackNews::open(clients.iter().any(|client| client.view.wants_marks))?;
    let mut is_stale = true;
    loop {
        if is_stale {
            // Older news would undo what the list says.
            news.by_ref().take(NEWS_AT_ONCE * NEWS_AT_ONCE).for_each(drop);
            copy_all(clients)?;
            ensure!(
                Conntrack::sends_news(),
                "the kernel sends no news of connections: set net.netfilter.nf_conntrack_events to 1, in a kernel with CONFIG_NF_CONNTRACK_EVENTS"
            );
            report(None);
            is_stale = false;
        }
        let mut waited = [stopped, news.as_fd()].map(|own| PollFd::new(own, PollFlags::POLLIN));
        let _ = poll(&mut waited, PollTimeout::NONE);
        if waited[0].any() == Some(true) {
            return Ok(());
        }
        for item in news.by_ref().take(NEWS_AT_ONCE) {
            match item {
                News::Present(tracked) => copy(clients, tracked, true)?,
                News::Ended(tracked) => copy(clients, tracked, false)?,
                News::Lost => is_stale = true,
            }
        }
    }
}

/// It copies all that it can, even if it fails.
fn copy_all(clients: &[Client]) -> Result<()> {
    let (mut present, mut failure) = (HashSet::new(), None);
    let listed = Conntrack::open()?.visit_all(|tracked| {
        failure = copy(clients, tracked, true).err().or(failure.take());
        let all = clients.iter().flat_map(|client| client.view.translations(tracked));
        present.extend(all.filter_map(|(seen, translation)| translation.map(|_| seen)));
    });
    ensure!(
        listed.is_ok(),
        "the kernel lists no connections: use one with CONFIG_NF_CT_NETLINK, or install its module nf_conntrack_netlink"
    );
    clients.iter().for_each(|client| client.forget_all_but(&present));
    failure.map_or(Ok(()), Err)
}

fn copy(clients: &[Client], tracked: Tracked, is_present: bool) -> Result<()> {
    for client in clients {
        for (seen, translation) in client.view.translations(tracked) {
            let noted = client.table.translate(seen, translation.filter(|_| is_present));
            ensure!(noted.is_ok(), "there are more connections than max_flows: raise that");
        }
    }
    Ok(())
}
