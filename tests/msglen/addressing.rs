//! Topics, patterns, queue groups and what a delivery carries.

use serde_json::{Value, json};

use crate::common::on_1_and_4_reactors;
use crate::peer::{Packet, Peer, packet, relay};

fn numbers(packets: &[Packet]) -> Vec<usize> {
    packets.iter().map(|packet| str::from_utf8(&packet.data).unwrap().trim().parse().unwrap()).collect()
}

#[test]
fn patterns_match_by_words_and_overlaps_deliver_once() {
    on_1_and_4_reactors(|reactors| {
        let server = relay(reactors, "");
        let topics = ["a", "a.b", "a.b.c", "x.b", "ab"];
        let cases: [(Value, &[usize]); 6] = [
            (json!("a.#"), &[0, 1, 2]),
            (json!("a.*"), &[1]),
            (json!("*.b"), &[1, 3]),
            (json!("#.#"), &[0, 1, 2, 3, 4]),
            (json!("#.c"), &[2]),
            (json!(["a.b", "a.*", "#.b", "ab"]), &[1, 3, 4]),
        ];
        let mut subscribers = cases.map(|(patterns, wanted)| {
            let mut peer = Peer::new(&server, "msgl");
            assert_eq!(peer.ask(json!({"subscribe": patterns})), json!({"subscribed": patterns}));
            (peer, patterns, wanted)
        });
        let mut publisher = Peer::new(&server, "msgl");
        for is_subscribed in [true, false] {
            topics.iter().enumerate().for_each(|(n, topic)| publisher.send(json!({"topic": topic}), n.to_string()));
            publisher.flush();
            for (peer, patterns, wanted) in &mut subscribers {
                assert_eq!(numbers(&peer.drain()), if is_subscribed { *wanted } else { &[] }, "{patterns}");
                assert_eq!(peer.ask(json!({"unsubscribe": patterns})), json!({"unsubscribed": patterns}));
            }
        }
    });
}

#[test]
fn a_stream_of_mixed_sizes_arrives_whole_and_in_order() {
    on_1_and_4_reactors(|reactors| {
        let server = relay(reactors, "");
        let mut subscribers = [(); 4].map(|()| Peer::subscribed(&server, "t"));
        let mut publisher = Peer::new(&server, "msgl");
        publisher.send(json!({"topic": "t"}), "");
        let data = |n: usize| {
            format!("{n:width$}", width = [1, 9, 9, 700, 9, 4096, 50_000][n % 100 % 7 * usize::from(n % 100 < 7)])
        };
        publisher.write(&(0..2000).flat_map(|n| packet("msgl", 0, b"", data(n).as_bytes())).collect::<Vec<_>>());
        for subscriber in &mut subscribers {
            (0..2000).for_each(|n| subscriber.expect(json!({"topic": "t"}), data(n)));
        }
    });
}

#[test]
fn a_delivery_has_its_own_fields_and_the_cached_ones_that_must_be_passed() {
    on_1_and_4_reactors(|reactors| {
        let server = relay(reactors, "");
        let (mut subscriber, mut publisher) = (Peer::subscribed(&server, "#"), Peer::new(&server, "msgl"));
        let described = json!({"topic": "a", "encoding": "utf8", "pack": "2s", "content-type": "text/plain"});
        let bare = json!({"topic": "b", "encoding": null, "pack": null, "content-type": null});
        let noted = json!({"topic": "b", "unit": "C", "name": "n", "version": 2, "error": "e", "group": "g"});
        for (sent, delivered) in [
            (described.clone(), described.clone()),
            (Value::Null, described),
            (bare, json!({"topic": "b"})),
            (json!({"unit": "K", "reply-to": "me"}), json!({"topic": "b", "unit": "K", "reply-to": "me"})),
            (Value::Null, json!({"topic": "b"})),
            (json!({"pass": ["unit"], "echo": false}), json!({"topic": "b", "unit": "K"})),
            (noted.clone(), noted),
            (Value::Null, json!({"topic": "b", "unit": "C"})),
            (json!({"reset-options": true, "topic": "c"}), json!({"topic": "c"})),
        ] {
            publisher.send(sent, "hi");
            subscriber.expect(delivered, "hi");
        }
        publisher.send(json!({"topic": "no.message"}), "");
        publisher.send(json!({"empty": true}), "");
        subscriber.expect(json!({"topic": "no.message", "empty": true}), "");
        publisher.flush();
    });
}

#[test]
fn a_subscriber_that_caches_is_sent_changes_only() {
    on_1_and_4_reactors(|reactors| {
        let server = relay(reactors, "");
        let (mut subscriber, mut publisher) = (Peer::new(&server, "mx"), Peer::new(&server, "msgl"));
        subscriber.ask(json!({"subscribe": "#", "changes-only": true}));
        for (sent, delivered) in [
            (json!({"topic": "a"}), json!({"topic": "a", "reset-options": true})),
            (json!({"topic": "a"}), json!({})),
            (Value::Null, json!({})),
            (json!({"unit": "K"}), json!({"unit": "K"})),
            (json!({"topic": "b", "unit": "K"}), json!({"topic": "b"})),
            (Value::Null, json!({"topic": "b", "reset-options": true})),
        ] {
            publisher.send(sent, "hi");
            subscriber.expect(delivered, "hi");
        }
    });
}

#[test]
fn echo_is_off_unless_asked_for() {
    let server = relay(1, "");
    let mut peer = Peer::subscribed(&server, "a");
    for (echo, copies) in [(Value::Null, 0), (json!(true), 1), (json!("off"), 0)] {
        peer.send(json!({"topic": "a", "echo": echo}), "1");
        assert_eq!(peer.drain().len(), copies);
    }
}

#[test]
fn each_queue_group_gets_each_message_once_in_turn() {
    on_1_and_4_reactors(|reactors| {
        let server = relay(reactors, "");
        let member = |group: &str, pattern: &str| {
            let mut peer = Peer::new(&server, "msgl");
            let answer = peer.ask(json!({"subscribe": pattern, "group": group}));
            assert_eq!(answer, json!({"subscribed": pattern, "group": group}));
            peer
        };
        let mut workers = ["job.*", "job.#", "job.a"].map(|pattern| member("workers", pattern));
        let (mut idle, mut auditor) = (member("workers", "other"), member("audit", "#"));
        auditor.ask(json!({"subscribe": "job.a"}));
        let mut publisher = member("workers", "job.a");
        for has_distinct_meta in [false, true] {
            for n in 0..60 {
                publisher.send(json!({"topic": "job.a", "n": has_distinct_meta.then_some(n)}), n.to_string());
            }
            publisher.flush();
            let shares = workers.each_mut().map(|worker| numbers(&worker.drain()));
            assert!(shares.iter().all(|share| share.len() >= 15 && share.is_sorted()), "{shares:?}");
            let mut all = shares.concat();
            all.sort_unstable();
            assert_eq!(all, Vec::from_iter(0..60));
            assert_eq!(numbers(&auditor.drain()), all);
            idle.flush();
        }
        workers[0].ask(json!({"unsubscribe": "job.*", "group": "workers"}));
        workers[1].send(json!({"restart": true}), "");
        workers[1].flush();
        (0..5).for_each(|n| publisher.send(Value::Null, n.to_string()));
        publisher.flush();
        assert_eq!(workers.map(|mut worker| worker.drain().len()), [0, 0, 5]);
    });
}

#[test]
fn a_command_past_a_limit_takes_no_effect() {
    let server = relay(1, "--max-subscriptions 2");
    let (mut peer, mut publisher) = (Peer::subscribed(&server, "a"), Peer::new(&server, "msgl"));
    for (patterns, code) in [
        (json!(["b", "c"]), "subscription_limit"),
        (json!(["b", 1]), "bad_field"),
        (json!(["b", ""]), "bad_field"),
        (json!(["b", "#.a.".repeat(40)]), "bad_field"),
    ] {
        peer.send(json!({"subscribe": patterns, "unit": "K"}), "");
        peer.expect_error(code);
    }
    publisher.send(json!({"topic": "b"}), "1");
    publisher.flush();
    assert_eq!(peer.ask(json!({"get-options": true})), json!({}));
}
