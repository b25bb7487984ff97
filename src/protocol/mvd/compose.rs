//! Writing messages: the hub's own, and clients' in the other version.

use std::time::SystemTime;

use super::message::{Envelope, Key, Message, Version, WORD, tag};

/// The count of further objects in a message that has none.
pub const NO_OBJECTS: [u8; WORD] = [0; WORD];

/// Appends one message to a buffer.
pub struct Writer<'a> {
    out: &'a mut Vec<u8>,
    start: usize,
    version: Version,
}

impl<'a> Writer<'a> {
    /// Writes as far as the first object's tag.
    pub fn new(out: &'a mut Vec<u8>, version: Version, envelope: &Envelope<'_>) -> Self {
        let mut writer = Self { start: out.len(), out, version };
        writer.unsigned(0);
        if version == Version::Current {
            writer.unsigned(Version::NUMBER);
        }
        writer.envelope(envelope);
        writer
    }

    pub fn raw(&mut self, encoded: &[u8]) -> &mut Self {
        self.out.extend_from_slice(encoded);
        self
    }

    pub fn unsigned(&mut self, word: u32) -> &mut Self {
        self.raw(&word.to_be_bytes())
    }

    pub fn opaque(&mut self, bytes: &[u8]) -> &mut Self {
        let padding = bytes.len().next_multiple_of(WORD) - bytes.len();
        self.unsigned(bytes.len() as u32).raw(bytes).raw(&[0; WORD][..padding])
    }

    fn envelope(&mut self, envelope: &Envelope<'_>) -> &mut Self {
        self.raw(&envelope.status.to_be_bytes());
        self.unsigned(envelope.date).unsigned(envelope.time).unsigned(envelope.port).unsigned(envelope.host);
        self.opaque(envelope.service).opaque(envelope.toservice).opaque(envelope.symbolic);
        self.raw(&envelope.modifier.to_be_bytes()).raw(&envelope.dead_service.to_be_bytes());
        if self.version == Version::Current {
            self.raw(&envelope.key.hash);
        }
        self.raw(&envelope.key.tag.to_be_bytes())
    }

    fn further_objects_of(&mut self, message: &Message<'_>) -> &mut Self {
        message.each_further_object(|envelope, arm| {
            self.envelope(envelope).raw(arm);
        });
        self
    }

    /// Makes `original` the further objects. If its own objects cannot be told apart, it goes
    /// whole into one `INFO_BYTES` object.
    pub fn piggyback(&mut self, original: &Message<'_>) -> &mut Self {
        match original.decode_fully() {
            Some((arm, count)) => {
                self.unsigned(count + 1).envelope(&original.envelope).raw(arm).further_objects_of(original)
            }
            None => {
                let wrapper = Envelope { key: Key::of_tag(tag::BYTES), ..original.envelope };
                self.unsigned(1).envelope(&wrapper).opaque(original.frame)
            }
        }
    }

    pub fn finish(&mut self) {
        let length = (self.out.len() - self.start) as u32;
        self.out[self.start..][..WORD].copy_from_slice(&length.to_be_bytes());
    }
}

/// Appends `message` in another version. Returns false, writing nothing, unless it decodes fully.
pub fn convert(out: &mut Vec<u8>, message: &Message<'_>, version: Version) -> bool {
    let Some((arm, count)) = message.decode_fully() else { return false };
    Writer::new(out, version, &message.envelope).raw(arm).unsigned(count).further_objects_of(message).finish();
    true
}

/// The envelope of a successful message that the hub writes at `now`.
pub fn envelope(tag: i32, now: SystemTime) -> Envelope<'static> {
    // 2002-05-01T12:00:00Z holds the digits of 020501 and 120000.
    let text = humantime::format_rfc3339_seconds(now.max(SystemTime::UNIX_EPOCH)).to_string();
    let digits = text.chars().filter_map(|character| character.to_digit(10)).skip(2);
    let number = |skip| digits.clone().skip(skip).take(6).fold(0, |number, digit| number * 10 + digit);
    Envelope { status: 1, date: number(0), time: number(6), key: Key::of_tag(tag), ..Envelope::default() }
}
