//! Routing messages: one model, behind a codec for each dialect.

mod binary;
mod yaml;

use super::Name;
use super::frame::{self, Dialect, Draft, Frame, content, option};

/// The most groups in one list, which is all that the binary count can say.
pub const MAX_GROUPS: usize = u16::MAX as usize;
const MAX_BODY: usize = 1 << 20;

/// Why a routing message was refused, for the log.
pub type Flaw = &'static str;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Notice {
    /// Asks for the whole list of groups.
    Resend,
    /// A change to the sender's list, and what the list comes to afterwards.
    Groups(Edit, Summary),
    /// Asks where a node is.
    Request(Name),
    /// The source is here.
    Response,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Edit {
    Set(Vec<Name>),
    Add(Vec<Name>),
    Delete(Vec<Name>),
    /// Real nodes write this but misread it, so it is only ever read.
    AddThenDelete(Vec<Name>, Vec<Name>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Summary {
    pub count: usize,
    pub checksum: u32,
}

/// The checksum of a list, given its sorted names in pieces of any size.
pub fn checksum<'a>(dialect: Dialect, pieces: impl IntoIterator<Item = &'a [u8]>) -> u32 {
    match dialect {
        Dialect::Real => {
            let mut sum = adler2::Adler32::new();
            pieces.into_iter().for_each(|piece| sum.write_slice(piece));
            sum.checksum()
        }
        Dialect::Spec => {
            let mut sum = crc32fast::Hasher::new();
            pieces.into_iter().for_each(|piece| sum.update(piece));
            sum.finalize()
        }
    }
}

/// The dialect of a routing message. Its dock decides, since multicast has no preamble.
pub fn dialect(frame: &Frame<'_>) -> Dialect {
    if frame.routing_dock == Some(frame::SPEC_DOCK) { Dialect::Spec } else { Dialect::Real }
}

impl Notice {
    pub fn decode(frame: &Frame<'_>) -> Result<Self, Flaw> {
        if frame.data().len() > MAX_BODY {
            return Err("its body is over 1 MiB");
        }
        let notice = match dialect(frame) {
            Dialect::Real => yaml::decode(frame.data())?,
            Dialect::Spec => binary::decode(frame.data())?,
        };
        let is_at_its_dock = frame.routing_dock == Some(notice.dock(dialect(frame)));
        if is_at_its_dock { Ok(notice) } else { Err("it came to the wrong dock") }
    }

    /// A whole frame: for every node if it is about nodes, or else for the neighbour `to`, or for
    /// all neighbours if that is empty.
    pub fn encode(&self, dialect: Dialect, id: u32, source: &[u8], to: &[u8]) -> Vec<u8> {
        let (content_type, data) = match (dialect, self) {
            (Dialect::Real, Self::Request(_)) => (content::BLOB, yaml::encode(self)),
            (Dialect::Real, _) => (content::YAML, yaml::encode(self)),
            (Dialect::Spec, _) => (content::BLOB, binary::encode(self)),
        };
        let destination = match to {
            _ if self.is_about_nodes() => (option::GROUP, frame::ALL),
            [] => (option::GROUP, frame::NEIGHBOURS),
            node => (option::NODE, node),
        };
        let options = [(option::SOURCE, source), (option::DOCK, self.dock(dialect)), destination];
        Draft { id, flags: 0, content_type, options: &options, data: &data }.encode(dialect)
    }

    fn is_about_nodes(&self) -> bool {
        matches!(self, Self::Request(_) | Self::Response)
    }

    fn dock(&self, dialect: Dialect) -> &'static [u8] {
        match dialect {
            Dialect::Spec => frame::SPEC_DOCK,
            Dialect::Real if self.is_about_nodes() => frame::NODES_DOCK,
            Dialect::Real => frame::GROUPS_DOCK,
        }
    }
}

fn name(bytes: &[u8]) -> Result<Name, Flaw> {
    if bytes.len() <= frame::MAX_NAME { Ok(bytes.into()) } else { Err("a name is over 255 bytes") }
}
