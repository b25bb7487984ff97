//! An Astron participant. A topic is a channel.

use super::{Change, Frame, Kind, Names, Packet, Wire, unexpected};

const ADD_CHANNEL: u16 = 9000;
const REMOVE_CHANNEL: u16 = 9001;
const CONTROL_CHANNEL: u64 = 1;
const MESSAGE_TYPE: u16 = 1337;

/// A count, one recipient, a sender and a type.
const DATA_HEADER: usize = 1 + 8 + 8 + 2;
pub const LARGEST_PAYLOAD: usize = u16::MAX as usize - DATA_HEADER;

pub struct Astron(pub Names);

impl Astron {
    fn channel(&self, topic: usize) -> [u8; 8] {
        (0xBE << 56 | u64::from(self.0.run) << 40 | topic as u64).to_le_bytes()
    }

    fn control(&self, number: u16, topic: usize) -> Vec<u8> {
        [&[19, 0, 1][..], &CONTROL_CHANNEL.to_le_bytes(), &number.to_le_bytes(), &self.channel(topic)].concat()
    }
}

impl Wire for Astron {
    fn subscribe(&self, _client: usize, topics: &[usize]) -> Vec<u8> {
        topics.iter().flat_map(|&topic| self.control(ADD_CHANNEL, topic)).collect()
    }

    fn change(&self, _client: usize, change: &Change) -> Vec<u8> {
        self.control(if change.is_added { ADD_CHANNEL } else { REMOVE_CHANNEL }, change.topic)
    }

    fn publish(&self, client: usize, topic: usize, payload: &[u8]) -> Packet {
        let (len, sender) = (((DATA_HEADER + payload.len()) as u16).to_le_bytes(), (client as u64).to_le_bytes());
        Packet::new(
            &[&len[..], &[1], &self.channel(topic), &sender, &MESSAGE_TYPE.to_le_bytes()].concat(),
            payload,
            &[],
        )
    }

    fn parse(&self, bytes: &[u8]) -> anyhow::Result<Option<Frame>> {
        let Some(&[low, high, recipients]) = bytes.first_chunk() else { return Ok(None) };
        if recipients != 1 {
            return Err(unexpected(bytes));
        }
        let len = 2 + usize::from(u16::from_le_bytes([low, high]).max(1));
        Ok(Some(Frame { len, kind: Kind::Delivery { payload_at: 2 + DATA_HEADER } }))
    }
}
