//! Reading the XDR of `docs/mvd.x`, in place.

/// `INFO_MAX_STR`.
pub const MAX_STRING: usize = 128;

pub const WORD: usize = 4;

/// The length of a 0.0 heartbeat. No message is shorter.
pub const SHORTEST: usize = 52;

/// Status, date, time, port and host, which come before an object's names.
const BEFORE_NAMES: usize = 5 * WORD;

pub type Hash = [u8; 16];

pub mod tag {
    /// In a request, every tag. No message has it.
    pub const ANY: i32 = 0;
    pub const BEG_SERVICE: i32 = 1;
    pub const ACK_BEG_SERVICE: i32 = 2;
    pub const END_SERVICE: i32 = 3;
    pub const REQ_FORWARD: i32 = 4;
    pub const ACK_FORWARD: i32 = 5;
    pub const RMV_FORWARD: i32 = 6;
    pub const PEEK_FORWARD: i32 = 7;
    pub const ACK_PEEK_FORWARD: i32 = 8;
    pub const FAIL_TOSERVICE: i32 = 9;
    pub const REQ_HEARTBEAT: i32 = 10;
    pub const ACK_HEARTBEAT: i32 = 11;
    pub const BYTES: i32 = 257;

    pub fn is_control(tag: i32) -> bool {
        (ANY..=ACK_HEARTBEAT).contains(&tag)
    }
}

/// A major version of the format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Version {
    /// 0.0, which has neither `vers` nor `hash`.
    Legacy,
    /// 1.x.
    Current,
}

impl Version {
    pub const ALL: [Self; 2] = [Self::Legacy, Self::Current];

    /// The `vers` that the hub writes.
    pub const NUMBER: u32 = 0x0001_0000;

    /// What a frame looks like. A 0.0 frame whose status resembles a version number misleads it.
    pub fn guess(frame: &[u8]) -> Self {
        if frame.get(WORD..WORD + 2) == Some(&[0, 1]) { Self::Current } else { Self::Legacy }
    }

    /// Where a message's first object starts.
    fn preamble(self) -> usize {
        if self == Self::Current { 2 * WORD } else { WORD }
    }

    /// The length of an object's hash and tag together.
    fn key_length(self) -> usize {
        if self == Self::Current { size_of::<Hash>() + WORD } else { WORD }
    }
}

/// What tells one service's stored messages apart. In a request, a zero in either part means any.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    pub tag: i32,
    pub hash: Hash,
}

impl Key {
    pub fn of_tag(tag: i32) -> Self {
        Self { tag, hash: Hash::default() }
    }
}

/// An object up to and including its tag.
#[derive(Clone, Copy, Debug, Default)]
pub struct Envelope<'a> {
    pub status: i32,
    pub date: u32,
    pub time: u32,
    pub port: u32,
    pub host: u32,
    pub service: &'a [u8],
    pub toservice: &'a [u8],
    pub symbolic: &'a [u8],
    pub modifier: i32,
    pub dead_service: i32,
    pub key: Key,
}

/// The bytes not yet read. Each method gives `None` if they do not hold what it wants.
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    #[inline]
    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (array, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*array)
    }

    #[inline]
    pub fn unsigned(&mut self) -> Option<u32> {
        self.array().map(u32::from_be_bytes)
    }

    #[inline]
    pub fn int(&mut self) -> Option<i32> {
        self.array().map(i32::from_be_bytes)
    }

    #[inline]
    pub fn opaque(&mut self) -> Option<&'a [u8]> {
        let length = self.unsigned()? as usize;
        self.0.split_off(..length.checked_next_multiple_of(WORD)?)?.get(..length)
    }

    #[inline]
    pub fn string(&mut self) -> Option<&'a [u8]> {
        self.opaque().filter(|string| string.len() <= MAX_STRING)
    }

    #[inline]
    fn envelope(&mut self, version: Version) -> Option<Envelope<'a>> {
        Some(Envelope {
            status: self.int()?,
            date: self.unsigned()?,
            time: self.unsigned()?,
            port: self.unsigned()?,
            host: self.unsigned()?,
            service: self.string()?,
            toservice: self.string()?,
            symbolic: self.string()?,
            modifier: self.int()?,
            dead_service: self.int()?,
            key: Key {
                hash: if version == Version::Current { self.array()? } else { Hash::default() },
                tag: self.int().filter(|&tag| tag != tag::ANY)?,
            },
        })
    }

    /// The encoded payload that goes with `tag`.
    fn arm(&mut self, tag: i32) -> Option<&'a [u8]> {
        let start = self.0;
        match tag {
            tag::BEG_SERVICE | tag::ACK_BEG_SERVICE => self.string().and(self.array::<{ 2 * WORD }>()).map(drop),
            tag::END_SERVICE | tag::FAIL_TOSERVICE => self.string().map(drop),
            tag::REQ_FORWARD..=tag::ACK_PEEK_FORWARD => self.string().and(self.int()).map(drop),
            tag::REQ_HEARTBEAT | tag::ACK_HEARTBEAT => Some(()),
            _ => self.opaque().map(drop),
        }?;
        Some(&start[..start.len() - self.0.len()])
    }
}

/// What a client can ask of the hub.
#[derive(Clone, Copy, Debug)]
pub enum Control<'a> {
    Begin {
        name: &'a [u8],
        is_sticky: bool,
        wants_dead: bool,
    },
    End {
        name: &'a [u8],
    },
    Forward {
        pattern: &'a [u8],
        key: Key,
    },
    Peek {
        pattern: &'a [u8],
        key: Key,
    },
    Remove {
        pattern: &'a [u8],
        tag: i32,
    },
    AskHeartbeat,
    AnswerHeartbeat,
    /// A tag that only a hub should send.
    Misdirected,
}

/// A frame, decoded as far as routing needs.
#[derive(Clone, Copy, Debug)]
pub struct Message<'a> {
    pub frame: &'a [u8],
    pub version: Version,
    pub envelope: Envelope<'a>,
    /// The payload and the further objects. Only the tag's users know where the one ends.
    pub tail: &'a [u8],
}

/// Neighbouring frames with the same names and key.
#[derive(Clone, Copy, Debug)]
pub struct Extent {
    pub frames: u32,
    /// Where the last frame starts.
    pub last: usize,
    pub end: usize,
}

/// The length of the frame that starts `input`, once that much has come.
#[inline]
pub fn frame_length(input: &[u8]) -> Option<usize> {
    Reader(input).unsigned().map(|length| length as usize)
}

/// The messages in a run that has been decoded before.
pub fn messages(mut run: &[u8], version: Version) -> impl Iterator<Item = Message<'_>> {
    std::iter::from_fn(move || Message::decode(run.split_off(..frame_length(run)?)?, version))
}

impl<'a> Message<'a> {
    #[inline]
    pub fn decode(frame: &'a [u8], version: Version) -> Option<Self> {
        let mut reader = Reader(frame.get(version.preamble()..)?);
        let envelope = reader.envelope(version)?;
        (reader.0.len() >= WORD).then_some(Self { frame, version, envelope, tail: reader.0 })
    }

    pub fn minor_version(&self) -> u16 {
        match self.version {
            Version::Current => u16::from_be_bytes([self.frame[WORD + 2], self.frame[WORD + 3]]),
            Version::Legacy => 0,
        }
    }

    fn key_offset(&self) -> usize {
        self.frame.len() - self.tail.len() - self.version.key_length()
    }

    pub fn dead_service_offset(&self) -> usize {
        self.key_offset() - WORD
    }

    /// The first object's encoded payload, and the count of further objects, if all decode.
    pub fn decode_fully(&self) -> Option<(&'a [u8], u32)> {
        self.each_further_object(|_, _| {})
    }

    /// As [`Self::decode_fully`], showing `visit` each further object's envelope and payload.
    pub fn each_further_object(&self, mut visit: impl FnMut(&Envelope<'a>, &'a [u8])) -> Option<(&'a [u8], u32)> {
        let mut reader = Reader(self.tail);
        let (arm, count) = (reader.arm(self.envelope.key.tag)?, reader.unsigned()?);
        for _ in 0..count {
            let envelope = reader.envelope(self.version)?;
            visit(&envelope, reader.arm(envelope.key.tag)?);
        }
        reader.0.is_empty().then_some((arm, count))
    }

    /// Reads a message that has a control tag.
    pub fn control(&self) -> Option<Control<'a>> {
        let mut arm = Reader(self.decode_fully()?.0);
        let Key { tag, hash } = self.envelope.key;
        Some(match tag {
            tag::BEG_SERVICE => {
                Control::Begin { name: arm.string()?, is_sticky: arm.int()? != 0, wants_dead: arm.int()? != 0 }
            }
            tag::END_SERVICE => Control::End { name: arm.string()? },
            tag::REQ_FORWARD => Control::Forward { pattern: arm.string()?, key: Key { tag: arm.int()?, hash } },
            tag::PEEK_FORWARD => Control::Peek { pattern: arm.string()?, key: Key { tag: arm.int()?, hash } },
            tag::RMV_FORWARD => Control::Remove { pattern: arm.string()?, tag: arm.int()? },
            tag::REQ_HEARTBEAT => Control::AskHeartbeat,
            tag::ACK_HEARTBEAT => Control::AnswerHeartbeat,
            _ => Control::Misdirected,
        })
    }

    pub fn alone(&self) -> Extent {
        Extent { frames: 1, last: 0, end: self.frame.len() }
    }

    /// The run that this message starts at the front of `input`. It stops short of any frame that
    /// [`Self::decode`] would refuse, and compares bytes rather than decode each.
    #[inline]
    pub fn run(&self, input: &[u8], max_frame: usize) -> Extent {
        let Envelope { service, toservice, .. } = self.envelope;
        let start = self.version.preamble() + BEFORE_NAMES;
        let end = start + 2 * WORD + service.len().next_multiple_of(WORD) + toservice.len().next_multiple_of(WORD);
        let (names, key) = (&self.frame[start..end], &self.frame[self.key_offset()..][..self.version.key_length()]);
        let sibling_length = |rest: &[u8]| {
            let frame = rest.get(..frame_length(rest).filter(|&length| length % WORD == 0 && length <= max_frame)?)?;
            let mut after_names = Reader(frame.get(end..)?);
            after_names.string()?;
            let (found_key, tail) = after_names.0.get(2 * WORD..)?.split_at_checked(key.len())?;
            let is_same_version = self.version == Version::Legacy || Version::guess(frame) == Version::Current;
            (is_same_version && !tail.is_empty() && found_key == key && &frame[start..end] == names)
                .then_some(frame.len())
        };
        let mut extent = self.alone();
        while let Some(length) = sibling_length(&input[extent.end..]) {
            extent = Extent { frames: extent.frames + 1, last: extent.end, end: extent.end + length };
        }
        extent
    }
}
