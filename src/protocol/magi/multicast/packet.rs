//! The four kinds of datagram.

use std::net::Ipv4Addr;

/// Frame bytes in a data packet, which then fits an Ethernet frame.
pub const PART_BYTES: usize = 1450;

/// As many part numbers as fit the same size.
pub const MAX_REQUESTED: usize = PART_BYTES / 2;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Packet<'a> {
    /// Parts count from 1.
    Data {
        id: u16,
        part: u16,
        total: u16,
        bytes: &'a [u8],
    },
    /// No parts stands for all of them.
    Request {
        id: u16,
        sender: Ipv4Addr,
        parts: Vec<u16>,
    },
    Status {
        last_id: u16,
        boot: u32,
    },
    Dead {
        id: u16,
    },
}

impl<'a> Packet<'a> {
    pub fn decode(datagram: &'a [u8]) -> Option<Self> {
        let (&[kind, high, low], rest) = datagram.split_first_chunk()?;
        let id = u16::from_be_bytes([high, low]);
        // The document gives a dead notice both numbers.
        if matches!(kind, 3 | 4) {
            return Some(Self::Dead { id });
        }
        let (&field @ [a, b, c, d], rest) = rest.split_first_chunk()?;
        match kind {
            0 => {
                let (part, total) = (u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d]));
                (1..=total).contains(&part).then_some(Self::Data { id, part, total, bytes: rest })
            }
            1 => {
                let (numbers @ [first, ..], []) = rest.as_chunks() else { return None };
                let numbers = if *first == [0, 0] { &[] } else { numbers };
                let parts = numbers.iter().map(|&number| u16::from_be_bytes(number)).collect();
                Some(Self::Request { id, sender: field.into(), parts })
            }
            2 => Some(Self::Status { last_id: id, boot: u32::from_be_bytes(field) }),
            _ => None,
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        let start = |kind: u8, id: &u16, field: &[u8]| [&[kind][..], &id.to_be_bytes(), field].concat();
        match self {
            Self::Data { id, part, total, bytes } => {
                [&[0][..], &id.to_be_bytes(), &part.to_be_bytes(), &total.to_be_bytes(), bytes].concat()
            }
            Self::Request { id, sender, parts } => {
                let mut datagram = start(1, id, &sender.octets());
                let parts = if parts.is_empty() { &[0] } else { &parts[..] };
                datagram.extend(parts.iter().flat_map(|part| part.to_be_bytes()));
                datagram
            }
            Self::Status { last_id, boot } => start(2, last_id, &boot.to_be_bytes()),
            Self::Dead { id } => start(3, id, &[]),
        }
    }
}

/// Messages are numbered without end, and an id is a number's low 16 bits. This is the number
/// nearest to `near` that has `id`.
pub fn widen(id: u16, near: u64) -> u64 {
    near.wrapping_add_signed((id.wrapping_sub(near as u16) as i16).into())
}

/// Numbers start here, so that one just behind the first is still a number.
pub const ORIGIN: u64 = 1 << 16;

/// The most messages that a sender keeps: under half the ids, so that [`widen`] is sure.
pub const WINDOW: u64 = 30_000;
