//! Serves the control socket and the metrics, so that no client, however slow or eager, can delay
//! the control loop.

use std::future::pending;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{io, net};

use nix::unistd::geteuid;
use router_laws::text::suggest;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, UnixListener, UnixStream};
use tokio::sync::{Mutex, Semaphore};
use tokio::time::{sleep, sleep_until, timeout};

use super::events::ControlLoop;
use super::metrics;
use super::socket::ControlSocket;
use crate::control::{MOST_FLOWS, NOT_UNDERSTOOD, Reply, Request};
use crate::status::Status;

/// How long a client may take to ask, and again to read the answer.
pub(super) const CLIENT_PATIENCE: Duration = Duration::from_secs(5);
pub(super) const LONGEST_REQUEST: usize = 8192;
/// For each of the two listeners. Further clients wait in the kernel's queue.
const MOST_CLIENTS: usize = 256;
/// However many ask, the control loop takes one snapshot in this time.
const SNAPSHOT_SPACING: Duration = Duration::from_millis(10);
/// After listing flows, the control loop is left alone for this many times as long as that took.
const REST_AFTER_FLOWS: u32 = 9;

/// The daemon, as its clients see it.
pub(super) struct Daemon {
    control: ControlLoop,
    /// The latest snapshot, and when it was asked for.
    latest: Mutex<Option<(Instant, Arc<Status>)>>,
    /// When flows may next be listed.
    next_flows: Mutex<Instant>,
}

/// Must be called inside the runtime that will drive the future.
pub(super) fn serve(
    socket: Option<&ControlSocket>,
    metrics: Option<net::TcpListener>,
    control: ControlLoop,
) -> io::Result<impl Future<Output = ()> + use<>> {
    let daemon = Arc::new(Daemon {
        control,
        latest: Mutex::new(None),
        next_flows: Mutex::new(Instant::now()),
    });
    let socket = socket.map(|socket| {
        socket.listener.set_nonblocking(true)?;
        UnixListener::from_std(socket.listener.try_clone()?)
    });
    let metrics = metrics.map(|listener| {
        listener.set_nonblocking(true).and_then(|()| TcpListener::from_std(listener))
    });
    let (socket, metrics) = (socket.transpose()?, metrics.transpose()?);
    Ok(async move {
        let socket = async {
            let Some(listener) = &socket else { return pending().await };
            serve_clients(
                || async { Ok(listener.accept().await?.0) },
                |stream| answer(stream, daemon.clone()),
            )
            .await
        };
        let metrics = async {
            let Some(listener) = &metrics else { return pending().await };
            serve_clients(
                || async { Ok(listener.accept().await?.0) },
                |stream| metrics::answer(stream, daemon.clone()),
            )
            .await
        };
        tokio::join!(socket, metrics);
    })
}

impl Daemon {
    /// A snapshot taken no earlier than this call.
    pub(super) async fn status(&self) -> io::Result<Arc<Status>> {
        let asked = Instant::now();
        let mut latest = self.latest.lock().await;
        match &*latest {
            Some((taken, status)) if *taken >= asked => return Ok(status.clone()),
            Some((taken, _)) => sleep_until((*taken + SNAPSHOT_SPACING).into()).await,
            None => {}
        }
        let taken = Instant::now();
        match self.control.ask(Request::Status).await? {
            Reply::Status(status) => Ok(latest.insert((taken, Arc::new(status))).1.clone()),
            other => Err(io::Error::other(format!("no status: {other:?}"))),
        }
    }

    async fn flows(&self, link: Option<String>, limit: usize) -> io::Result<Reply> {
        if limit > MOST_FLOWS {
            return Ok(Reply::Error(format!("at most {MOST_FLOWS} flows are listed at once")));
        }
        if let Some(name) = &link {
            let status = self.status().await?;
            let names: Vec<&str> = status.links.iter().map(|link| link.name.as_str()).collect();
            if !names.contains(&name.as_str()) {
                return Ok(Reply::Error(format!(
                    "no link is named {name:?}: {}",
                    suggest(name, &names)
                )));
            }
        }
        let mut next = self.next_flows.lock().await;
        sleep_until((*next).into()).await;
        let asked = Instant::now();
        let reply = self.control.ask(Request::Flows { link, limit }).await;
        // The wait may have been for a long reload, which must not lock clients out for longer.
        let rest = (asked.elapsed() * REST_AFTER_FLOWS).clamp(SNAPSHOT_SPACING, CLIENT_PATIENCE);
        *next = Instant::now() + rest;
        reply
    }
}

async fn serve_clients<S, A, F>(accept: impl Fn() -> A, answer: impl Fn(S) -> F)
where
    A: Future<Output = io::Result<S>>,
    F: Future<Output = io::Result<()>> + Send + 'static,
{
    let places = Arc::new(Semaphore::new(MOST_CLIENTS));
    while let Ok(place) = places.clone().acquire_owned().await {
        match accept().await {
            Ok(stream) => {
                let answering = answer(stream);
                tokio::spawn(async move {
                    if let Err(error) = answering.await {
                        log::debug!("a client was dropped: {error}");
                    }
                    drop(place);
                });
            }
            // Out of descriptors, most likely.
            Err(_) => sleep(Duration::from_millis(100)).await,
        }
    }
}

async fn answer(mut stream: UnixStream, daemon: Arc<Daemon>) -> io::Result<()> {
    let is_owner = [0, geteuid().as_raw()].contains(&stream.peer_cred()?.uid());
    let mut line = Vec::new();
    timeout(
        CLIENT_PATIENCE,
        BufReader::new((&mut stream).take(LONGEST_REQUEST as u64)).read_until(b'\n', &mut line),
    )
    .await??;
    let reply = match serde_json::from_slice(&line) {
        Err(error) => Reply::Error(format!("{NOT_UNDERSTOOD}: {error}")),
        Ok(Request::Status) => Reply::Status(Status::clone(&*daemon.status().await?)),
        Ok(Request::Flows { link, limit }) => daemon.flows(link, limit).await?,
        Ok(_) if !is_owner => {
            Reply::Error("only root and the daemon's own user may change it: use sudo".to_owned())
        }
        Ok(request) => daemon.control.ask(request).await?,
    };
    let mut line = serde_json::to_vec(&reply)?;
    line.push(b'\n');
    timeout(CLIENT_PATIENCE, stream.write_all(&line)).await?
}
