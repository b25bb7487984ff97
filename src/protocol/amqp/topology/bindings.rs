//! One exchange's bindings, indexed as its type needs.

use std::rc::Rc;

use foldhash::HashMap;
use smallvec::SmallVec;

use super::{ExchangeKind, Target};
use crate::protocol::amqp::fault::{Code, Outcome};
use crate::protocol::amqp::message::Message;
use crate::protocol::amqp::wire::{Table, Value};
use crate::protocol::amqp::{Name, text};
use crate::routing::topic::{self, TopicIndex, Walk};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Destination {
    Queue(Target),
    Exchange(usize),
}

#[derive(PartialEq, Eq, Hash)]
pub struct Binding {
    pub source: usize,
    pub destination: Destination,
    pub key: Name,
    /// A sorted table.
    pub arguments: Name,
}

/// What the memory limit is charged for a binding, on each reactor.
pub fn footprint(key: &[u8], arguments: &[u8]) -> usize {
    256 + 2 * key.len() + arguments.len() + topic::words(key).count() * TopicIndex::<Destinations>::BYTES_PER_WORD
}

/// A destination appears once for each of its bindings.
type Destinations = SmallVec<[Destination; 1]>;

pub enum Index {
    Direct(HashMap<Name, Destinations>),
    Fanout(Destinations),
    Topic(TopicIndex<Destinations>),
    Headers(Vec<(HeaderRule, Rc<Binding>)>),
}

impl Index {
    pub fn new(kind: ExchangeKind) -> Self {
        match kind {
            ExchangeKind::Direct => Self::Direct(HashMap::default()),
            ExchangeKind::Fanout => Self::Fanout(Destinations::new()),
            ExchangeKind::Topic => Self::Topic(TopicIndex::default()),
            ExchangeKind::Headers => Self::Headers(Vec::new()),
        }
    }

    pub fn insert(&mut self, binding: &Rc<Binding>) -> Outcome {
        match self {
            Self::Direct(keys) => keys.entry(binding.key.clone()).or_default().push(binding.destination),
            Self::Fanout(all) => all.push(binding.destination),
            Self::Topic(patterns) => patterns.entry(&binding.key).push(binding.destination),
            Self::Headers(rules) => rules.push((HeaderRule::parse(Table(&binding.arguments))?, binding.clone())),
        }
        Ok(())
    }

    pub fn remove(&mut self, binding: &Binding) {
        let leaves_empty = |list: &mut Destinations| {
            if let Some(position) = list.iter().rposition(|&other| other == binding.destination) {
                list.swap_remove(position);
            }
            list.is_empty()
        };
        match self {
            Self::Direct(keys) => {
                if keys.get_mut(&binding.key).is_some_and(leaves_empty) {
                    keys.remove(&binding.key);
                }
            }
            Self::Fanout(all) => _ = leaves_empty(all),
            Self::Topic(patterns) => {
                if patterns.get_mut(&binding.key).is_some_and(leaves_empty) {
                    patterns.remove(&binding.key);
                }
            }
            Self::Headers(rules) => rules.retain(|(_, other)| **other != *binding),
        }
    }

    /// Offers the destination of each binding that matches.
    #[inline]
    pub fn matching(&self, message: &Message<'_>, walk: &mut Walk, found: impl FnMut(Destination)) {
        match self {
            Self::Direct(keys) => keys.get(message.key).map_or(&[][..], |list| list).iter().copied().for_each(found),
            Self::Fanout(all) => all.iter().copied().for_each(found),
            Self::Topic(patterns) => patterns.matching(message.key, walk).flatten().copied().for_each(found),
            Self::Headers(rules) => {
                // Sorted, so that many rules against many headers do not cost their product.
                let mut headers: SmallVec<[_; 16]> = message.properties().headers().fields().collect();
                headers.sort_by_key(|(name, _)| *name);
                let matching = rules.iter().filter(|(rule, binding)| rule.admits(Table(&binding.arguments), &headers));
                matching.map(|(_, binding)| binding.destination).for_each(found);
            }
        }
    }
}

/// The `x-match` of a binding to a headers exchange.
pub struct HeaderRule {
    needs_all: bool,
    counts_extensions: bool,
}

impl HeaderRule {
    fn parse(arguments: Table<'_>) -> Outcome<Self> {
        let (needs_all, counts_extensions) = match arguments.get("x-match").map_or(&b"all"[..], |value| value.bytes) {
            b"all" => (true, false),
            b"any" => (false, false),
            b"all-with-x" => (true, true),
            b"any-with-x" => (false, true),
            other => {
                return Err(Code::PRECONDITION_FAILED.because(format_args!(
                    "Invalid x-match field value '{}'; expected all, any, all-with-x, or any-with-x",
                    text(other)
                )));
            }
        };
        Ok(Self { needs_all, counts_extensions })
    }

    fn admits(&self, arguments: Table<'_>, headers: &[(&[u8], Value<'_>)]) -> bool {
        let counts = |name: &[u8]| !name.starts_with(b"x-") || (self.counts_extensions && name != b"x-match");
        let mut wanted = arguments.fields().filter(|(name, _)| counts(name));
        let is_met = |(name, wanted): (&[u8], Value<'_>)| {
            let found = headers.binary_search_by(|(header, _)| (*header).cmp(name));
            found.is_ok_and(|position| wanted == Value::VOID || wanted.means(headers[position].1))
        };
        if self.needs_all { wanted.all(is_met) } else { wanted.any(is_met) }
    }
}
