//! What the agent does for a connection, and why it does no more.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum Standing {
    #[default]
    Handshake,
    Paced,
    OwnControl,
    NoPrice,
    NoPeerAgent,
    PeerSilent,
    SynRepeated,
    Mptcp,
    NotPeer,
    OtherAgent,
    OlderThanAgent,
    NoMemory,
}

impl Standing {
    pub const ALL: [Self; 12] = [
        Self::Paced,
        Self::OwnControl,
        Self::NoPrice,
        Self::Handshake,
        Self::NoPeerAgent,
        Self::PeerSilent,
        Self::SynRepeated,
        Self::Mptcp,
        Self::NotPeer,
        Self::OtherAgent,
        Self::OlderThanAgent,
        Self::NoMemory,
    ];

    /// Whether records go both ways.
    pub fn is_served(self) -> bool {
        self.is_paced() || self == Self::NoPrice
    }

    pub fn is_paced(self) -> bool {
        matches!(self, Self::Paced | Self::OwnControl)
    }
}
