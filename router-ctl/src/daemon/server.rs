//! Serves the control socket and the metrics, so that no client, however slow or eager, can delay
//! the control loop.

use std::future::pending;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{io, net};

use nix::unistd::geteuid;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, UnixListener, UnixStream};
use tokio::sync::{Mutex, Semaphore};
use tokio::time::{sleep, sleep_until, timeout};

use super::events::ControlLoop;
use super::metrics;
use super::socket::ControlSocket;
use crate::control::{Reply, Request};
use crate::status::Status;

/// How long a client may take to ask, and again to read the answer.
pub(super) const CLIENT_PATIENCE: Duration = Duration::from_secs(5);
pub(super) const LONGEST_REQUEST: usize = 8192;
/// For each of the two listeners. Further clients wait in the kernel's queue.
const MOST_CLIENTS: usize = 256;
/// However many ask, the control loop takes one snapshot in this time.
const SNAPSHOT_SPACING: Duration = Duration::from_millis(10);

/// The daemon, as its clients see it.
pub(super) struct Daemon {
    control: ControlLoop,
    /// The latest snapshot, and when it was asked for.
    latest: Mutex<Option<(Instant, Arc<Status>)>>,
}

/// Must be called inside the runtime that will drive the future.
pub(super) fn serve(
    socket: Option<&ControlSocket>,
    metrics: Option<net::TcpListener>,
    control: ControlLoop,
) -> io::Result<impl Future<Output = ()> + use<>> {
    let daemon = Arc::new(Daemon { control, latest: Mutex::new(None) });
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
        Err(error) => Reply::Error(format!("the daemon does not understand the request: {error}")),
        Ok(Request::Status) => Reply::Status(Status::clone(&*daemon.status().await?)),
        Ok(_) if !is_owner => {
            Reply::Error("only root and the daemon's own user may change it: use sudo".to_owned())
        }
        Ok(request) => daemon.control.ask(request).await?,
    };
    let mut line = serde_json::to_vec(&reply)?;
    line.push(b'\n');
    timeout(CLIENT_PATIENCE, stream.write_all(&line)).await?
}
