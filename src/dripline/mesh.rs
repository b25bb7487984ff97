//! A connection to a mesh's broker.

use std::time::Instant;

use futures_util::StreamExt;
use lapin::message::Delivery;
use lapin::options::{BasicConsumeOptions, BasicPublishOptions, QueueDeclareOptions};
use lapin::types::FieldTable;
use lapin::uri::{AMQPScheme, AMQPUri};
use lapin::{Channel, Confirmation, Connection, ConnectionProperties, Consumer, ExchangeKind};
use uuid::Uuid;

use super::chunks::{CHUNK_SIZE, Reassembler};
use super::wire::{message_id, short, undecodable};
use super::{Error, Message, MessageType, ReturnCode};

/// Chunks that the broker may send ahead of the reader, which bounds what an idle inbox holds.
const PREFETCH: u16 = 256;

/// A mesh's two topic exchanges.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exchange {
    /// Carries requests and their replies.
    Requests,
    /// Carries alerts.
    Alerts,
}

impl Exchange {
    /// Its name on the broker.
    pub fn name(self) -> &'static str {
        match self {
            Self::Requests => "requests",
            Self::Alerts => "alerts",
        }
    }
}

/// A connection to a mesh's broker. Nothing here has a time-out of its own.
pub struct Mesh {
    connection: Connection,
    channel: Channel,
}

impl Mesh {
    /// Connects to `amqp://USER:PASSWORD@HOST:PORT/VHOST`, and declares the two exchanges.
    /// All but the host can be left out, for guest, 5672 and `/`.
    pub async fn connect(url: &str) -> Result<Self, Error> {
        let url = if url.contains("://") { url.into() } else { format!("amqp://{url}") };
        let mut uri: AMQPUri = url.parse().map_err(Error::Url)?;
        if uri.scheme != AMQPScheme::AMQP {
            return Err(Error::Url("this client does not speak TLS".into()));
        }
        if uri.vhost.is_empty() {
            uri.vhost = "/".into();
        }
        let connection = Connection::connect_uri(uri, ConnectionProperties::default()).await?;
        let channel = connection.create_channel().await?;
        channel.confirm_select(Default::default()).await?;
        for name in [Exchange::Requests, Exchange::Alerts].map(Exchange::name) {
            channel
                .exchange_declare(name.into(), ExchangeKind::Topic, Default::default(), FieldTable::default())
                .await?;
        }
        Ok(Self { connection, channel })
    }

    /// Publishes a message, in chunks if it is long, and waits until the broker has it.
    /// A request that no service is bound to gives [`Error::Unroutable`].
    pub async fn send(&self, message: &Message) -> Result<(), Error> {
        let exchange = if message.message_type == MessageType::Alert { Exchange::Alerts } else { Exchange::Requests };
        let key = short("routing key", &message.routing_key)?;
        let mandatory = matches!(message.message_type, MessageType::Request { .. });
        let options = BasicPublishOptions { mandatory, immediate: false };
        for (properties, body) in message.to_chunks(CHUNK_SIZE)? {
            let confirm = self.channel.basic_publish(exchange.name().into(), key.clone(), options, &body, properties);
            match confirm.await?.await? {
                Confirmation::Ack(None) | Confirmation::NotRequested => {}
                Confirmation::Ack(Some(_)) => return Err(Error::Unroutable(message.routing_key.clone())),
                Confirmation::Nack(_) => return Err(Error::NotTaken),
            }
        }
        Ok(())
    }

    /// Sends a request, and returns where its replies come. A broadcast draws one from each service.
    pub async fn request(&self, mut request: Message) -> Result<Inbox, Error> {
        let queue = format!("reply_{}", Uuid::new_v4());
        let inbox = self.listen(&queue, &[(Exchange::Requests, &queue)]).await?;
        if let MessageType::Request { reply_to, .. } = &mut request.message_type {
            *reply_to = queue;
        }
        self.send(&request).await.map(|()| inbox)
    }

    /// Receives what matches these patterns, in an exclusive queue that lasts as long as the inbox.
    /// A service called NAME uses that for `queue`, with `NAME.#` and `broadcast.#` on the requests.
    pub async fn listen(&self, queue: &str, patterns: &[(Exchange, &str)]) -> Result<Inbox, Error> {
        let (channel, none) = (self.connection.create_channel().await?, FieldTable::default);
        let options = QueueDeclareOptions { exclusive: true, auto_delete: true, ..Default::default() };
        let queue = channel.queue_declare(short("queue's name", queue)?, options, none()).await?.name().clone();
        for (exchange, pattern) in patterns {
            let pattern = short("pattern", pattern)?;
            channel.queue_bind(queue.clone(), exchange.name().into(), pattern, Default::default(), none()).await?;
        }
        channel.basic_qos(PREFETCH, Default::default()).await?;
        let options = BasicConsumeOptions { exclusive: true, ..Default::default() };
        let consumer = channel.basic_consume(queue, "".into(), options, none()).await?;
        Ok(Inbox { _channel: channel, consumer, chunks: Reassembler::default() })
    }

    /// Says goodbye to the broker.
    pub async fn close(self) -> Result<(), Error> {
        Ok(self.connection.close(200, "OK".into()).await?)
    }
}

/// Whole messages, as they come.
pub struct Inbox {
    _channel: Channel,
    consumer: Consumer,
    chunks: Reassembler,
}

impl Inbox {
    /// The next message. [`Error::Invalid`] stands for one that could not be read, or whose
    /// remaining chunks did not come in time.
    pub async fn next(&mut self) -> Result<Message, Error> {
        loop {
            let delivery = match self.chunks.next_deadline() {
                Some(deadline) => tokio::time::timeout_at(deadline.into(), self.consumer.next()).await,
                None => Ok(self.consumer.next().await),
            };
            let Ok(delivery) = delivery else {
                let late: Vec<_> = self.chunks.expire(Instant::now()).iter().map(Uuid::to_string).collect();
                return Err(Error::invalid(
                    ReturnCode::TIMEOUT,
                    format_args!("chunks are missing from {}", late.join(", ")),
                ));
            };
            let delivery = delivery.ok_or(Error::Cancelled)??;
            delivery.ack(Default::default()).await?;
            match self.join(&delivery) {
                Ok(None) => {}
                Ok(Some(message)) => return Ok(message),
                Err(error) => {
                    let detail = format_args!("on {:?}, {error}", delivery.routing_key.as_str());
                    return Err(Error::invalid(error.return_code(), detail));
                }
            }
        }
    }

    fn join(&mut self, Delivery { routing_key, properties, data, .. }: &Delivery) -> Result<Option<Message>, Error> {
        let body = self.chunks.add(message_id(properties)?, data, Instant::now()).map_err(undecodable)?;
        body.map(|body| Message::from_amqp(routing_key.as_str(), properties, &body)).transpose()
    }
}
