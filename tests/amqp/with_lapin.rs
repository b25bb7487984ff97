//! The broker as the lapin client sees it.

use futures_util::StreamExt;
use lapin::message::Delivery;
use lapin::options::*;
use lapin::types::{AMQPValue, FieldTable};
use lapin::{BasicProperties, Channel, Confirmation, Connection, ConnectionProperties, Consumer};

use crate::common::{PATIENCE, Server};
use crate::with_broker;

fn with_lapin(test: impl AsyncFn(&Server) -> lapin::Result<()>) {
    with_broker("", |server| {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        runtime.block_on(async { tokio::time::timeout(PATIENCE, test(server)).await }).unwrap().unwrap();
    });
}

/// A connection with one channel, in confirm mode.
struct Client {
    connection: Connection,
    channel: Channel,
}

impl Client {
    async fn new(server: &Server) -> lapin::Result<Self> {
        let address = format!("amqp://{}/%2f", server.address("amqp"));
        let connection = Connection::connect(&address, ConnectionProperties::default()).await?;
        let channel = connection.create_channel().await?;
        channel.confirm_select(ConfirmSelectOptions::default()).await?;
        Ok(Self { connection, channel })
    }

    async fn declare(&self, name: &str, arguments: &[(&str, AMQPValue)]) -> lapin::Result<lapin::Queue> {
        let mut table = FieldTable::default();
        for (name, value) in arguments {
            table.insert((*name).into(), value.clone());
        }
        self.channel.queue_declare(name.into(), QueueDeclareOptions::default(), table).await
    }

    async fn consume(&self, queue: &str, no_ack: bool) -> lapin::Result<Consumer> {
        let options = BasicConsumeOptions { no_ack, ..Default::default() };
        self.channel.basic_consume(queue.into(), "".into(), options, FieldTable::default()).await
    }

    async fn publish(&self, queue: &str, body: &[u8], properties: BasicProperties) -> lapin::Result<Confirmation> {
        let options = BasicPublishOptions { mandatory: true, immediate: false };
        self.channel.basic_publish("".into(), queue.into(), options, body, properties).await?.await
    }
}

async fn next(consumer: &mut Consumer) -> lapin::Result<Delivery> {
    consumer.next().await.expect("the consumer is live")
}

fn text(value: &str) -> AMQPValue {
    AMQPValue::LongString(value.into())
}

/// The queue, the reason and the count of each `x-death` entry.
fn deaths(delivery: &Delivery) -> Vec<[AMQPValue; 3]> {
    let history = delivery.properties.headers().as_ref().unwrap().inner()["x-death"].as_array().unwrap();
    let tables = history.as_slice().iter().map(|death| death.as_field_table().unwrap().inner());
    tables.map(|death| ["queue", "reason", "count"].map(|field| death[field].clone())).collect()
}

#[test]
fn a_long_message_is_confirmed_or_returned() {
    with_lapin(async |server| {
        let (worker, boss) = (Client::new(server).await?, Client::new(server).await?);
        let (queue, body) = (worker.declare("", &[]).await?, b"0123456789".repeat(30_000));
        let properties = BasicProperties::default().with_priority(3).with_user_id("guest".into()).with_timestamp(7);
        assert_eq!(boss.publish(queue.name().as_str(), &body, properties.clone()).await?, Confirmation::Ack(None));
        let delivery = next(&mut worker.consume(queue.name().as_str(), false).await?).await?;
        assert!(delivery.data == body && delivery.properties == properties);

        let returned = boss.publish("nobody", &body, properties).await?.take_message().unwrap();
        assert!(returned.reply_code == 312 && returned.delivery.data == body);
        boss.connection.close(200, "done".into()).await
    });
}

#[test]
fn a_rejected_message_comes_back_through_a_delay_queue_with_its_history() {
    with_lapin(async |server| {
        let (worker, timer) = (Client::new(server).await?, Client::new(server).await?);
        let dead_letters_to =
            |queue| [("x-dead-letter-exchange", text("")), ("x-dead-letter-routing-key", text(queue))];
        worker.declare("work", &dead_letters_to("delay")).await?;
        timer.declare("delay", &[&dead_letters_to("work")[..], &[("x-message-ttl", 20.into())]].concat()).await?;
        let mut consumer = worker.consume("work", false).await?;
        timer.publish("work", b"job", BasicProperties::default().with_expiration("600000".into())).await?;
        for _ in 0..2 {
            next(&mut consumer).await?.reject(BasicRejectOptions { requeue: false }).await?;
        }
        let delivery = next(&mut consumer).await?;
        let twice = |queue, reason| [text(queue), text(reason), AMQPValue::LongLongInt(2)];
        assert_eq!(deaths(&delivery), [twice("delay", "expired"), twice("work", "rejected")]);
        assert_eq!(delivery.properties.expiration(), &None);
        Ok(())
    });
}

#[test]
fn a_direct_reply_reaches_the_channel_that_asked() {
    with_lapin(async |server| {
        const REPLIES: &str = "amq.rabbitmq.reply-to";
        let (service, agent) = (Client::new(server).await?, Client::new(server).await?);
        service.declare("service", &[]).await?;
        let mut replies = agent.consume(REPLIES, true).await?;
        agent.publish("service", b"ping", BasicProperties::default().with_reply_to(REPLIES.into())).await?;
        let request = next(&mut service.consume("service", true).await?).await?;
        let address = request.properties.reply_to().as_ref().unwrap().as_str();
        assert_eq!(service.declare(address, &[]).await?.consumer_count(), 1);
        service.publish(address, b"pong", BasicProperties::default()).await?;
        assert_eq!(next(&mut replies).await?.data, b"pong");
        Ok(())
    });
}
