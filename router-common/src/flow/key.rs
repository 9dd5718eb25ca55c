//! What tells one flow from another.

use core::net::{IpAddr, Ipv6Addr};

use crate::packet::Packet;

/// An IPv6 address, or IPv4's mapped into it, with the high word first.
pub type Address = [u64; 2];

/// The source in two words, the destination in two, and the protocol above both ports.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(transparent)]
pub struct Key(pub(super) [u64; 5]);

impl Key {
    pub(crate) const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;
    /// Those of the last word that are in use.
    pub(super) const LAST_BITS: u32 = 40;

    /// Both ports are zero unless it is TCP or UDP.
    pub fn between(protocol: u8, source: (IpAddr, u16), destination: (IpAddr, u16)) -> Self {
        let ports = u32::from(source.1) << 16 | u32::from(destination.1);
        Self::new(words_of(source.0), words_of(destination.0), protocol, ports)
    }

    /// That of the packets which go the other way.
    #[must_use]
    pub fn reversed(&self) -> Self {
        Self::between(self.protocol(), self.destination(), self.source())
    }

    pub fn source(&self) -> (IpAddr, u16) {
        (address_of([self.0[0], self.0[1]]), self.ports()[0])
    }

    pub fn destination(&self) -> (IpAddr, u16) {
        (address_of([self.0[2], self.0[3]]), self.ports()[1])
    }

    #[inline(always)]
    pub fn protocol(&self) -> u8 {
        (self.0[4] >> 32) as u8
    }

    /// The source and the destination.
    #[inline(always)]
    pub(crate) fn addresses(&self) -> [&Address; 2] {
        let (addresses, _) = self.0.as_chunks();
        [&addresses[0], &addresses[1]]
    }

    #[inline(always)]
    pub(crate) fn ports(&self) -> [u16; 2] {
        [(self.0[4] >> 16) as u16, self.0[4] as u16]
    }

    #[inline(always)]
    pub(crate) fn of(packet: &Packet<'_>) -> Option<Self> {
        let ([source, destination], ports) = (packet.addresses()?, packet.ports());
        Some(Self::new(source, destination, packet.protocol, ports))
    }

    /// That of the flow which `packet` answers.
    #[inline(always)]
    pub(super) fn answered_by(packet: &Packet<'_>) -> Option<Self> {
        let ([source, destination], ports) = (packet.addresses()?, packet.ports());
        Some(Self::new(destination, source, packet.protocol, ports.rotate_left(16)))
    }

    /// `seed` is secret, so that nobody can aim flows at one bucket.
    #[inline(always)]
    pub(super) fn hash(&self, seed: u64) -> u64 {
        let mix = |hash: u64, factor: u64| (hash ^ (hash >> 32)).wrapping_mul(factor);
        let [source_high, source, destination_high, destination, rest] = self.0;
        let mut hash = mix(seed ^ source, seed);
        // IPv4 has no high words.
        if source_high | destination_high != 0 {
            hash = mix(mix(hash ^ source_high, seed) ^ destination_high, seed);
        }
        let hash = mix(mix(hash ^ destination, seed) ^ rest, seed);
        let hash = mix(hash, Self::GOLDEN_RATIO);
        hash ^ (hash >> 32)
    }

    #[inline(always)]
    fn new(source: [u64; 2], destination: [u64; 2], protocol: u8, ports: u32) -> Self {
        let rest = u64::from(protocol) << 32 | u64::from(ports);
        Self([source[0], source[1], destination[0], destination[1], rest])
    }
}

pub fn words_of(address: IpAddr) -> Address {
    let bits = match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().to_bits(),
        IpAddr::V6(address) => address.to_bits(),
    };
    [(bits >> 64) as u64, bits as u64]
}

pub fn address_of([high, low]: Address) -> IpAddr {
    Ipv6Addr::from_bits(u128::from(high) << 64 | u128::from(low)).to_canonical()
}
