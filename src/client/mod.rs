//! A small asynchronous MsgLen client, on tokio-uring.
//!
//! ```
//! use ringfan::client::{self, Client};
//! # let relay = ringfan::Relay::start(&ringfan::Config::from_flags(["--msglen", "0", "--reactors", "1"])?)?;
//! # let address = relay.address("msglen").unwrap();
//!
//! client::run(async {
//!     let mut subscriber = Client::connect(address).await?;
//!     subscriber.subscribe("weather.#").await?;
//!
//!     let mut publisher = Client::connect(address).await?;
//!     publisher.publish("weather.oslo", b"snow").await?;
//!     publisher.flush().await?;
//!
//!     let message = subscriber.next().await?;
//!     assert_eq!((message.topic(), &*message.text()?), ("weather.oslo", "snow"));
//!     Ok::<(), client::Error>(())
//! })?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod error;
mod link;
mod message;
mod pack;
mod payload;

pub use error::Error;
pub use message::Message;
pub use payload::encode;

use std::collections::VecDeque;
use std::net::ToSocketAddrs;
use std::time::Duration;

use serde_json::{Value, json};

use link::{Link, Packet};

/// The fields that travel with a message.
pub type Meta = serde_json::Map<String, Value>;

/// [`Client::feed`] sends once this much is waiting.
const BATCH: usize = 64 * 1024;

/// Runs a future on a new tokio-uring runtime, on this thread. A [`Client`] needs one.
///
/// Where `tokio_uring::start` would panic because io_uring is forbidden, this returns an error.
pub fn run<T, E: From<Error>>(future: impl Future<Output = Result<T, E>>) -> Result<T, E> {
    tokio_uring::Runtime::new(&tokio_uring::builder()).map_err(Error::Runtime)?.block_on(future)
}

/// A connection to a relay. It does not reconnect.
///
/// Any call may be cancelled, by a timeout for instance, without losing an incoming message or
/// sending half a packet. The relay does not acknowledge messages, so it reports a refused one
/// through the next call that reads. Call [`flush`](Self::flush) before dropping a publisher.
pub struct Client {
    link: Link,
    /// Messages that came while an answer was awaited.
    inbox: VecDeque<Message>,
    /// The last message's topic and fields, and the meta section made of them.
    last: Option<(String, Meta, Vec<u8>)>,
    echo: bool,
    /// Numbers commands and requests.
    serial: u64,
    /// What this client's reply topics start with, once it has made a request.
    reply_prefix: Option<String>,
}

impl Client {
    /// Tries each of the addresses in turn. Looking up a host name blocks the thread.
    pub async fn connect(address: impl ToSocketAddrs) -> Result<Self, Error> {
        let link = Link::connect(address.to_socket_addrs()?).await?;
        Ok(Self { link, inbox: VecDeque::new(), last: None, echo: false, serial: 0, reply_prefix: None })
    }

    /// Presents a token. Where the relay needs one, this must be the first call.
    pub async fn log_in(&mut self, token: &str) -> Result<(), Error> {
        self.command(json!({"token": token})).await
    }

    /// Names the connection, for the relay's logs and admin port.
    pub async fn set_name(&mut self, name: &str) -> Result<(), Error> {
        self.command(json!({"name": name})).await
    }

    /// Whether this client gets its own messages when they match its subscriptions. Off at first.
    pub async fn set_echo(&mut self, echo: bool) -> Result<(), Error> {
        self.echo = echo;
        self.command(json!({"echo": echo})).await
    }

    /// Returns once the subscription is live. In a pattern, `*` is one word and `#` any number.
    pub async fn subscribe(&mut self, pattern: &str) -> Result<(), Error> {
        self.command(json!({"subscribe": pattern})).await
    }

    /// Ends a subscription. Messages that were already on their way still come from [`next`](Self::next).
    pub async fn unsubscribe(&mut self, pattern: &str) -> Result<(), Error> {
        self.command(json!({"unsubscribe": pattern})).await
    }

    /// Subscribes as a member of a queue group, of which one member gets each message.
    pub async fn join(&mut self, group: &str, pattern: &str) -> Result<(), Error> {
        self.command(json!({"subscribe": pattern, "group": group})).await
    }

    /// Undoes [`join`](Self::join). Afterwards [`try_next`](Self::try_next) has the rest of this member's share.
    pub async fn leave(&mut self, group: &str, pattern: &str) -> Result<(), Error> {
        self.command(json!({"unsubscribe": pattern, "group": group})).await
    }

    /// Sends a message.
    pub async fn publish(&mut self, topic: &str, data: &[u8]) -> Result<(), Error> {
        self.publish_with(topic, &Meta::new(), data).await
    }

    /// Sends a message with fields of its own, which do not carry over to later ones.
    pub async fn publish_with(&mut self, topic: &str, meta: &Meta, data: &[u8]) -> Result<(), Error> {
        self.feed(topic, meta, data).await?;
        self.link.send().await
    }

    /// Adds a message to a batch, which is much faster than sending each. The batch goes when it is
    /// large, or with the next call that sends or waits.
    pub async fn feed(&mut self, topic: &str, meta: &Meta, data: &[u8]) -> Result<(), Error> {
        if self.last.as_ref().is_some_and(|(_, last, _)| !last.is_empty() && !last.keys().eq(meta.keys())) {
            let reset = json!({"reset-options": true, "echo": self.echo});
            self.link.queue(&link::section(&reset), &[])?;
        }
        let section = |is_empty: bool| {
            let mut fields = Value::from(meta.clone());
            fields["topic"] = topic.into();
            if is_empty {
                fields["empty"] = true.into();
            }
            link::section(&fields)
        };
        // Each packet names its topic. A header alone would go to an older one if this one were refused.
        self.last.take_if(|(last_topic, last, _)| last_topic != topic || last != meta);
        let (_, _, usual) = self.last.get_or_insert_with(|| (topic.into(), meta.clone(), section(false)));
        if data.is_empty() { self.link.queue(&section(true), data) } else { self.link.queue(usual, data) }?;
        if self.link.queued() >= BATCH { self.link.send().await } else { Ok(()) }
    }

    /// Returns once the relay has routed everything sent so far, or with the first thing it refused.
    pub async fn flush(&mut self) -> Result<(), Error> {
        self.command(json!({})).await
    }

    /// Waits for a message.
    pub async fn next(&mut self) -> Result<Message, Error> {
        loop {
            if let Some(message) = self.try_next()? {
                return Ok(message);
            }
            self.link.exchange().await?;
        }
    }

    /// A message that has already been read from the socket, if there is one.
    pub fn try_next(&mut self) -> Result<Option<Message>, Error> {
        while self.inbox.is_empty()
            && let Some(packet) = self.link.take()?
        {
            match packet {
                Packet::Message(message) => self.keep(message),
                Packet::Signal(meta) => Error::check(&meta)?,
            }
        }
        Ok(self.inbox.pop_front())
    }

    /// Publishes with a `reply-to` topic under `_reply`, and waits for the first reply.
    ///
    /// ```no_run
    /// # use ringfan::client::{Client, Error, Meta};
    /// # use std::time::Duration;
    /// # async fn example(mut asker: Client, mut service: Client) -> Result<(), Error> {
    /// // One process:
    /// let time = asker.request("clock.now", &Meta::new(), b"UTC", Duration::from_secs(1)).await?;
    ///
    /// // Another:
    /// service.join("clocks", "clock.now").await?;
    /// let request = service.next().await?;
    /// service.reply(&request, b"12:00").await?;
    /// # Ok(()) }
    /// ```
    pub async fn request(
        &mut self,
        topic: &str,
        meta: &Meta,
        data: &[u8],
        timeout: Duration,
    ) -> Result<Message, Error> {
        let exchange = async {
            let reply_to = self.new_reply_topic().await?;
            let mut meta = meta.clone();
            meta.insert("reply-to".into(), reply_to.as_str().into());
            self.feed(topic, &meta, data).await?;
            loop {
                match self.link.next().await? {
                    Packet::Message(message) if message.topic() == reply_to => return Ok(message),
                    Packet::Message(message) => self.keep(message),
                    Packet::Signal(meta) => Error::check(&meta)?,
                }
            }
        };
        tokio::time::timeout(timeout, exchange).await.unwrap_or(Err(Error::NoReply(timeout)))
    }

    /// Publishes to a request's `reply-to` topic.
    pub async fn reply(&mut self, request: &Message, data: &[u8]) -> Result<(), Error> {
        self.publish(request.reply_to().ok_or(Error::NotARequest)?, data).await
    }

    async fn new_reply_topic(&mut self) -> Result<String, Error> {
        let prefix = self.reply_prefix.clone().unwrap_or_else(|| format!("_reply.{}.", uuid::Uuid::new_v4().simple()));
        if self.reply_prefix.is_none() {
            self.subscribe(&format!("{prefix}*")).await?;
        }
        self.serial += 1;
        Ok(format!("{}{}", self.reply_prefix.insert(prefix), self.serial))
    }

    /// Drops a reply that nobody is waiting for any more.
    fn keep(&mut self, message: Message) {
        if !self.reply_prefix.as_ref().is_some_and(|prefix| message.topic().starts_with(prefix)) {
            self.inbox.push_back(message);
        }
    }

    /// The relay repeats the number given to `flush`, even in a refusal, which tells this command's
    /// answer from that of one cancelled earlier.
    async fn command(&mut self, mut meta: Value) -> Result<(), Error> {
        self.serial += 1;
        meta["flush"] = self.serial.into();
        self.link.queue(&link::section(&meta), &[])?;
        let mut outcome = Ok(());
        loop {
            match self.link.next().await {
                Ok(Packet::Message(message)) => self.keep(message),
                Ok(Packet::Signal(answer)) => {
                    outcome = outcome.and(Error::check(&answer));
                    if answer.get("flushed") == meta.get("flush") {
                        return outcome;
                    }
                }
                Err(error) => return outcome.and(Err(error)),
            }
        }
    }
}
