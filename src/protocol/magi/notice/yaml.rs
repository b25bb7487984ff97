//! The real routing bodies: YAML mappings, read under caps and written as JSON where JSON can.

use std::str::{Chars, FromStr};

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use yaml_rust2::parser::{Event, Parser, Tag};

use super::{Edit, Flaw, MAX_GROUPS, Name, Notice, Summary, name};

const MAX_DEPTH: usize = 8;
const MAX_ALIASES: usize = 64;
const MAX_VALUES: usize = 2 * MAX_GROUPS;

const NOT_YAML: Flaw = "it is not YAML";

/// Every scalar is kept as written, so a group called `123` or `yes` is a name like any other.
enum Value {
    Scalar(Name),
    List(Vec<Value>),
    /// Keys and values by turns.
    Mapping(Vec<Value>),
}

struct Reader<'a> {
    parser: Parser<Chars<'a>>,
    /// Only scalars can be aliased, so nothing can multiply.
    anchors: Vec<(usize, Name)>,
    aliases: usize,
    values: usize,
}

impl Reader<'_> {
    /// The next value, or `None` at the end of a collection or of the text.
    fn value(&mut self, depth: usize) -> Result<Option<Value>, Flaw> {
        self.values += 1;
        if self.values > MAX_VALUES {
            return Err("it holds too many values");
        }
        Ok(Some(match self.parser.next_token().map_err(|_| NOT_YAML)?.0 {
            Event::StreamStart | Event::DocumentStart => return self.value(depth),
            Event::Scalar(text, _, anchor, tag) => Value::Scalar(self.scalar(&text, anchor, tag)?),
            Event::Alias(anchor) => Value::Scalar(self.alias(anchor)?),
            Event::SequenceStart(_, None) => Value::List(self.items(depth + 1)?),
            Event::MappingStart(_, None) => Value::Mapping(self.items(depth + 1)?),
            Event::SequenceStart(..) | Event::MappingStart(..) => return Err("a collection has a tag"),
            _ => return Ok(None),
        }))
    }

    fn items(&mut self, depth: usize) -> Result<Vec<Value>, Flaw> {
        if depth > MAX_DEPTH {
            return Err("it nests over 8 deep");
        }
        std::iter::from_fn(|| self.value(depth).transpose()).collect()
    }

    fn scalar(&mut self, text: &str, anchor: usize, tag: Option<Tag>) -> Result<Name, Flaw> {
        let scalar = match tag.as_ref().map(|tag| tag.suffix.as_str()) {
            None | Some("str" | "int" | "bool" | "python/str" | "python/unicode") => name(text.as_bytes())?,
            Some("binary") => {
                let digits: String = text.split_ascii_whitespace().collect();
                name(&BASE64.decode(digits).map_err(|_| "a !!binary is not base64")?)?
            }
            Some(_) => return Err("a scalar has an unknown tag"),
        };
        if anchor != 0 && self.anchors.len() < MAX_ALIASES {
            self.anchors.push((anchor, scalar.clone()));
        }
        Ok(scalar)
    }

    fn alias(&mut self, anchor: usize) -> Result<Name, Flaw> {
        self.aliases += 1;
        let found = self.anchors.iter().find(|(id, _)| *id == anchor).filter(|_| self.aliases <= MAX_ALIASES);
        found.map(|(_, scalar)| scalar.clone()).ok_or("it has over 64 aliases, or one for a collection")
    }
}

impl Value {
    fn get(&self, key: &str) -> Option<&Self> {
        let Self::Mapping(items) = self else { return None };
        let is_key = |value: &Self| matches!(value, Self::Scalar(text) if **text == *key.as_bytes());
        items.as_chunks().0.iter().rev().find(|[key, _]| is_key(key)).map(|[_, value]| value)
    }

    fn name(&self) -> Result<Name, Flaw> {
        if let Self::Scalar(name) = self { Ok(name.clone()) } else { Err("a name is not a scalar") }
    }

    fn names(&self, key: &str) -> Result<Option<Vec<Name>>, Flaw> {
        match self.get(key) {
            None => Ok(None),
            Some(Self::List(items)) => items.iter().map(Self::name).collect::<Result<_, _>>().map(Some),
            Some(_) => Err("its groups are not a list"),
        }
    }

    fn number<T: FromStr>(&self, key: &str) -> Result<T, Flaw> {
        let number = self.get(key).and_then(|value| str::from_utf8(&value.name().ok()?).ok()?.parse().ok());
        number.ok_or("its count or checksum is missing, or no number")
    }
}

pub fn decode(body: &[u8]) -> Result<Notice, Flaw> {
    let parser = Parser::new_from_str(str::from_utf8(body).map_err(|_| NOT_YAML)?);
    let root = Reader { parser, anchors: Vec::new(), aliases: 0, values: 0 }.value(0)?.ok_or(NOT_YAML)?;
    if root.get("resend").is_some() {
        return Ok(Notice::Resend);
    } else if let Some(node) = root.get("request") {
        return node.name().map(Notice::Request);
    } else if root.get("response").is_some() {
        return Ok(Notice::Response);
    }
    let edit = match (root.names("set")?, root.names("add")?, root.names("del")?) {
        (Some(names), None, None) => Edit::Set(names),
        (None, Some(names), None) => Edit::Add(names),
        (None, None, Some(names)) => Edit::Delete(names),
        (None, Some(added), Some(deleted)) => Edit::AddThenDelete(added, deleted),
        (None, None, None) => return Err("it has no known key"),
        (Some(_), ..) => return Err("it has `set` beside `add` or `del`"),
    };
    Ok(Notice::Groups(edit, Summary { count: root.number("count")?, checksum: root.number("checksum")? }))
}

pub fn encode(notice: &Notice) -> Vec<u8> {
    let list =
        |key: &str, names: &[Name]| format!(r#""{key}": [{}]"#, names.iter().map(quote).collect::<Vec<_>>().join(", "));
    let entries = match notice {
        Notice::Resend => r#""resend": true"#.into(),
        Notice::Request(node) => format!(r#""request": {}"#, quote(node)),
        Notice::Response => r#""response": true"#.into(),
        Notice::Groups(edit, Summary { count, checksum }) => {
            let lists = match edit {
                Edit::Set(names) => list("set", names),
                Edit::Add(names) => list("add", names),
                Edit::Delete(names) => list("del", names),
                Edit::AddThenDelete(added, deleted) => list("add", added) + ", " + &list("del", deleted),
            };
            format!(r#"{lists}, "count": {count}, "checksum": {checksum}"#)
        }
    };
    format!("{{{entries}}}\n").into()
}

/// Real nodes cannot sum a string that is not ASCII, but they can sum the same bytes as `!!binary`.
fn quote(name: &Name) -> String {
    match str::from_utf8(name) {
        Ok(text) if text.bytes().all(|byte| (b' '..=b'~').contains(&byte)) => serde_json::Value::from(text).to_string(),
        _ => format!(r#"!!binary "{}""#, BASE64.encode(name)),
    }
}
