//! The rate record: 12 bytes, big-endian.
//!
//! | Offset | Size | Field |
//! | --- | --- | --- |
//! | 0 | 1 | version (high nibble) and flags |
//! | 1 | 1 | weight |
//! | 2 | 2 | round trip, in units of 16 µs |
//! | 4 | 4 | price, in nanoseconds per 4096 bytes |
//! | 8 | 2 | complement |
//! | 10 | 2 | echo |

use core::time::Duration;

use crate::frame::{View, fold};

pub const LENGTH: usize = 12;
/// The length of a record behind either of its carriers' prefixes.
pub const CARRIED_LENGTH: usize = 16;
/// Kind 253, length 16, and the experiment's identifier (RFC 6994).
pub const TCP_PREFIX: [u8; 4] = [253, 16, 0x52, 0x43];
pub const UDP_PREFIX: [u8; 4] = *b"RCTL";
pub const DEFAULT_UDP_PORT: u16 = 52430;

const VERSION: u8 = 0x10;
const REQUEST: u8 = 0x01;
const PROBE: u8 = 0x02;

/// A record's fields, as an endpoint sees them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Record {
    pub intent: Intent,
    /// Zero reads as one.
    pub weight: u8,
    pub rtt: WireRtt,
    pub price: WirePrice,
    pub echo: Echo,
}

/// What a record asks of the routers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum Intent {
    /// Tell me the price.
    #[default]
    Follow = 0,
    /// Admit me.
    Request = REQUEST,
    /// Stamp as if I were admitted, and keep nothing.
    Probe = PROBE,
}

/// Nanoseconds per 4096 bytes. Zero means that no router has stamped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct WirePrice(pub u32);

/// A round trip in units of 16 µs. Zero means unknown.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct WireRtt(pub u16);

/// A price as a floating-point number: the low 11 bits, shifted left by the high 5.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Echo(pub u16);

/// A version 1 record inside a packet.
#[derive(Clone, Copy)]
pub struct RecordView<'a>(View<'a, LENGTH>);

impl Record {
    /// The record behind `prefix`, with a complement of zero.
    #[inline(always)]
    pub fn carried(&self, prefix: [u8; 4]) -> [u8; CARRIED_LENGTH] {
        let (rtt, price, echo) =
            (self.rtt.0.to_be_bytes(), self.price.0.to_be_bytes(), self.echo.0.to_be_bytes());
        #[rustfmt::skip]
        let bytes = [
            prefix[0], prefix[1], prefix[2], prefix[3],
            VERSION | self.intent as u8, self.weight, rtt[0], rtt[1],
            price[0], price[1], price[2], price[3],
            0, 0, echo[0], echo[1],
        ];
        bytes
    }

    /// Reads the record behind `prefix`, unless the prefix or the version is another.
    #[inline(always)]
    pub fn read(mut bytes: [u8; CARRIED_LENGTH], prefix: [u8; 4]) -> Option<Self> {
        RecordView::behind(View::new(&mut bytes), prefix).map(RecordView::get)
    }

    /// The same from words that hold those bytes. The verifier insists on alignment on the stack.
    #[inline(always)]
    pub fn read_words(mut words: [u32; CARRIED_LENGTH / 4], prefix: [u8; 4]) -> Option<Self> {
        RecordView::behind(View::of_words(&mut words), prefix).map(RecordView::get)
    }
}

impl<'a> RecordView<'a> {
    /// The record behind `prefix`, unless the prefix or the version is another.
    #[inline(always)]
    pub fn behind(carrier: View<'a, CARRIED_LENGTH>, prefix: [u8; 4]) -> Option<Self> {
        (carrier.raw::<u32, 0>() == u32::from_ne_bytes(prefix)
            && carrier.u8::<4>() & 0xf0 == VERSION)
            .then(|| Self(carrier.part::<4, LENGTH>()))
    }

    #[inline(always)]
    pub fn get(self) -> Record {
        Record {
            intent: self.intent(),
            weight: self.weight(),
            rtt: self.rtt(),
            price: self.price(),
            echo: Echo(self.0.u16::<10>()),
        }
    }

    /// A record with both flags is a probe, the one that can do no harm.
    #[inline(always)]
    pub fn intent(self) -> Intent {
        match self.0.u8::<0>() & (REQUEST | PROBE) {
            0 => Intent::Follow,
            REQUEST => Intent::Request,
            _ => Intent::Probe,
        }
    }

    #[inline(always)]
    pub fn weight(self) -> u8 {
        self.0.u8::<1>().max(1)
    }

    #[inline(always)]
    pub fn rtt(self) -> WireRtt {
        WireRtt(self.0.u16::<2>())
    }

    #[inline(always)]
    pub fn price(self) -> WirePrice {
        WirePrice(self.0.u32::<4>())
    }

    /// Sets the price, and the complement that keeps the record's one's-complement sum. No checksum
    /// over the record then changes, at whatever offset it lies.
    #[inline(always)]
    pub fn set_price(self, price: WirePrice) {
        let (old, new) = (self.0.raw::<u32, 4>(), price.0.to_be());
        let complement = u64::from(self.0.raw::<u16, 8>()) + u64::from(old) + u64::from(!new);
        self.0.set_raw::<u32, 4>(new);
        self.0.set_raw::<u16, 8>(fold(complement));
    }
}

impl WireRtt {
    pub const UNKNOWN: Self = Self(0);
    pub const UNIT: Duration = Duration::from_micros(16);

    /// Rounds up, so that a known round trip never reads as unknown, and saturates.
    #[inline(always)]
    pub fn from_micros(micros: u32) -> Self {
        Self(micros.div_ceil(16).min(u32::from(u16::MAX)) as u16)
    }
}

impl Echo {
    pub const NONE: Self = Self(0);
    const MANTISSA_BITS: u32 = 11;

    /// Rounds up, so that a sender never hears a rate above the one that it was given.
    #[inline(always)]
    pub fn of(price: WirePrice) -> Self {
        if price.0 == 0 {
            return Self::NONE;
        }
        // A binary search for the shift, because eBPF cannot count leading zeros.
        let (mut below, mut shift) = (price.0 - 1, 0);
        for step in [16, 8, 4, 2, 1] {
            if below >> (step - 1) >= (1 << Self::MANTISSA_BITS) - 1 {
                below >>= step;
                shift += step;
            }
        }
        Self(((shift << Self::MANTISSA_BITS) | (below + 1)) as u16)
    }

    /// The price, saturated, unless none is echoed.
    #[inline(always)]
    pub fn price(self) -> Option<WirePrice> {
        let mantissa = u64::from(self.0) & ((1 << Self::MANTISSA_BITS) - 1);
        let price = mantissa << (self.0 >> Self::MANTISSA_BITS);
        (mantissa != 0).then(|| WirePrice(price.min(u64::from(u32::MAX)) as u32))
    }
}
