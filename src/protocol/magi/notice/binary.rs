//! The document's routing bodies. It gives no widths, so these are ours: a type byte, a 16-bit
//! count, a CRC-32, and each name after a byte of length.

use super::{Edit, Flaw, MAX_GROUPS, Name, Notice, Summary, name};

const ADD: u8 = 1;
const DELETE: u8 = 2;
const LIST: u8 = 3;
const RESEND: u8 = 4;
const REQUEST: u8 = 5;
const RESPONSE: u8 = 6;

const CUT_SHORT: Flaw = "it is cut short";

pub fn decode(body: &[u8]) -> Result<Notice, Flaw> {
    let (&kind, rest) = body.split_first().ok_or(CUT_SHORT)?;
    let edit = match kind {
        ADD => Edit::Add,
        DELETE => Edit::Delete,
        LIST => Edit::Set,
        RESEND => return Ok(Notice::Resend),
        REQUEST => return name(rest).map(Notice::Request),
        RESPONSE => return Ok(Notice::Response),
        _ => return Err("its type is not 1 to 6"),
    };
    let (&[high, low, checksum @ ..], names) = rest.split_first_chunk::<6>().ok_or(CUT_SHORT)?;
    let summary = Summary { count: u16::from_be_bytes([high, low]).into(), checksum: u32::from_be_bytes(checksum) };
    Ok(Notice::Groups(edit(decode_names(names)?), summary))
}

fn decode_names(mut bytes: &[u8]) -> Result<Vec<Name>, Flaw> {
    let mut names = Vec::new();
    while let Some((&length, rest)) = bytes.split_first() {
        if names.len() == MAX_GROUPS {
            return Err("it lists over 65535 groups");
        }
        let (name, rest) = rest.split_at_checked(length.into()).ok_or(CUT_SHORT)?;
        names.push(name.into());
        bytes = rest;
    }
    Ok(names)
}

pub fn encode(notice: &Notice) -> Vec<u8> {
    let (kind, names, summary) = match notice {
        Notice::Resend => return vec![RESEND],
        Notice::Request(node) => return [&[REQUEST], &node[..]].concat(),
        Notice::Response => return vec![RESPONSE],
        Notice::Groups(Edit::Set(names), summary) => (LIST, names, summary),
        Notice::Groups(Edit::Add(names) | Edit::AddThenDelete(names, _), summary) => (ADD, names, summary),
        Notice::Groups(Edit::Delete(names), summary) => (DELETE, names, summary),
    };
    let mut body = vec![kind];
    body.extend((summary.count as u16).to_be_bytes());
    body.extend(summary.checksum.to_be_bytes());
    for name in names {
        body.push(name.len() as u8);
        body.extend(&name[..]);
    }
    body
}
