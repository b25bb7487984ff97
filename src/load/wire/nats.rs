//! A core NATS client. A topic is a subject.

use super::{Change, Frame, Kind, Names, Packet, Wire, decimal, line, refusal, unexpected};

pub struct Nats(pub Names);

impl Nats {
    fn sub(&self, topic: usize) -> Vec<u8> {
        format!("SUB {} {topic:05x}\r\n", self.0.topic(topic)).into()
    }
}

impl Wire for Nats {
    fn greeting(&self, _client: usize) -> Vec<Vec<u8>> {
        vec![b"CONNECT {\"verbose\":false}\r\nPING\r\n".into()]
    }

    fn subscribe(&self, _client: usize, topics: &[usize]) -> Vec<u8> {
        topics.iter().flat_map(|&topic| self.sub(topic)).collect()
    }

    fn change(&self, _client: usize, change: &Change) -> Vec<u8> {
        if change.is_added { self.sub(change.topic) } else { format!("UNSUB {:05x}\r\n", change.topic).into() }
    }

    fn publish(&self, _client: usize, topic: usize, payload: &[u8]) -> Packet {
        Packet::new(format!("PUB {} {}\r\n", self.0.topic(topic), payload.len()).as_bytes(), payload, b"\r\n")
    }

    fn parse(&self, bytes: &[u8]) -> anyhow::Result<Option<Frame>> {
        let Some((text, end)) = line(bytes, 0) else { return Ok(None) };
        let mut words = text.split(|&byte| byte == b' ');
        let (len, kind) = match words.next().unwrap_or_default() {
            b"MSG" => (end + decimal(words.next_back().unwrap_or_default())? + 2, Kind::Delivery { payload_at: end }),
            b"PING" => (end, Kind::Ping),
            b"PONG" => (end, Kind::Reply),
            b"INFO" | b"+OK" => (end, Kind::Other),
            b"-ERR" => return Err(refusal(text)),
            _ => return Err(unexpected(text)),
        };
        Ok(Some(Frame { len, kind }))
    }

    fn pong(&self, _client: usize) -> Vec<u8> {
        b"PONG\r\n".into()
    }
}
