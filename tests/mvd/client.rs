//! An MVD client that shares no code with the hub.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::common::{Server, eventually, on_1_and_4_reactors, read_to_close};

pub const BEGIN: i32 = 1;
pub const ACK_BEGIN: i32 = 2;
pub const END: i32 = 3;
pub const FORWARD: i32 = 4;
pub const ACK_FORWARD: i32 = 5;
pub const REMOVE: i32 = 6;
pub const PEEK: i32 = 7;
pub const ACK_PEEK: i32 = 8;
pub const FAIL: i32 = 9;
pub const HEARTBEAT: i32 = 10;
pub const ACK_HEARTBEAT: i32 = 11;
pub const TEXT: i32 = 256;
pub const BYTES: i32 = 257;

/// `vers`, with zero for the format that has none.
pub const V1: u32 = 0x1_0000;
pub const V0: u32 = 0;

pub const NOTHING: [&str; 0] = [];

pub fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

pub fn opaque(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoded = [&words(&[bytes.as_ref().len() as u32]), bytes.as_ref()].concat();
    encoded.resize(encoded.len().next_multiple_of(4), 0);
    encoded
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Object {
    pub status: u32,
    pub service: String,
    pub toservice: String,
    pub symbolic: String,
    pub dead: u32,
    pub hash: u128,
    pub tag: i32,
    /// Still encoded.
    pub arm: Vec<u8>,
    pub further: Vec<Object>,
}

pub fn object(tag: i32, arm: Vec<u8>) -> Object {
    Object { tag, arm, ..Object::default() }
}

pub fn data(tag: i32, text: &str) -> Object {
    object(tag, opaque(text))
}

pub fn begin(name: &str, sticky: bool, receive: bool) -> Object {
    object(BEGIN, [opaque(name), words(&[sticky.into(), receive.into()])].concat())
}

pub fn request(kind: i32, pattern: &str, tag: i32) -> Object {
    object(kind, [opaque(pattern), words(&[tag as u32])].concat())
}

struct Input<'a>(&'a [u8]);

impl Input<'_> {
    fn take(&mut self, length: usize) -> Vec<u8> {
        self.0.split_off(..length).unwrap().to_vec()
    }

    fn word(&mut self) -> u32 {
        u32::from_be_bytes(self.take(4).try_into().unwrap())
    }

    fn opaque(&mut self) -> Vec<u8> {
        let length = self.word() as usize;
        self.take(length.next_multiple_of(4))[..length].to_vec()
    }

    fn string(&mut self) -> String {
        String::from_utf8(self.opaque()).unwrap()
    }

    fn object(&mut self, version: u32) -> Object {
        let (status, _time_and_source) = (self.word(), self.take(16));
        let (service, toservice, symbolic) = (self.string(), self.string(), self.string());
        let (_modifier, dead) = (self.word(), self.word());
        let hash = if version == V0 { 0 } else { u128::from_be_bytes(self.take(16).try_into().unwrap()) };
        let tag = self.word() as i32;
        let arm = match tag {
            BEGIN | ACK_BEGIN => [opaque(self.opaque()), self.take(8)].concat(),
            FORWARD..=ACK_PEEK => [opaque(self.opaque()), self.take(4)].concat(),
            HEARTBEAT | ACK_HEARTBEAT => Vec::new(),
            _ => opaque(self.opaque()),
        };
        Object { status, service, toservice, symbolic, dead, hash, tag, arm, further: Vec::new() }
    }
}

impl Object {
    pub fn from(self, service: &str) -> Self {
        Self { service: service.into(), ..self }
    }

    pub fn to(self, toservice: &str) -> Self {
        Self { toservice: toservice.into(), ..self }
    }

    pub fn hashed(self, hash: u128) -> Self {
        Self { hash, ..self }
    }

    fn alone(&self, version: u32) -> Vec<u8> {
        let names = [&self.service, &self.toservice, &self.symbolic].map(opaque).concat();
        let hash = if version == V0 { Vec::new() } else { self.hash.to_be_bytes().to_vec() };
        let (before, after) = (words(&[self.status, 0, 0, 0, 0]), words(&[0, self.dead]));
        [before, names, after, hash, words(&[self.tag as u32]), self.arm.clone()].concat()
    }

    pub fn encode(&self, version: u32) -> Vec<u8> {
        let mut body = if version == V0 { Vec::new() } else { words(&[version]) };
        body.extend(self.alone(version));
        body.extend(words(&[self.further.len() as u32]));
        body.extend(self.further.iter().flat_map(|object| object.alone(version)));
        [words(&[body.len() as u32 + 4]), body].concat()
    }

    /// `service: text`, or `service begins`, or `service ends`.
    pub fn summary(&self) -> String {
        match self.tag {
            BEGIN => format!("{} begins", self.service),
            END => format!("{} ends", self.service),
            _ => {
                format!("{}{}: {}", if self.dead == 1 { "dead " } else { "" }, self.service, Input(&self.arm).string())
            }
        }
    }
}

pub struct Client {
    pub stream: TcpStream,
    pub hidden_name: String,
    /// What it signs its messages with.
    pub name: String,
    pub version: u32,
}

impl Client {
    pub fn write(&mut self, bytes: &[u8]) {
        self.stream.write_all(bytes).unwrap();
    }

    pub fn send(&mut self, object: Object) {
        self.write(&object.from(&self.name).encode(self.version));
    }

    pub fn read_frame(&mut self) -> Vec<u8> {
        let mut frame = vec![0; 4];
        self.stream.read_exact(&mut frame).unwrap();
        frame.resize(Input(&frame).word() as usize, 0);
        self.stream.read_exact(&mut frame[4..]).unwrap();
        frame
    }

    pub fn read(&mut self) -> Object {
        let frame = self.read_frame();
        let mut input = Input(&frame[4..]);
        assert!(self.version == V0 || input.word() >> 16 == 1);
        let mut object = input.object(self.version);
        object.further = (0..input.word()).map(|_| input.object(self.version)).collect();
        assert_eq!(input.0, b"");
        object
    }

    fn read_until(&mut self, tag: i32) -> Vec<String> {
        std::iter::from_fn(|| Some(self.read()).filter(|object| object.tag != tag))
            .map(|object| object.summary())
            .collect()
    }

    /// Everything that the hub has for it, given all that the hub has been seen to handle so far.
    pub fn heard(&mut self) -> Vec<String> {
        self.send(object(HEARTBEAT, Vec::new()));
        self.read_until(ACK_HEARTBEAT)
    }

    /// Sends, and waits until the hub has dealt with it.
    pub fn put(&mut self, object: Object) {
        self.send(object);
        assert_eq!(self.heard(), NOTHING);
    }

    pub fn say(&mut self, tag: i32, text: &str) {
        self.put(data(tag, text));
    }

    /// Sends a request, and returns whether the next message grants it.
    pub fn ask(&mut self, request: Object) -> bool {
        self.send(request.clone());
        let answer = self.read();
        assert_eq!((answer.tag, &answer.arm, &*answer.service), (request.tag + 1, &request.arm, ""));
        assert_eq!(answer.further, [request.from(&self.name)]);
        answer.status == 1
    }

    pub fn begin(&mut self, name: &str, sticky: bool, receive: bool) -> bool {
        let is_granted = self.ask(begin(name, sticky, receive));
        if is_granted {
            self.name = name.into();
        }
        is_granted
    }

    pub fn end(&mut self) {
        self.send(data(END, &self.name));
        self.name = self.hidden_name.clone();
        assert_eq!(self.heard(), NOTHING);
    }

    pub fn forward(&mut self, pattern: &str, tag: i32) -> bool {
        self.ask(request(FORWARD, pattern, tag))
    }

    pub fn peek(&mut self, pattern: &str, tag: i32, hash: u128) -> Vec<String> {
        self.send(request(PEEK, pattern, tag).hashed(hash));
        self.read_until(ACK_PEEK)
    }
}

pub struct Hub(pub Server);

/// Runs a test against a hub with one reactor, then one with four.
pub fn with_hub(flags: &str, test: impl Fn(&Hub)) {
    on_1_and_4_reactors(|reactors| test(&Hub(Server::start(reactors, &format!("--mvd 127.0.0.1:0 {flags}")))));
}

impl Hub {
    pub fn speaking(&self, version: u32) -> Client {
        let stream = self.0.connect("mvd");
        let hidden_name = format!("{}@127.0.0.1", stream.local_addr().unwrap().port());
        Client { stream, name: hidden_name.clone(), hidden_name, version }
    }

    pub fn hidden(&self) -> Client {
        self.speaking(V1)
    }

    fn named(&self, name: &str, sticky: bool) -> Client {
        let mut client = self.hidden();
        assert!(client.begin(name, sticky, false));
        client
    }

    pub fn service(&self, name: &str) -> Client {
        self.named(name, false)
    }

    pub fn sticky(&self, name: &str) -> Client {
        self.named(name, true)
    }

    pub fn viewer(&self, pattern: &str, tag: i32) -> Client {
        let mut client = self.hidden();
        assert!(client.forward(pattern, tag));
        client
    }

    /// Checks that the hub closes `client`, and logs `reason` for it. Returns the last bytes sent.
    #[track_caller]
    pub fn closes(&self, mut client: Client, reason: &str) -> Vec<u8> {
        let address = client.stream.local_addr().unwrap().to_string();
        let (last_bytes, _) = read_to_close(&mut client.stream);
        eventually(reason, || {
            self.0.log().lines().any(|line| line.contains(&address) && line.contains(reason)).then_some(())
        });
        last_bytes
    }
}
