//! The fields and options of a TCP header that the flow table reads.

use super::transport::TCP_LENGTH;
use super::{Place, TCP};
use crate::frame::{Frame, merge_paths};
use crate::record::TCP_PREFIX;

/// Two no-operations and the start of a timestamp, which is how most stacks begin most segments.
pub(super) const PADDED_TIMESTAMP: [u8; 4] = [1, 1, 8, 10];
/// No stack sends as many, padding included.
const MOST_OPTIONS: usize = 16;
/// RFC 7323 reads a larger shift as this.
const LARGEST_SCALE: u8 = 14;
/// Linux ignores a smaller maximum segment size.
const LEAST_SEGMENT_BYTES: u16 = 88;

/// The kinds of option.
mod kind {
    pub(super) const END: u8 = 0;
    pub(super) const NO_OPERATION: u8 = 1;
    pub(super) const MAXIMUM_SEGMENT_SIZE: u8 = 2;
    pub(super) const WINDOW_SCALE: u8 = 3;
    pub(super) const SACK: u8 = 5;
    pub(super) const TIMESTAMPS: u8 = 8;
    pub(super) const MD5_SIGNATURE: u8 = 19;
    pub(super) const AUTHENTICATION: u8 = 29;
    pub(super) const MULTIPATH: u8 = 30;
}

/// The default has no flags, so it stands for a packet that is not TCP.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Segment {
    pub sequence: u32,
    pub acknowledgement: u32,
    /// In bytes. A batch has those of all its segments.
    pub payload: u32,
    pub timestamp: u32,
    pub echo: u32,
    /// As it stands in the header, before scaling.
    pub window: u16,
    /// The maximum segment size, or the protocol's default.
    pub most_bytes: u16,
    /// All that comes before the options, and that the link counts.
    pub fixed_header_bytes: u16,
    pub scale: u8,
    flags: u8,
    /// Bits for the options that were found.
    found: u8,
}

impl Segment {
    pub(crate) const FIN: u8 = 0x01;
    pub(crate) const SYN: u8 = 0x02;
    pub(crate) const RST: u8 = 0x04;
    pub(crate) const ACK: u8 = 0x10;
    pub(crate) const NO_SCALE: u8 = u8::MAX;
    /// The kind and the length of a maximum segment size.
    pub(crate) const SIZE_OPTION: u16 = u16::from_be_bytes([kind::MAXIMUM_SEGMENT_SIZE, 4]);

    const TIMESTAMPS: u8 = 1 << 0;
    const SACK: u8 = 1 << 1;
    const RECORD: u8 = 1 << 2;
    const PROTECTED: u8 = 1 << 3;

    /// Whether it has any of these flags.
    #[inline(always)]
    pub(crate) fn has(&self, flags: u8) -> bool {
        self.flags & flags != 0
    }

    #[inline(always)]
    pub(crate) fn is_bare_acknowledgement(&self) -> bool {
        self.flags & (Self::FIN | Self::SYN | Self::RST | Self::ACK) == Self::ACK
            && self.payload == 0
    }

    /// The sequence number after its data.
    #[inline(always)]
    pub(crate) fn end(&self) -> u32 {
        self.sequence.wrapping_add(self.payload)
    }

    #[inline(always)]
    pub(crate) fn has_timestamps(&self) -> bool {
        self.found & Self::TIMESTAMPS != 0
    }

    /// Those that every segment of its connection has.
    #[inline(always)]
    pub(crate) fn option_bytes(&self) -> u32 {
        if self.has_timestamps() { 12 } else { 0 }
    }

    #[inline(always)]
    pub(crate) fn has_sack(&self) -> bool {
        self.found & Self::SACK != 0
    }

    #[inline(always)]
    pub(crate) fn has_record(&self) -> bool {
        self.found & Self::RECORD != 0
    }

    /// Whether its window must not change: it is signed, or belongs to all of a multipath connection,
    /// or its options cannot be read far enough to tell.
    #[inline(always)]
    pub(crate) fn is_protected(&self) -> bool {
        self.found & Self::PROTECTED != 0
    }

    /// Fills in a default segment, if the packet at `place` is TCP. A batch that is too long for its
    /// IP header is taken to end at `length`.
    #[inline(always)]
    pub(crate) fn read(&mut self, frame: Frame<'_>, place: Place, length: u32) {
        let offset = place.transport_offset();
        if place.protocol() != TCP || offset == 0 {
            return;
        }
        let Some(header) = frame.view::<20>(offset) else {
            return;
        };
        let (start, end) = (offset + TCP_LENGTH, offset + u16::from(header.u8::<12>() >> 4) * 4);
        *self = Self {
            sequence: header.u32::<4>(),
            acknowledgement: header.u32::<8>(),
            payload: place.end_offset().unwrap_or(length).saturating_sub(end.into()),
            window: header.u16::<14>(),
            most_bytes: if place.is_ipv6() { 1220 } else { 536 },
            fixed_header_bytes: start,
            scale: Self::NO_SCALE,
            flags: header.u8::<13>(),
            ..Self::default()
        };
        if end == start + 12
            && let Some(options) = frame.view::<12>(start)
            && options.raw::<u32, 0>() == u32::from_ne_bytes(PADDED_TIMESTAMP)
        {
            (self.timestamp, self.echo) = (options.u32::<4>(), options.u32::<8>());
            self.found = Self::TIMESTAMPS;
        } else if end != start && self.read_options(frame, start, end).is_none() {
            self.found |= Self::PROTECTED;
        }
        self.merge_paths();
    }

    /// `None` if they are malformed or out of reach.
    #[inline(always)]
    fn read_options(&mut self, frame: Frame<'_>, mut offset: u16, end: u16) -> Option<()> {
        for _ in 0..=MOST_OPTIONS {
            offset = merge_paths(offset);
            self.merge_paths();
            if offset >= end {
                return (offset == end).then_some(());
            }
            offset += match frame.view::<1>(offset)?.u8::<0>() {
                kind::END => return Some(()),
                kind::NO_OPERATION => 1,
                _ => self.read_option(frame, offset)?.into(),
            };
        }
        None
    }

    /// Returns its length.
    #[inline(always)]
    fn read_option(&mut self, frame: Frame<'_>, offset: u16) -> Option<u8> {
        let head = frame.view::<2>(offset)?;
        match (head.u8::<0>(), head.u8::<1>()) {
            (_, 0 | 1) => return None,
            (kind::MAXIMUM_SEGMENT_SIZE, 4) => {
                self.most_bytes = frame.view::<4>(offset)?.u16::<2>().max(LEAST_SEGMENT_BYTES);
            }
            (kind::WINDOW_SCALE, 3) => {
                self.scale = frame.view::<3>(offset)?.u8::<2>().min(LARGEST_SCALE);
            }
            (kind::TIMESTAMPS, 10) => {
                let option = frame.view::<10>(offset)?;
                (self.timestamp, self.echo) = (option.u32::<2>(), option.u32::<6>());
                self.found |= Self::TIMESTAMPS;
            }
            (kind::SACK, _) => self.found |= Self::SACK,
            (kind::MD5_SIGNATURE | kind::AUTHENTICATION | kind::MULTIPATH, _) => {
                self.found |= Self::PROTECTED;
            }
            (kind, length) if [kind, length] == TCP_PREFIX[..2] => self.found |= Self::RECORD,
            _ => {}
        }
        Some(head.u8::<1>())
    }

    /// Makes the verifier forget which options were found, or it would follow every combination.
    #[inline(always)]
    fn merge_paths(&mut self) {
        use crate::frame::forget;
        self.found = forget(self.found.into()) as u8;
        self.scale = forget(self.scale.into()) as u8;
        self.most_bytes = forget(self.most_bytes.into()) as u16;
        (self.timestamp, self.echo) = (forget(self.timestamp), forget(self.echo));
    }
}
