//! The datagrams of a flow. All integers are big-endian.
//!
//! | Offset | Size | Data | Feedback |
//! | --- | --- | --- | --- |
//! | 0 | 16 | `RCTL` and the rate record | the same, with the echo |
//! | 16 | 1 | 0, or 1 to ask for feedback | 2 |
//! | 17 | 1 | zero | zero |
//! | 18 | 2 | the payload's length | zero |
//! | 20 | 8 | the flow's random token | the same |
//! | 28 | 8 | sequence number, from 0 | that of the datagram answered |
//! | 36 | 8 | the payload, and zeros up to 60 bytes | the first sequence number counted |
//! | 44 | 8 | | datagrams received |
//! | 52 | 8 | | those of them with CE |

use router_common::record::{CARRIED_LENGTH, Echo, Record, UDP_PREFIX};

pub(crate) const HEADER_LENGTH: usize = 36;
pub(crate) const FEEDBACK_LENGTH: usize = 60;

const DATA: u8 = 0;
const ASKING_DATA: u8 = 1;
const FEEDBACK: u8 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Data<'a> {
    pub record: Record,
    pub asks_for_feedback: bool,
    pub token: u64,
    pub sequence: u64,
    pub payload: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Feedback {
    pub echo: Echo,
    pub token: u64,
    pub sequence: u64,
    pub counts: Counts,
}

/// What a receiver has seen of a flow. It may forget, and then counts from a later `first`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Counts {
    pub first: u64,
    pub received: u64,
    pub marked: u64,
}

impl<'a> Data<'a> {
    /// The length of the datagram for `payload`: never less than that of the answer to it.
    pub(crate) fn length(payload: usize) -> usize {
        (HEADER_LENGTH + payload).max(FEEDBACK_LENGTH)
    }

    /// Replaces the contents of `out`. The payload must be shorter than 64 KiB.
    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        out.clear();
        out.extend(self.record.carried(UDP_PREFIX));
        out.extend([if self.asks_for_feedback { ASKING_DATA } else { DATA }, 0]);
        out.extend((self.payload.len() as u16).to_be_bytes());
        out.extend(self.token.to_be_bytes());
        out.extend(self.sequence.to_be_bytes());
        out.extend(self.payload);
        out.resize(Self::length(self.payload.len()), 0);
    }

    pub(crate) fn read(bytes: &'a [u8]) -> Option<Self> {
        let (record, fixed) = start(bytes)?;
        let length = usize::from(u16::from_be_bytes([fixed[18], fixed[19]]));
        matches!(fixed[16], DATA | ASKING_DATA).then_some(Self {
            record,
            asks_for_feedback: fixed[16] == ASKING_DATA,
            token: u64_at(fixed, 20),
            sequence: u64_at(fixed, 28),
            payload: bytes[HEADER_LENGTH..].get(..length)?,
        })
    }
}

impl Feedback {
    pub(crate) fn write(&self) -> [u8; FEEDBACK_LENGTH] {
        let mut bytes = [0; FEEDBACK_LENGTH];
        let record = Record { weight: 1, echo: self.echo, ..Record::default() };
        bytes[..CARRIED_LENGTH].copy_from_slice(&record.carried(UDP_PREFIX));
        bytes[16] = FEEDBACK;
        let words = [
            self.token,
            self.sequence,
            self.counts.first,
            self.counts.received,
            self.counts.marked,
        ];
        for (place, word) in bytes[20..].chunks_exact_mut(8).zip(words) {
            place.copy_from_slice(&word.to_be_bytes());
        }
        bytes
    }

    pub(crate) fn read(bytes: &[u8]) -> Option<Self> {
        let (record, fixed) = start(bytes)?;
        (fixed[16] == FEEDBACK).then(|| Self {
            echo: record.echo,
            token: u64_at(fixed, 20),
            sequence: u64_at(fixed, 28),
            counts: Counts {
                first: u64_at(fixed, 36),
                received: u64_at(fixed, 44),
                marked: u64_at(fixed, 52),
            },
        })
    }
}

/// The record, and the bytes that every datagram has.
fn start(bytes: &[u8]) -> Option<(Record, &[u8; FEEDBACK_LENGTH])> {
    Some((Record::read(*bytes.first_chunk()?, UDP_PREFIX)?, bytes.first_chunk()?))
}

fn u64_at(bytes: &[u8; FEEDBACK_LENGTH], offset: usize) -> u64 {
    u64::from_be_bytes(std::array::from_fn(|index| bytes[offset + index]))
}

#[cfg(test)]
mod tests {
    use router_common::record::{Intent, WireRtt};

    use super::*;

    #[test]
    fn data_has_its_documented_bytes() {
        let record = Record {
            intent: Intent::Request,
            weight: 5,
            rtt: WireRtt(0x04e2),
            ..Record::default()
        };
        let data = Data {
            record,
            asks_for_feedback: true,
            token: 0x1122_3344_5566_7788,
            sequence: 9,
            payload: b"hi",
        };
        let mut bytes = Vec::new();
        data.write(&mut bytes);
        let header = b"RCTL\x11\x05\x04\xe2\0\0\0\0\0\0\0\0\x01\0\0\x02\x11\x22\x33\x44\x55\x66\x77\x88\0\0\0\0\0\0\0\x09hi";
        assert_eq!(bytes, [&header[..], &[0; 22]].concat());
        assert_eq!(Data::read(&bytes), Some(data));
        assert_eq!(Feedback::read(&bytes), None);
        assert_eq!(Data::read(&bytes[..59]), None);
    }

    #[test]
    fn feedback_has_its_documented_bytes() {
        let feedback = Feedback {
            echo: Echo(0xabcd),
            token: 1,
            sequence: 2,
            counts: Counts { first: 3, received: 4, marked: 5 },
        };
        let bytes = feedback.write();
        assert_eq!(&bytes[..20], b"RCTL\x10\x01\0\0\0\0\0\0\0\0\xab\xcd\x02\0\0\0");
        assert_eq!(bytes[20..], [1_u64, 2, 3, 4, 5].map(u64::to_be_bytes).concat());
        assert_eq!(Feedback::read(&bytes), Some(feedback));
        assert_eq!(Data::read(&bytes), None);
    }
}
