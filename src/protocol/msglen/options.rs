//! The names that mean something to the relay, and the cached fields that set how it treats a client.

use std::collections::BTreeSet;
use std::rc::Rc;

use serde_json::Value;

use super::fault::Fault;
use super::wire::{Compression, Dialect};

pub const TOPIC: &str = "topic";
/// Marks a message that has no data, since otherwise such a packet is only a signal.
pub const EMPTY: &str = "empty";
pub const FLAGS_MAP: &str = "set-flags-map";
pub const RESET_OPTIONS: &str = "reset-options";

/// Cached, and never delivered.
pub const OPTIONS: [&str; 6] = ["echo", "changes-only", "meta-format", "meta-compression", "pass", FLAGS_MAP];
/// Neither cached nor delivered.
pub const COMMANDS: [&str; 10] = [
    "subscribe",
    "unsubscribe",
    "token",
    "protocol",
    "get-options",
    RESET_OPTIONS,
    "reset-meta",
    "reset",
    "restart",
    "flush",
];
/// Never cached. With a message they are for its subscribers, and without one for the relay.
pub const NOTES: [&str; 6] = ["error", "warning", "msg", "comment", "name", "version"];
/// The data cannot be read without them, so they go with every message for as long as they are cached.
pub const DESCRIPTORS: [&str; 3] = ["encoding", "pack", "content-type"];

/// Whether the name is kept from ordinary fields.
pub fn is_reserved(name: &str) -> bool {
    name == TOPIC || name == EMPTY || OPTIONS.contains(&name) || COMMANDS.contains(&name)
}

/// The name of each flag, from the lowest bit up.
pub type FlagNames = Rc<[String]>;

#[derive(Clone, Debug, Default)]
pub struct Options {
    pub echo: bool,
    pub changes_only: bool,
    pub dialect: Dialect,
    pub pass: BTreeSet<String>,
    pub flag_names: FlagNames,
}

impl Options {
    /// `name` is one of [`OPTIONS`].
    pub fn set(&mut self, name: &str, value: &Value) -> Result<(), Fault> {
        let bad = |expected| Fault::bad_field(name, expected);
        match (name, value.as_str()) {
            ("echo", _) => self.echo = switch(name, value)?,
            ("changes-only", _) => self.changes_only = switch(name, value)?,
            ("meta-format", Some(format @ ("json" | "xml"))) => self.dialect.is_xml = format == "xml",
            ("meta-format", _) => return Err(bad("json or xml")),
            ("meta-compression", Some("none")) => self.dialect.compression = None,
            ("meta-compression", wanted) => {
                let known = Compression::ALL.into_iter().find(|known| Some(known.name()) == wanted);
                self.dialect.compression = Some(known.ok_or_else(|| bad("gzip, xz, bzip2, brotli or none"))?);
            }
            ("pass", _) => {
                let names = strings(value).filter(|names| names.len() <= 256);
                self.pass = names.ok_or_else(|| bad("a list of up to 256 names"))?.into_iter().collect();
            }
            _ => {
                let names = strings(value).filter(|names| names.len() <= 32 && !names.iter().any(|n| is_reserved(n)));
                self.flag_names = names.ok_or_else(|| bad("a list of up to 32 names, none of them reserved"))?.into();
            }
        }
        Ok(())
    }

    /// The bits that have names.
    pub fn flag_mask(names: &[String]) -> u32 {
        u32::MAX.unbounded_shr(32 - names.len() as u32)
    }
}

/// Text is taken too, since XML and the reference's command-line tool have nothing else.
pub fn switch(name: &str, value: &Value) -> Result<bool, Fault> {
    match value.as_str().map_or_else(|| value.to_string(), str::to_ascii_lowercase).as_str() {
        "true" | "1" | "on" | "yes" | "" => Ok(true),
        "false" | "0" | "off" | "no" => Ok(false),
        _ => Err(Fault::bad_field(name, "true or false")),
    }
}

/// A list of strings, or one alone.
pub fn strings(value: &Value) -> Option<Vec<String>> {
    let items = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
    items.iter().map(|item| item.as_str().map(String::from)).collect()
}
