//! A packet's meta, checked and sorted by what becomes of each field.

use std::cell::RefCell;
use std::rc::Rc;

use serde_json::{Map, Value};

use super::fault::Fault;
use super::fields::Fields;
use super::options::{self, COMMANDS, DESCRIPTORS, EMPTY, NOTES, OPTIONS, Options, TOPIC};
use super::routes::Memo;
use crate::routing::topic;

/// In a packet, and in a meta cache.
pub const MAX_FIELDS: usize = 256;
/// Of a topic or a pattern. The longest AMQP address fits, escaped.
const MAX_ADDRESS: usize = 2048;
const MAX_TOPIC_WORDS: usize = 260;
const MAX_PATTERN_WORDS: usize = 64;

#[derive(Default)]
pub struct Update {
    /// `Some(None)` forgets the cached topic.
    pub topic: Option<Option<Rc<str>>>,
    /// For the meta cache, where `null` removes a field.
    pub cached: Fields,
    /// Those among [`NOTES`].
    pub notes: Fields,
    /// An update that has any is never remembered, so a token is not kept.
    pub commands: Map<String, Value>,
    pub is_empty_message: bool,
    pub memo: RefCell<Memo>,
}

impl Update {
    pub fn new(mut meta: Map<String, Value>) -> Result<Self, Fault> {
        if meta.len() > MAX_FIELDS {
            return Err(Fault::new("meta_too_large", format!("the meta has over {MAX_FIELDS} fields")));
        }
        let mut update = Self::default();
        if meta.contains_key("subscribe") || meta.contains_key("unsubscribe") {
            update.commands.extend(meta.remove_entry("group"));
        }
        for (name, value) in meta {
            if COMMANDS.contains(&&*name) {
                update.commands.insert(name, value);
            } else {
                update.add(&name, &value)?;
            }
        }
        Ok(update)
    }

    fn add(&mut self, name: &str, value: &Value) -> Result<(), Fault> {
        match name {
            TOPIC if value.is_null() => self.topic = Some(None),
            TOPIC => self.topic = Some(Some(topic_in(name, value)?.into())),
            EMPTY => self.is_empty_message = options::switch(name, value)?,
            _ if NOTES.contains(&name) => self.notes.set(name, value),
            _ => {
                match name {
                    _ if value.is_null() => {}
                    "reply-to" => drop(topic_in(name, value)?),
                    _ if OPTIONS.contains(&name) => Options::default().set(name, value)?,
                    _ if DESCRIPTORS.contains(&name) && !value.is_string() => Err(Fault::bad_field(name, "a string"))?,
                    _ => {}
                }
                self.cached.set(name, value);
            }
        }
        Ok(())
    }

    /// A command that takes no argument is given by any value but `false`.
    pub fn asks(&self, command: &str) -> bool {
        self.commands.get(command).is_some_and(|value| *value != false)
    }

    pub fn footprint(&self) -> usize {
        let topic = self.topic.iter().flatten().map(|topic| topic.len()).sum::<usize>();
        size_of::<Self>() + topic + self.cached.footprint() + self.notes.footprint()
    }
}

fn topic_in<'a>(name: &str, value: &'a Value) -> Result<&'a str, Fault> {
    let is_plain = |text: &str| !text.contains(char::is_control) && !text.split('.').any(|w| matches!(w, "*" | "#"));
    value.as_str().filter(|text| is_within_limits(text) && is_plain(text)).ok_or_else(|| {
        let limits = format!("1 to {MAX_ADDRESS} bytes and at most {MAX_TOPIC_WORDS} words");
        Fault::bad_field(name, &format!("a string of {limits}, with no wildcard word or control character"))
    })
}

pub fn is_within_limits(topic: &str) -> bool {
    (1..=MAX_ADDRESS).contains(&topic.len()) && topic::words(topic.as_bytes()).count() <= MAX_TOPIC_WORDS
}

/// The patterns that a command names. A run of `#` means what one does, and becomes one.
pub fn patterns_in(name: &str, value: &Value) -> Result<Vec<String>, Fault> {
    let pattern = |text: &String| {
        let mut words: Vec<_> = text.split('.').collect();
        words.dedup_by(|word, before| *word == "#" && *before == "#");
        let fits = (1..=MAX_ADDRESS).contains(&text.len()) && words.len() <= MAX_PATTERN_WORDS;
        (fits && !text.contains(char::is_control)).then(|| words.join("."))
    };
    options::strings(value).and_then(|texts| texts.iter().map(pattern).collect()).ok_or_else(|| {
        let limits = format!("1 to {MAX_ADDRESS} bytes and at most {MAX_PATTERN_WORDS} words");
        Fault::bad_field(name, &format!("a pattern or a list of them, each of {limits}, with no control character"))
    })
}
