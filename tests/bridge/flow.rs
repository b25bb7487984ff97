//! Order and back-pressure across the bridge.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use crate::clients::Protocol;
use crate::common::astron::{self, Participant};
use crate::common::{eventually, http, on_1_and_4_reactors};
use crate::msglen::Client;
use crate::relay;

#[test]
fn a_publishers_order_holds_across_topics_and_rules() {
    on_1_and_4_reactors(|reactors| {
        let server =
            relay(reactors, "--export astron.10 --route astron.11=astron.12,astron.12=news.a,astron.13=news.b");
        let mut subscribers = [(); 2].map(|()| Client::subscribed(&server, "#"));
        let mut publishers = [(); 3].map(|()| Participant::connect(&server));
        for (who, publisher) in publishers.iter_mut().enumerate() {
            let frame = |n: usize| astron::data(&[[10, 11, 13][n * n % 7 % 3]], format!("{who} {n}").as_bytes());
            publisher.send(&(0..500).flat_map(frame).collect::<Vec<_>>());
        }
        for subscriber in &mut subscribers {
            let mut next = [0; 3];
            for _ in 0..1500 {
                let text = subscriber.receive_text();
                let who: usize = text[..1].parse().unwrap();
                assert_eq!(text, format!("{who} {}", next[who]));
                next[who] += 1;
            }
        }
    });
}

#[test]
fn a_subscriber_that_stops_reading_holds_the_publisher_and_misses_nothing() {
    use Protocol::{Amqp, Astron, Magi, MsgLen, Mvd};
    on_1_and_4_reactors(|reactors| {
        // lapin reads whether or not it is asked to, so AMQP is never the one that stops.
        for (from, to) in [(Astron, MsgLen), (MsgLen, Astron), (Amqp, Mvd), (Mvd, Magi), (Magi, Astron)] {
            eprintln!("{from:?} to {to:?}");
            let limits = "--max-pending 256KiB --send-buffer 64KiB --stall-deadline 5m";
            let server = relay(reactors, &format!("--route {}={} {limits}", from.topic(100), to.topic(200)));
            let (mut receive, mut publish) = (to.subscriber(&server, 200), from.publisher(&server, 100));
            let (is_held, payload) = (AtomicBool::new(false), |n: u32| n.to_be_bytes().repeat(8000));
            thread::scope(|scope| {
                scope.spawn(|| {
                    (0..).take_while(|_| !is_held.load(Ordering::Relaxed)).for_each(|n| publish(&payload(n)));
                    publish(b"end");
                });
                eventually("the publisher to be held", || {
                    http::get(&server, "/connections").body.contains("\"held\": true").then_some(())
                });
                is_held.store(true, Ordering::Relaxed);
                let payloads = std::iter::repeat_with(&mut receive).take_while(|payload| payload != b"end");
                payloads.zip(0..).for_each(|(received, n)| assert!(received == payload(n), "at {n}"));
            });
        }
    });
}
