//! `ringfan::client`, against an embedded relay.

use std::net::SocketAddr;
use std::time::Duration;

use ringfan::client::{self, Client, Error, Meta};
use ringfan::{Config, Relay};
use serde_json::json;

use crate::common::{PATIENCE, on_1_and_4_reactors};

fn with_relay(test: impl AsyncFn(SocketAddr) -> Result<(), Error>) {
    on_1_and_4_reactors(|reactors| {
        let config = Config::from_flags(["--msglen", "127.0.0.1:0", "--reactors", &reactors.to_string()]).unwrap();
        let relay = Relay::start(&config).unwrap();
        let address = relay.address("msglen").unwrap();
        client::run(async { tokio::time::timeout(PATIENCE, test(address)).await.unwrap() }).unwrap();
        relay.stop().unwrap();
    });
}

#[test]
fn each_message_has_only_its_own_fields() {
    with_relay(async |address| {
        let mut client = Client::connect(address).await?;
        client.set_echo(true).await?;
        client.subscribe("a.*").await?;
        let meta = Meta::from_iter([("pack".into(), ">h".into())]);
        client.publish_with("a.b", &meta, &client::encode(&meta, &json!([-5]))?).await?;
        client.publish("a.b", b"").await?;
        client.publish("a.c", &vec![b'x'; 300_000]).await?;
        client.unsubscribe("a.*").await?;
        client.publish("a.b", b"unheard").await?;
        client.flush().await?;

        assert_eq!(client.next().await?.value()?, json!([-5]));
        let empty = client.next().await?;
        assert!(empty.topic() == "a.b" && empty.meta().is_empty() && empty.data().is_empty());
        assert_eq!(client.next().await?.text()?, "x".repeat(300_000));
        assert!(client.try_next()?.is_none());
        Ok(())
    });
}

#[test]
fn a_refusal_is_reported_and_a_cancelled_wait_loses_nothing() {
    with_relay(async |address| {
        let (mut subscriber, mut publisher) = (Client::connect(address).await?, Client::connect(address).await?);
        subscriber.subscribe("#").await?;
        assert!(tokio::time::timeout(Duration::from_millis(5), subscriber.next()).await.is_err());
        for topic in ["first", "bad.*", "bad.*", "last"] {
            publisher.feed(topic, &Meta::new(), b"x").await?;
        }
        assert!(matches!(publisher.flush().await, Err(Error::Refused { code, .. }) if code == "bad_field"));
        publisher.flush().await?;
        assert_eq!([subscriber.next().await?.topic(), subscriber.next().await?.topic()], ["first", "last"]);
        Ok(())
    });
}

#[test]
fn a_request_gets_its_own_reply_and_a_late_one_is_dropped() {
    with_relay(async |address| {
        let (mut caller, mut service) = (Client::connect(address).await?, Client::connect(address).await?);
        service.join("mirrors", "mirror").await?;
        tokio_uring::spawn(async move {
            let mut waiting = Vec::new();
            while let Ok(request) = service.next().await {
                let is_held = request.data() == "hold";
                waiting.push(request);
                for request in waiting.extract_if(.., |_| !is_held) {
                    service.reply(&request, request.data()).await.unwrap();
                }
            }
        });
        let meta = Meta::new();
        assert_eq!(caller.request("mirror", &meta, b"one", PATIENCE).await?.data(), "one");
        assert!(matches!(
            caller.request("mirror", &meta, b"hold", Duration::from_millis(5)).await,
            Err(Error::NoReply(_))
        ));
        assert_eq!(caller.request("mirror", &meta, b"two", PATIENCE).await?.data(), "two");
        assert!(caller.try_next()?.is_none());
        Ok(())
    });
}
