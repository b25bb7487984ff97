//! A publisher and a subscriber for each protocol, behind one interface.

use std::io::{Read, Write};
use std::net::TcpStream;

use futures_util::StreamExt;
use lapin::options::{BasicConsumeOptions, QueueDeclareOptions};
use lapin::{BasicProperties, Channel, Connection, ExchangeKind};
use serde_json::json;
use tokio::runtime::Runtime;

use crate::common::{PATIENCE, Server, astron, eventually};
use crate::msglen;

pub type Publisher = Box<dyn FnMut(&[u8]) + Send>;
pub type Subscriber = Box<dyn FnMut() -> Vec<u8> + Send>;

/// Each protocol has a row of numbered addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Astron,
    MsgLen,
    Amqp,
    Mvd,
    Magi,
}

impl Protocol {
    pub const ALL: [Self; 5] = [Self::Astron, Self::MsgLen, Self::Amqp, Self::Mvd, Self::Magi];

    pub fn topic(self, address: u32) -> String {
        match self {
            Self::Astron => format!("astron.{address}"),
            Self::MsgLen => format!("plain.{address}"),
            Self::Amqp => format!("amqp.alerts.key.{address}"),
            Self::Mvd => format!("mvd.s{address}.{MVD_TAG}"),
            Self::Magi => format!("magi.group.g{address}"),
        }
    }

    pub fn publisher(self, server: &Server, address: u32) -> Publisher {
        match self {
            Self::Astron => {
                let mut participant = astron::Participant::connect(server);
                Box::new(move |payload| participant.send(&astron::data(&[address.into()], payload)))
            }
            Self::MsgLen => {
                let mut client = msglen::Client::connect(server);
                Box::new(move |payload| client.publish(&self.topic(address), payload))
            }
            Self::Amqp => {
                let amqp = Amqp::connect(server);
                Box::new(move |payload| amqp.publish(&format!("key.{address}"), BasicProperties::default(), payload))
            }
            Self::Mvd => mvd_publisher(server.connect("mvd"), format!("s{address}")),
            Self::Magi => {
                let (mut stream, group, mut id) = (server.connect("magi"), format!("g{address}"), 0);
                Box::new(move |payload| {
                    id += 1;
                    let options = [(MAGI_SOURCE, &*format!("to-{group}")), (MAGI_GROUP, &group)];
                    stream.write_all(&magi_frame(id, MAGI_BLOB, &options, payload)).unwrap();
                })
            }
        }
    }

    /// Returns once the subscription is live.
    pub fn subscriber(self, server: &Server, address: u32) -> Subscriber {
        match self {
            Self::Astron => {
                let mut participant = astron::Participant::subscribed(server, &[address.into()]);
                Box::new(move || astron::payload(&participant.receive()).into())
            }
            Self::MsgLen => {
                let mut client = msglen::Client::subscribed(server, &self.topic(address));
                Box::new(move || client.receive().1)
            }
            Self::Amqp => Amqp::connect(server).subscriber(&format!("key.{address}")),
            Self::Mvd => mvd_subscriber(server.connect("mvd"), &format!("s{address}")),
            Self::Magi => magi_subscriber(server, &format!("g{address}")),
        }
    }
}

pub struct Amqp {
    channel: Channel,
    _connection: Connection,
    runtime: Runtime,
}

impl Amqp {
    pub fn connect(server: &Server) -> Self {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let (connection, channel) = runtime.block_on(async {
            let url = format!("amqp://{}", server.address("amqp"));
            let connection = Connection::connect(&url, Default::default()).await.unwrap();
            let channel = connection.create_channel().await.unwrap();
            let declared =
                channel.exchange_declare("alerts".into(), ExchangeKind::Topic, Default::default(), Default::default());
            declared.await.unwrap();
            (connection, channel)
        });
        Self { channel, _connection: connection, runtime }
    }

    pub fn publish(&self, key: &str, properties: BasicProperties, payload: &[u8]) {
        let publishing =
            self.channel.basic_publish("alerts".into(), key.into(), Default::default(), payload, properties);
        self.runtime.block_on(publishing).unwrap();
    }

    fn subscriber(self, key: &str) -> Subscriber {
        let mut consumer = self.runtime.block_on(async {
            let (channel, none) = (&self.channel, Default::default);
            let exclusive = QueueDeclareOptions { exclusive: true, ..Default::default() };
            let queue = channel.queue_declare("".into(), exclusive, none()).await.unwrap().name().clone();
            channel.queue_bind(queue.clone(), "alerts".into(), key.into(), Default::default(), none()).await.unwrap();
            let no_ack = BasicConsumeOptions { no_ack: true, ..Default::default() };
            channel.basic_consume(queue, "".into(), no_ack, none()).await.unwrap()
        });
        Box::new(move || {
            // The whole of it must move in here, or the connection would close.
            let amqp = &self;
            let delivery = amqp.runtime.block_on(async { tokio::time::timeout(PATIENCE, consumer.next()).await });
            delivery.unwrap().unwrap().unwrap().data
        })
    }
}

const MVD_BEGIN: u32 = 1;
const MVD_FORWARD: u32 = 4;
const MVD_TAG: u32 = 1000;

fn opaque(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u32).to_be_bytes(), bytes, &[0; 3][..bytes.len().wrapping_neg() % 4]].concat()
}

fn mvd_frame(service: &str, tag: u32, arm: &[u8]) -> Vec<u8> {
    let rest =
        [&[0, 1, 0, 0][..], &[0; 20], &opaque(service.as_bytes()), &[0; 32], &tag.to_be_bytes(), arm, &[0; 4]].concat();
    [&(rest.len() as u32 + 4).to_be_bytes()[..], &rest].concat()
}

/// Skips to the next frame with this tag, and returns the rest of it.
fn mvd_await(stream: &mut TcpStream, tag: u32) -> Vec<u8> {
    loop {
        let length = number(&take(stream, 4));
        let frame = take(stream, length - 4);
        let after_names = (0..3).fold(24, |at, _| at + 4 + number(&frame[at..at + 4]).next_multiple_of(4));
        let (found, rest) = frame[after_names + 24..].split_at(4);
        if found == tag.to_be_bytes() {
            return rest.into();
        }
    }
}

fn mvd_publisher(mut stream: TcpStream, service: String) -> Publisher {
    stream.write_all(&mvd_frame("", MVD_BEGIN, &[opaque(service.as_bytes()), vec![0; 8]].concat())).unwrap();
    mvd_await(&mut stream, MVD_BEGIN + 1);
    Box::new(move |payload| stream.write_all(&mvd_frame(&service, MVD_TAG, &opaque(payload))).unwrap())
}

fn mvd_subscriber(mut stream: TcpStream, service: &str) -> Subscriber {
    let request = [opaque(service.as_bytes()), MVD_TAG.to_be_bytes().into()].concat();
    stream.write_all(&mvd_frame("", MVD_FORWARD, &request)).unwrap();
    mvd_await(&mut stream, MVD_FORWARD + 1);
    Box::new(move || {
        let arm = mvd_await(&mut stream, MVD_TAG);
        arm[4..][..number(&arm[..4])].into()
    })
}

const MAGI_BLOB: u8 = 1;
const MAGI_YAML: u8 = 5;
const MAGI_SOURCE: u8 = 20;
const MAGI_GROUP: u8 = 51;
const MAGI_DOCK: u8 = 52;

fn magi_frame(id: u32, content: u8, options: &[(u8, &str)], data: &[u8]) -> Vec<u8> {
    let mut header = [&id.to_be_bytes()[..], &[0, content]].concat();
    for &(code, value) in options {
        header.extend([code, value.len() as u8].iter().chain(value.as_bytes()));
    }
    let (length, header_length) = ((2 + header.len() + data.len()) as u32, header.len() as u16);
    [&b"MAGI\x88MSG"[..], &length.to_be_bytes(), &header_length.to_be_bytes(), &header, data].concat()
}

/// The next frame's header and data.
pub fn magi_receive(stream: &mut TcpStream) -> (Vec<u8>, Vec<u8>) {
    let start = take(stream, 14);
    let header_length = number(&start[12..]);
    (take(stream, header_length), take(stream, number(&start[8..12]) - 2 - header_length))
}

/// Returns once a second link has been told of the group.
pub fn magi_member(server: &Server, group: &str) -> TcpStream {
    let join = |name: &str, groups: &[&str]| {
        let body = json!({"set": groups, "count": groups.len(), "checksum": adler2::adler32_slice(groups.concat().as_bytes())});
        let options =
            [(MAGI_SOURCE, &*format!("{name}-{group}")), (MAGI_DOCK, "__GROUPS__"), (MAGI_GROUP, "__NEIGH__")];
        let mut stream = server.connect("magi");
        stream.write_all(&magi_frame(1, MAGI_YAML, &options, body.to_string().as_bytes())).unwrap();
        stream
    };
    let (mut witness, member) = (join("witness", &[]), join("member", &[group]));
    eventually("the group to be known", || {
        contains(&magi_receive(&mut witness).1, group).then_some(member.try_clone().unwrap())
    })
}

fn magi_subscriber(server: &Server, group: &str) -> Subscriber {
    let mut stream = magi_member(server, group);
    Box::new(move || {
        let mut frames = std::iter::repeat_with(|| magi_receive(&mut stream));
        frames.find(|(header, _)| !contains(header, "__NEIGH__")).unwrap().1
    })
}

pub fn contains(bytes: &[u8], text: &str) -> bool {
    bytes.windows(text.len()).any(|window| window == text.as_bytes())
}

fn take(stream: &mut TcpStream, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    stream.read_exact(&mut bytes).unwrap();
    bytes
}

fn number(big_endian: &[u8]) -> usize {
    big_endian.iter().fold(0, |number, &byte| number << 8 | usize::from(byte))
}
