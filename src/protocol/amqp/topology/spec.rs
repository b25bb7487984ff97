//! What a declaration says about an exchange or a queue.

use std::time::Duration;

use crate::protocol::amqp::fault::{Code, Outcome, Resource};
use crate::protocol::amqp::wire::properties::MAX_TTL;
use crate::protocol::amqp::wire::{Table, Value};
use crate::protocol::amqp::{Name, text};
use crate::routing::ConnId;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ExchangeKind {
    Direct,
    Fanout,
    Topic,
    Headers,
}

impl ExchangeKind {
    pub fn parse(name: &[u8]) -> Outcome<Self> {
        let mut kinds = [Self::Direct, Self::Fanout, Self::Topic, Self::Headers].into_iter();
        let unknown = || Code::COMMAND_INVALID.because(format_args!("unknown exchange type '{}'", text(name)));
        kinds.find(|kind| kind.name().as_bytes() == name).ok_or_else(unknown)
    }

    fn name(self) -> &'static str {
        ["direct", "fanout", "topic", "headers"][self as usize]
    }
}

#[derive(Clone)]
pub struct ExchangeSpec {
    pub vhost: Name,
    pub name: Name,
    pub kind: ExchangeKind,
    pub is_durable: bool,
    pub auto_deletes: bool,
    pub is_internal: bool,
    pub alternate: Option<Name>,
}

impl ExchangeSpec {
    pub fn resource(&self) -> Resource<'_> {
        Resource::exchange(&self.vhost, &self.name)
    }

    pub fn parse_alternate(resource: Resource<'_>, arguments: Table<'_>) -> Outcome<Option<Name>> {
        let mut alternate = None;
        for argument in Argument::all(resource, arguments) {
            match argument.name {
                b"alternate-exchange" => alternate = Some(argument.name_value()?),
                _ => argument.pass_over()?,
            }
        }
        Ok(alternate)
    }

    pub fn agree(&self, current: &Self) -> Outcome {
        let resource = self.resource();
        resource.agree("type", Some(self.kind.name()), Some(current.kind.name()))?;
        resource.agree("durable", Some(self.is_durable), Some(current.is_durable))?;
        resource.agree("auto_delete", Some(self.auto_deletes), Some(current.auto_deletes))?;
        resource.agree("internal", Some(self.is_internal), Some(current.is_internal))?;
        resource.agree(
            "alternate-exchange",
            self.alternate.as_deref().map(text),
            current.alternate.as_deref().map(text),
        )
    }
}

pub struct QueueSpec {
    pub vhost: Name,
    pub name: Name,
    /// The connection that declared it. The queue lives on the same reactor.
    pub creator: ConnId,
    /// For a queue that the broker named, the user who asked for it.
    pub named_for: Option<String>,
    pub is_durable: bool,
    pub is_exclusive: bool,
    pub auto_deletes: bool,
    pub policy: Policy,
}

impl QueueSpec {
    pub fn resource(&self) -> Resource<'_> {
        Resource::queue(&self.vhost, &self.name)
    }

    pub fn admit(&self, conn: ConnId) -> Outcome {
        if self.is_exclusive && self.creator != conn { Err(self.resource().locked()) } else { Ok(()) }
    }

    pub fn agree(&self, current: &Self) -> Outcome {
        let resource = self.resource();
        current.admit(self.creator)?;
        if self.is_exclusive != current.is_exclusive {
            return Err(resource.locked());
        }
        resource.agree("durable", Some(self.is_durable), Some(current.is_durable))?;
        resource.agree("auto_delete", Some(self.auto_deletes), Some(current.auto_deletes))?;
        let mut settings = self.policy.settings().into_iter().zip(current.policy.settings());
        settings.try_for_each(|((name, received), (_, current))| resource.agree(name, received, current))
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Overflow {
    #[default]
    DropHead,
    Reject,
    RejectAndDeadLetter,
}

impl Overflow {
    const ALL: [Self; 3] = [Self::DropHead, Self::Reject, Self::RejectAndDeadLetter];

    fn name(self) -> &'static str {
        ["drop-head", "reject-publish", "reject-publish-dlx"][self as usize]
    }
}

/// A queue's arguments.
#[derive(Default)]
pub struct Policy {
    pub message_ttl: Option<Duration>,
    pub expires: Option<Duration>,
    pub max_length: Option<u64>,
    pub max_bytes: Option<u64>,
    pub overflow: Overflow,
    pub dead_letter_exchange: Option<Name>,
    pub dead_letter_key: Option<Name>,
    pub max_priority: u8,
    pub has_single_consumer: bool,
}

impl Policy {
    pub fn parse(resource: Resource<'_>, arguments: Table<'_>) -> Outcome<Self> {
        let mut policy = Self::default();
        for argument in Argument::all(resource, arguments) {
            match argument.name {
                b"x-message-ttl" => policy.message_ttl = Some(Duration::from_millis(argument.number(0, MAX_TTL)?)),
                b"x-expires" => policy.expires = Some(Duration::from_millis(argument.number(1, MAX_TTL)?)),
                b"x-max-length" => policy.max_length = Some(argument.number(0, u64::MAX)?),
                b"x-max-length-bytes" => policy.max_bytes = Some(argument.number(0, u64::MAX)?),
                b"x-overflow" => {
                    policy.overflow = Overflow::ALL[argument.choice(&Overflow::ALL.map(Overflow::name))?]
                }
                b"x-dead-letter-exchange" => policy.dead_letter_exchange = Some(argument.name_value()?),
                b"x-dead-letter-routing-key" => policy.dead_letter_key = Some(argument.name_value()?),
                b"x-max-priority" => policy.max_priority = argument.number(0, u8::MAX)?,
                b"x-single-active-consumer" => policy.has_single_consumer = argument.boolean()?,
                b"x-queue-type" => _ = argument.choice(&["classic"])?,
                b"x-queue-mode" => _ = argument.choice(&["default"])?,
                _ => argument.pass_over()?,
            }
        }
        if policy.dead_letter_key.is_some() && policy.dead_letter_exchange.is_none() {
            return Err(resource.invalid(b"x-dead-letter-routing-key", "routing_key_but_no_dlx_defined"));
        }
        Ok(policy)
    }

    fn settings(&self) -> [(&'static str, Option<String>); 9] {
        let time = |time: Option<Duration>| time.map(|time| time.as_millis().to_string());
        let name = |name: &Option<Name>| name.as_deref().map(|name| text(name).into_owned());
        [
            ("x-message-ttl", time(self.message_ttl)),
            ("x-expires", time(self.expires)),
            ("x-max-length", self.max_length.map(|most| most.to_string())),
            ("x-max-length-bytes", self.max_bytes.map(|most| most.to_string())),
            ("x-overflow", Some(self.overflow.name().into())),
            ("x-dead-letter-exchange", name(&self.dead_letter_exchange)),
            ("x-dead-letter-routing-key", name(&self.dead_letter_key)),
            ("x-max-priority", (self.max_priority > 0).then(|| self.max_priority.to_string())),
            ("x-single-active-consumer", self.has_single_consumer.then(|| "true".into())),
        ]
    }
}

/// The priority that a consumer's arguments ask for.
pub fn consumer_priority(queue: Resource<'_>, arguments: Table<'_>) -> Outcome<i32> {
    let mut priority = 0;
    for argument in Argument::all(queue, arguments) {
        match argument.name {
            b"x-priority" => priority = argument.number(i32::MIN, i32::MAX)?,
            // There is no failover, so either answer is honoured.
            b"x-cancel-on-ha-failover" => _ = argument.boolean()?,
            _ => argument.pass_over()?,
        }
    }
    Ok(priority)
}

struct Argument<'a> {
    resource: Resource<'a>,
    name: &'a [u8],
    value: Value<'a>,
}

impl<'a> Argument<'a> {
    fn all(resource: Resource<'a>, arguments: Table<'a>) -> impl Iterator<Item = Self> {
        arguments.fields().map(move |(name, value)| Self { resource, name, value })
    }

    fn expect<T>(&self, found: Option<T>, expected: impl std::fmt::Display) -> Outcome<T> {
        found.ok_or_else(|| self.resource.invalid(self.name, format_args!("expected {expected}")))
    }

    fn number<T: TryFrom<i128> + Into<i128>>(&self, least: T, most: T) -> Outcome<T> {
        let (least, most) = (least.into(), most.into());
        let number = self.value.as_integer().filter(|number| (least..=most).contains(number));
        self.expect(number.and_then(|number| number.try_into().ok()), format_args!("an integer from {least} to {most}"))
    }

    fn boolean(&self) -> Outcome<bool> {
        self.expect(self.value.as_boolean(), "a boolean")
    }

    fn name_value(&self) -> Outcome<Name> {
        self.expect(
            self.value.as_string().filter(|name| name.len() <= 255).map(Name::from),
            "a string of up to 255 bytes",
        )
    }

    fn choice(&self, choices: &[&str]) -> Outcome<usize> {
        let position = choices.iter().position(|choice| self.value.as_string() == Some(choice.as_bytes()));
        self.expect(position, choices.join(" or "))
    }

    /// Only `x-` arguments ask something of a broker. The rest are the application's own labels.
    fn pass_over(&self) -> Outcome {
        if self.name.starts_with(b"x-") { Err(self.resource.invalid(self.name, "not supported")) } else { Ok(()) }
    }
}
