//! A blocking client that shares no code with the relay.

use std::io::{Read, Write};
use std::net::TcpStream;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use crate::common::{Ending, Server, read_to_close};

pub const FORMS: [&str; 10] = ["mx", "mh", "msgl", "msgb", "msgh", "msgd", "Msgl", "Msgb", "Msgh", "Msgd"];

pub fn relay(reactors: usize, flags: &str) -> Server {
    Server::start(reactors, &format!("--msglen 127.0.0.1:0 {flags}"))
}

/// The characters after the magic that hold flags, meta length and data length.
fn widths(form: &str) -> [usize; 3] {
    match (form.len(), form.starts_with('M')) {
        (2, _) => [1, 2, 3],
        (_, false) => [4, 4, 4],
        (_, true) => [4, 8, 8],
    }
}

pub fn packet(form: &str, flags: usize, meta: &[u8], data: &[u8]) -> Vec<u8> {
    let (numbers, widths) = ([flags, meta.len(), data.len()], widths(form));
    let room: usize = widths.iter().sum();
    let fixed = |write: fn([u8; 8], usize) -> Vec<u8>| {
        numbers.iter().zip(widths).flat_map(|(number, width)| write(number.to_be_bytes(), width)).collect()
    };
    let text = |text: String| format!("{:room$}", text.trim_end_matches(" 0")).into_bytes();
    let field: Vec<u8> = match form.chars().last().unwrap() {
        'x' | 'l' => fixed(|bytes, width| bytes[8 - width..].to_vec()),
        'b' => fixed(|bytes, width| BASE64_STANDARD.encode(&bytes[8 - width / 4 * 3..]).into_bytes()),
        'h' => text(format!("{:x} {:x} {flags:x}", data.len(), meta.len())),
        _ => text(format!("{} {} {flags}", data.len(), meta.len())),
    };
    assert_eq!(field.len(), room, "the numbers do not fit {form}");
    [form.as_bytes(), &field, meta, data].concat()
}

#[derive(Debug)]
pub struct Packet {
    pub form: String,
    pub flags: usize,
    pub section: Vec<u8>,
    pub data: Vec<u8>,
}

impl Packet {
    pub fn meta(&self) -> Value {
        if self.section.is_empty() { json!({}) } else { serde_json::from_slice(&self.section).unwrap() }
    }
}

pub struct Peer {
    pub stream: TcpStream,
    pub form: &'static str,
}

impl Peer {
    pub fn new(server: &Server, form: &'static str) -> Self {
        Self { stream: server.connect("msglen"), form }
    }

    pub fn subscribed(server: &Server, pattern: &str) -> Self {
        let mut peer = Self::new(server, "msgl");
        assert_eq!(peer.ask(json!({"subscribe": pattern})), json!({"subscribed": pattern}));
        peer
    }

    pub fn write(&mut self, bytes: &[u8]) {
        self.stream.write_all(bytes).unwrap();
    }

    /// `null` sends no meta at all.
    pub fn send(&mut self, meta: Value, data: impl AsRef<[u8]>) {
        let meta = if meta.is_null() { String::new() } else { meta.to_string() };
        self.write(&packet(self.form, 0, meta.as_bytes(), data.as_ref()));
    }

    pub fn ask(&mut self, meta: Value) -> Value {
        self.send(meta, "");
        self.signal()
    }

    pub fn signal(&mut self) -> Value {
        let packet = self.read();
        assert_eq!(packet.data, b"", "{packet:?}");
        packet.meta()
    }

    /// The messages that come before the answer to a `flush`.
    pub fn drain(&mut self) -> Vec<Packet> {
        self.send(json!({"flush": 1}), "");
        std::iter::repeat_with(|| self.read()).take_while(|packet| packet.meta().get("flushed").is_none()).collect()
    }

    /// Fails if anything comes before the answer to a `flush`.
    #[track_caller]
    pub fn flush(&mut self) {
        let early: Vec<_> = self.drain().iter().map(Packet::meta).collect();
        assert!(early.is_empty(), "{early:?}");
    }

    #[track_caller]
    pub fn expect(&mut self, meta: Value, data: impl AsRef<[u8]>) {
        let packet = self.read();
        assert_eq!((packet.meta(), &*packet.data), (meta, data.as_ref()));
    }

    /// Returns the error's text.
    #[track_caller]
    pub fn expect_error(&mut self, code: &str) -> String {
        let meta = self.signal();
        assert_eq!(meta["code"], code, "{meta}");
        meta["error"].as_str().unwrap().into()
    }

    #[track_caller]
    pub fn expect_close(&mut self) {
        assert_eq!(read_to_close(&mut self.stream), (Vec::new(), Ending::Finish));
    }

    pub fn read(&mut self) -> Packet {
        let mut form = self.take(2);
        if form[1] == b's' {
            form.extend(self.take(2));
        }
        let form = String::from_utf8(form).unwrap();
        let fields = widths(&form).map(|width| self.take(width));
        let number = |bytes: &[u8]| bytes.iter().fold(0, |number, &byte| number << 8 | usize::from(byte));
        let [flags, meta, data] = match form.chars().last().unwrap() {
            'x' | 'l' => fields.map(|field| number(&field)),
            'b' => fields.map(|field| number(&BASE64_STANDARD.decode(field).unwrap())),
            letter => {
                let (text, radix) = (String::from_utf8(fields.concat()).unwrap(), if letter == 'h' { 16 } else { 10 });
                [2, 1, 0].map(|n| usize::from_str_radix(text.split_whitespace().nth(n).unwrap_or("0"), radix).unwrap())
            }
        };
        assert_eq!(meta % 8, 0, "the meta is not padded");
        Packet { form, flags, section: self.take(meta), data: self.take(data) }
    }

    fn take(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        self.stream.read_exact(&mut bytes).unwrap();
        bytes
    }
}
