//! UDP flows that send at the rate which the routers on their path stamp.
//!
//! A [`Sender`] asks for admission, starts at its fair rate one round trip later, and follows the
//! price that the [`Receiver`] echoes. It also keeps a congestion window as TCP does, so it backs
//! off on loss, marks or silence, and is safe where no router stamps. Datagrams are neither
//! retransmitted, ordered nor authenticated.
//!
//! ```
//! use router_flow::{Receiver, Sender, SenderOptions};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> std::io::Result<()> {
//! let mut receiver = Receiver::bind("127.0.0.1:0".parse().unwrap())?;
//! let address = receiver.local_addr()?;
//! let received = tokio::spawn(async move { receiver.recv().await.map(|got| got.payload.to_vec()) });
//!
//! let mut sender = Sender::connect(address, &SenderOptions::new()).await?;
//! sender.send(b"hello").await?;
//! assert_eq!(received.await??, b"hello");
//! # Ok(())
//! # }
//! ```
//!
//! Both ends need Linux and a tokio runtime with I/O enabled. Routers stamp only the ports that
//! they watch, which by default is [`DEFAULT_PORT`].

#![warn(missing_docs)]

mod control;
mod flight;
mod options;
mod receiver;
mod sender;
mod window;
mod wire;

pub use control::Stats;
pub use options::{BitRate, OptionError, SenderOptions};
pub use receiver::{Datagram, Receiver};
pub use sender::Sender;

/// The UDP port that routers watch unless they are told otherwise.
pub const DEFAULT_PORT: u16 = router_common::record::DEFAULT_UDP_PORT;

/// An IPv4 address in IPv6 form as IPv4, and any other as it is.
fn unmapped(address: std::net::SocketAddr) -> std::net::SocketAddr {
    match address.ip().to_canonical() {
        ip if ip.is_ipv4() => (ip, address.port()).into(),
        _ => address,
    }
}

/// Feeds arbitrary datagrams to both ends' state machines, and panics if either breaks a promise.
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod fuzzing;
