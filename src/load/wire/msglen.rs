//! A MsgLen client, in the binary `msgl` form.

use serde_json::{Value, json};

use super::{Change, Frame, Kind, Names, Packet, Wire, big_endian, refusal, unexpected};

const MAGIC: &[u8] = b"msgl";
const HEADER: usize = 16;

pub struct MsgLen {
    pub names: Names,
    pub repeats_meta: bool,
}

fn packet(meta: Option<Value>, data: &[u8]) -> Packet {
    let mut meta = meta.map(|meta| meta.to_string().into_bytes()).unwrap_or_default();
    meta.resize(meta.len().next_multiple_of(8), b' ');
    let numbers = [0, meta.len() as u32, data.len() as u32].map(u32::to_be_bytes);
    Packet::new(&[MAGIC, numbers.as_flattened(), &meta].concat(), data, &[])
}

impl Wire for MsgLen {
    fn subscribe(&self, _client: usize, topics: &[usize]) -> Vec<u8> {
        let lists = topics.chunks(256).map(|some| some.iter().map(|&topic| self.names.topic(topic)).collect::<Value>());
        lists.flat_map(|list| packet(Some(json!({ "subscribe": list })), &[]).bytes).collect()
    }

    fn change(&self, _client: usize, change: &Change) -> Vec<u8> {
        let command = if change.is_added { "subscribe" } else { "unsubscribe" };
        packet(Some(json!({ command: self.names.topic(change.topic) })), &[]).bytes
    }

    fn publish(&self, _client: usize, topic: usize, payload: &[u8]) -> Packet {
        packet(Some(json!({ "topic": self.names.topic(topic) })), payload)
    }

    fn publish_again(&self, client: usize, topic: usize, payload: &[u8]) -> Packet {
        if self.repeats_meta { self.publish(client, topic, payload) } else { packet(None, payload) }
    }

    fn parse(&self, bytes: &[u8]) -> anyhow::Result<Option<Frame>> {
        let (Some(meta), Some(data)) = (big_endian::<4>(bytes, 8), big_endian::<4>(bytes, 12)) else { return Ok(None) };
        if !bytes.starts_with(MAGIC) {
            return Err(unexpected(bytes));
        }
        let payload_at = HEADER + meta;
        if data > 0 {
            return Ok(Some(Frame { len: payload_at + data, kind: Kind::Delivery { payload_at } }));
        }
        let Some(meta) = bytes.get(HEADER..payload_at) else { return Ok(None) };
        match serde_json::from_slice::<Value>(meta).unwrap_or_default().get("error") {
            Some(error) => Err(refusal(error.as_str().map_or(meta, str::as_bytes))),
            None => Ok(Some(Frame { len: payload_at, kind: Kind::Reply })),
        }
    }
}
