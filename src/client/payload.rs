//! Data as `encoding`, `pack` and `content-type` describe it.

use std::borrow::Cow;

use serde_json::Value;

use super::{Error, Meta, pack};
use crate::protocol::msglen::wire::xml;

enum Encoding {
    Utf8,
    /// One byte a character, up to this one.
    Byte(u8),
    /// Big-endian, little-endian, or as its byte-order mark says.
    Utf16(Option<bool>),
}

/// The data for a value, as `meta` describes it: the reverse of [`Message::value`](super::Message::value).
///
/// ```
/// use serde_json::json;
///
/// let meta = json!({"pack": ">Hf"});
/// let data = ringfan::client::encode(meta.as_object().unwrap(), &json!([7, 1.5]))?;
/// assert_eq!(data, [0, 7, 0x3f, 0xc0, 0, 0]);
/// # Ok::<(), ringfan::client::Error>(())
/// ```
pub fn encode(meta: &Meta, value: &Value) -> Result<Vec<u8>, Error> {
    let text = match (field(meta, "pack"), value) {
        (Some(format), _) => return pack::pack(format, value).map_err(Error::Data),
        (_, Value::Object(fields)) if is_type(meta, "xml") => xml::write(fields),
        (_, Value::String(text)) if !is_type(meta, "json") => text.clone(),
        _ => value.to_string(),
    };
    Ok(match encoding(meta).map_err(Error::Data)? {
        Encoding::Utf8 => text.into(),
        Encoding::Byte(last) => {
            let bytes = text.chars().map(|character| u8::try_from(character).ok().filter(|&byte| byte <= last));
            bytes.collect::<Option<_>>().ok_or_else(|| Error::Data("its encoding lacks a character".into()))?
        }
        Encoding::Utf16(is_big) => {
            let units = is_big.is_none().then_some(0xfeff).into_iter().chain(text.encode_utf16());
            units.flat_map(if is_big == Some(true) { u16::to_be_bytes } else { u16::to_le_bytes }).collect()
        }
    })
}

pub fn decode(meta: &Meta, data: &[u8]) -> Result<Value, String> {
    if let Some(format) = field(meta, "pack") {
        pack::unpack(format, data)
    } else if is_type(meta, "json") {
        serde_json::from_str(&text(meta, data)?).map_err(|error| format!("bad JSON: {error}"))
    } else if is_type(meta, "xml") {
        xml::read(&text(meta, data)?).map(Value::Object)
    } else {
        text(meta, data).map(Value::from)
    }
}

pub fn text<'a>(meta: &Meta, data: &'a [u8]) -> Result<Cow<'a, str>, String> {
    let text = match encoding(meta)? {
        Encoding::Utf8 => str::from_utf8(data).ok().map(Cow::from),
        Encoding::Byte(last) => data.iter().map(|&byte| (byte <= last).then_some(char::from(byte))).collect(),
        Encoding::Utf16(is_big) => {
            let (is_big, data) = match (is_big, data) {
                (None, [0xfe, 0xff, rest @ ..]) => (true, rest),
                (None, [0xff, 0xfe, rest @ ..]) => (false, rest),
                _ => (is_big == Some(true), data),
            };
            let (pairs, odd) = data.as_chunks();
            let units = pairs.iter().copied().map(if is_big { u16::from_be_bytes } else { u16::from_le_bytes });
            char::decode_utf16(units).map(Result::ok).collect::<Option<_>>().filter(|_| odd.is_empty())
        }
    };
    text.ok_or_else(|| format!("it is not {} text", field(meta, "encoding").unwrap_or("UTF-8")))
}

fn field<'a>(meta: &'a Meta, name: &str) -> Option<&'a str> {
    meta.get(name)?.as_str().filter(|text| !text.is_empty())
}

/// Such as `text/json`, or `application/ld+json; charset=utf-8`.
fn is_type(meta: &Meta, syntax: &str) -> bool {
    let media = field(meta, "content-type").and_then(|full| full.split(';').next()).unwrap_or_default();
    media.rsplit(['/', '+']).next().is_some_and(|last| last.trim().eq_ignore_ascii_case(syntax))
}

/// Takes Python's spellings, since the reference library is written in it.
fn encoding(meta: &Meta) -> Result<Encoding, String> {
    let Some(name) = field(meta, "encoding") else { return Ok(Encoding::Utf8) };
    match name.to_ascii_lowercase().replace(['-', '_'], "").as_str() {
        "utf8" => Ok(Encoding::Utf8),
        "ascii" | "usascii" => Ok(Encoding::Byte(0x7f)),
        "latin1" | "iso88591" => Ok(Encoding::Byte(0xff)),
        "utf16" => Ok(Encoding::Utf16(None)),
        "utf16be" => Ok(Encoding::Utf16(Some(true))),
        "utf16le" => Ok(Encoding::Utf16(Some(false))),
        _ => Err(format!("the encoding {name:?} is not UTF-8, UTF-16, ASCII or Latin-1")),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn values_and_data_convert_both_ways() {
        let cases: [(Value, Value, &[u8]); 10] = [
            (json!({}), json!("é"), b"\xc3\xa9"),
            (json!({"encoding": "Latin_1"}), json!("é"), b"\xe9"),
            (json!({"encoding": "utf-16"}), json!("é"), b"\xff\xfe\xe9\0"),
            (json!({"encoding": "utf-16-be"}), json!("é"), b"\0\xe9"),
            (json!({"content-type": "text/json"}), json!("a"), b"\"a\""),
            (json!({"content-type": "application/ld+json; charset=utf-8"}), json!([1]), b"[1]"),
            (json!({"content-type": "text/xml"}), json!({"a": "b"}), b"<meta><a>b</a></meta>"),
            (json!({"pack": "!2h x ? 3s"}), json!([-2, 3, true, "abc"]), b"\xff\xfe\0\x03\0\x01abc"),
            (json!({"pack": "<Qd"}), json!([u64::MAX, -2.0]), b"\xff\xff\xff\xff\xff\xff\xff\xff\0\0\0\0\0\0\0\xc0"),
            (json!({"pack": "bi"}), json!([-1, -1]), b"\xff\0\0\0\xff\xff\xff\xff"),
        ];
        for (meta, value, data) in cases {
            let meta = meta.as_object().unwrap();
            assert_eq!(encode(meta, &value).unwrap(), data, "{meta:?}");
            assert_eq!(decode(meta, data), Ok(value));
        }
    }

    #[test]
    fn what_does_not_match_its_description_is_refused() {
        for (name, description, value) in [
            ("encoding", "ascii", json!("é")),
            ("encoding", "ebcdic", json!("a")),
            ("pack", ">b", json!([128])),
            ("pack", ">B", json!([-1])),
            ("pack", ">2s", json!(["abc"])),
            ("pack", ">f", json!([1e300])),
            ("pack", ">hh", json!([1])),
            ("pack", ">h", json!([1, 2])),
            ("pack", "99999999999999999999999x", json!([])),
            ("pack", "999999999q", json!([])),
            ("pack", "z", json!([1])),
        ] {
            let meta = Meta::from_iter([(name.into(), description.into())]);
            assert!(encode(&meta, &value).is_err(), "{description}");
            assert!(decode(&meta, b"\xff\xff\xff").is_err(), "{description}");
        }
    }
}
