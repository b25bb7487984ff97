//! The client's side of each protocol: just enough to subscribe, to publish and to find a delivery's payload.

pub mod amqp;
mod astron;
mod magi;
mod msglen;
mod mvd;
mod nats;
mod redis;

use std::fmt;
use std::ops::Range;

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use super::Scenario;

/// Clients are numbered from 0, publishers first. So are topics, the scenario's own first.
pub trait Wire: Sync {
    /// The steps that open a connection. The relay answers each with one [`Kind::Reply`].
    fn greeting(&self, _client: usize) -> Vec<Vec<u8>> {
        Vec::new()
    }

    /// Sent once after the greeting, even if there are no topics.
    fn subscribe(&self, client: usize, topics: &[usize]) -> Vec<u8>;

    fn change(&self, client: usize, change: &Change) -> Vec<u8>;

    fn publish(&self, client: usize, topic: usize, payload: &[u8]) -> Packet;

    /// For the topic that this client published to last.
    fn publish_again(&self, client: usize, topic: usize, payload: &[u8]) -> Packet {
        self.publish(client, topic, payload)
    }

    /// The frame that `bytes` begin with, as soon as enough of it is there to tell. A refusal is an error.
    fn parse(&self, bytes: &[u8]) -> anyhow::Result<Option<Frame>>;

    /// The answer to a [`Kind::Ping`].
    fn pong(&self, _client: usize) -> Vec<u8> {
        Vec::new()
    }
}

/// One subscription made or dropped.
pub struct Change {
    pub topic: usize,
    pub is_added: bool,
    /// The client's topics afterwards.
    pub held: Range<usize>,
    /// How many changes came before.
    pub number: u64,
}

/// One message as published.
pub struct Packet {
    pub bytes: Vec<u8>,
    pub payload_at: usize,
    /// Where the protocol wants a big-endian `u32` that differs from message to message, and is not 0.
    pub serial_at: Option<usize>,
}

impl Packet {
    fn new(head: &[u8], payload: &[u8], tail: &[u8]) -> Self {
        Self { bytes: [head, payload, tail].concat(), payload_at: head.len(), serial_at: None }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame {
    pub len: usize,
    pub kind: Kind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Delivery { payload_at: usize },
    Reply,
    Ping,
    Other,
}

/// Names that belong to one run, so that it meets neither real traffic nor the remains of another run.
#[derive(Clone)]
pub struct Names {
    run: u16,
    publishers: usize,
    topics: usize,
}

impl Names {
    pub fn new(scenario: &Scenario) -> Self {
        Self { run: fastrand::u16(..), publishers: scenario.publishers, topics: scenario.topics }
    }

    pub fn topic(&self, topic: usize) -> String {
        format!("{:04x}{topic:05x}", self.run)
    }

    pub fn client(&self, client: impl fmt::Display) -> String {
        format!("b{:04x}-{client}", self.run)
    }
}

#[derive(Clone)]
pub struct Login {
    pub user: String,
    pub password: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Protocol {
    Astron,
    /// With the topic cached while it stays the same
    Msglen,
    /// MsgLen with the meta repeated on every packet
    MsglenMeta,
    /// Also drives RabbitMQ
    Amqp,
    Mvd,
    Magi,
    /// Needs --target
    Nats,
    /// Needs --target
    Redis,
}

impl Protocol {
    /// The listener of ringfan's that speaks it.
    pub fn listener(self) -> Option<&'static str> {
        match self {
            Self::Astron => Some("astron"),
            Self::Msglen | Self::MsglenMeta => Some("msglen"),
            Self::Amqp => Some("amqp"),
            Self::Mvd => Some("mvd"),
            Self::Magi => Some("magi"),
            Self::Nats | Self::Redis => None,
        }
    }

    pub fn usual_port(self) -> u16 {
        match self {
            Self::Astron => 7199,
            Self::Msglen | Self::MsglenMeta => 7200,
            Self::Amqp => 5672,
            Self::Mvd => 7201,
            Self::Magi => 18808,
            Self::Nats => 4222,
            Self::Redis => 6379,
        }
    }

    pub(super) fn largest_payload(self) -> usize {
        if self == Self::Astron { astron::LARGEST_PAYLOAD } else { usize::MAX }
    }

    pub(super) fn wire(self, names: Names, login: &Login) -> Box<dyn Wire> {
        match self {
            Self::Astron => Box::new(astron::Astron(names)),
            Self::Msglen => Box::new(msglen::MsgLen { names, repeats_meta: false }),
            Self::MsglenMeta => Box::new(msglen::MsgLen { names, repeats_meta: true }),
            Self::Amqp => Box::new(amqp::Amqp { names, login: login.clone() }),
            Self::Mvd => Box::new(mvd::Mvd(names)),
            Self::Magi => Box::new(magi::Magi(names)),
            Self::Nats => Box::new(nats::Nats(names)),
            Self::Redis => Box::new(redis::Redis(names)),
        }
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.to_possible_value().map_or(Ok(()), |value| f.write_str(value.get_name()))
    }
}

/// The big-endian number in `N` bytes from `at`, if they have come.
fn big_endian<const N: usize>(bytes: &[u8], at: usize) -> Option<usize> {
    let field: &[u8; N] = bytes.get(at..)?.first_chunk()?;
    Some(field.iter().fold(0, |number, &byte| number << 8 | usize::from(byte)))
}

/// The text line from `at` without its ending, and where the next begins.
fn line(bytes: &[u8], at: usize) -> Option<(&[u8], usize)> {
    let rest = bytes.get(at..)?;
    let len = rest.iter().position(|&byte| byte == b'\n')?;
    Some((rest[..len].trim_ascii_end(), at + len + 1))
}

fn decimal(digits: &[u8]) -> anyhow::Result<usize> {
    let number = str::from_utf8(digits).ok().and_then(|digits| digits.parse::<u32>().ok());
    number.map(|number| number as usize).ok_or_else(|| unexpected(digits))
}

fn refusal(text: &[u8]) -> anyhow::Error {
    anyhow::anyhow!("the relay refused: {}", text[..text.len().min(300)].trim_ascii().escape_ascii())
}

fn unexpected(bytes: &[u8]) -> anyhow::Error {
    let shown = bytes[..bytes.len().min(32)].escape_ascii();
    anyhow::anyhow!("the relay sent \"{shown}\", which is not in this --protocol")
}
