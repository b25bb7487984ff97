//! NATS servers that die, freeze and come back.

use std::io::Write;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use rustix::process::Signal;
use serde_json::json;

use super::msglen::packet;
use super::nats::{Node, Plain};
use super::{Client, await_path, count, member, relay};
use crate::common::{eventually, http};

#[test]
fn a_cluster_of_three_loses_a_node_under_load() {
    const BURST: usize = 50;
    for (victim, reactors) in [(0, 4), (1, 1)] {
        let nodes = Node::cluster();
        let relays = [0, 1].map(|n| relay(reactors, &nodes[n], ""));
        let [mut local, mut remote] = relays.each_ref().map(|server| Client::subscribed(server, "load.#"));
        let _overlapping = Client::subscribed(&relays[1], "*.a");
        // Once every node has a route to every other, each relay has been told where else to go.
        let mut third = Plain::connect(&nodes[2], "");
        relays.iter().for_each(|server| super::await_interest(server, |topic| third.publish(topic, "probe")));
        await_path(&relays[0], &relays[1]);

        let (mut publisher, is_over, heard) =
            (Client::connect(&relays[0]), AtomicBool::new(false), AtomicUsize::new(0));
        thread::scope(|scope| {
            scope.spawn(|| {
                for first in (0..).step_by(BURST).take_while(|_| !is_over.load(Relaxed)) {
                    let numbers = || (first..first + BURST).map(|number| number.to_string());
                    numbers().for_each(|number| publisher.publish("load.a", number));
                    numbers().for_each(|number| assert_eq!(local.receive_text(), number));
                    // Nothing pushes back across NATS, so it eases off when the far end is behind.
                    if first > heard.load(Relaxed) + 4 * BURST {
                        thread::sleep(Duration::from_millis(100));
                    }
                }
            });
            let _stop = StopOnDrop(&is_over);
            let mut next = || {
                let number = remote.receive_text().parse().unwrap();
                heard.store(number, Relaxed);
                number
            };
            (0..1000).for_each(|n| assert_eq!(next(), n));
            nodes[victim].process.signal(Signal::KILL);
            relays[victim].await_log("backbone_down");
            await_path(&relays[0], &relays[1]);
            let recovered = count(&relays[0], "backbone_sent") + count(&relays[0], "backbone_lost");
            let (mut last, mut missed) = (999, 0);
            while last < recovered + 1000 {
                let number = next();
                assert!(number > last && (last < recovered || number == last + 1), "{number} came after {last}");
                (last, missed) = (number, missed + number - last - 1);
            }
            if victim == 0 {
                let counted = || count(&relays[0], "backbone_lost") + count(&relays[0], "backbone_in_doubt");
                eventually("the loss to be counted", || (counted() >= missed).then_some(()));
            }
        });
    }
}

struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

#[test]
fn local_traffic_goes_on_while_nats_is_down_and_subscriptions_come_back() {
    let node = Node::start("");
    let (near, far, port) = (relay(4, &node, ""), relay(1, &node, ""), node.address.port());
    let mut early = Client::subscribed(&far, "a");
    drop(node);
    [&near, &far].iter().for_each(|server| drop(server.await_log("backbone_down")));

    let (mut late, mut publisher) = (Client::subscribed(&far, "b"), Client::connect(&near));
    let mut locals = [Client::subscribed(&near, "*"), member(&near, "*")];
    for _ in 0..100 {
        publisher.publish("a", "while down");
        locals.iter_mut().for_each(|local| assert_eq!(local.receive_text(), "while down"));
    }
    assert_eq!(count(&near, "backbone_lost"), 100);

    let _node = Node::start(&format!("--port {port}"));
    await_path(&near, &far);
    for (topic, subscriber) in [("a", &mut early), ("b", &mut late)] {
        publisher.publish(topic, "afterwards");
        assert_eq!(subscriber.receive_text(), "afterwards");
    }
}

#[test]
fn a_frozen_server_holds_publishers_only_until_it_is_given_up() {
    let node = Node::start("");
    let server = relay(1, &node, "");
    let (mut publisher, is_over) = (Client::connect(&server), AtomicBool::new(false));
    node.process.signal(Signal::STOP);
    thread::scope(|scope| {
        scope.spawn(|| {
            while !is_over.load(Relaxed) {
                publisher.publish("a", [0; 100_000]);
            }
            publisher.ask(json!({"flush": 1}));
        });
        let _stop = StopOnDrop(&is_over);
        eventually("a hold", || http::get(&server, "/connections").body.contains("\"held\": true").then_some(()));
        eventually("loss to be counted", || (count(&server, "backbone_lost") > 0).then_some(()));
    });
}

#[test]
fn stopping_sends_what_was_taken() {
    let node = Node::start("");
    let (mut server, mut plain) = (relay(1, &node, ""), Plain::connect(&node, "SUB a 1\r\n"));
    let mut publisher = Client::connect(&server);
    publisher.0.get_mut().write_all(&packet(&json!({"topic": "a"}), b"x").repeat(10_000)).unwrap();
    publisher.ask(json!({"flush": 1}));
    server.signal(Signal::TERM);
    drop(publisher);
    assert!(server.await_exit().success());
    (0..10_000).for_each(|_| assert_eq!(plain.receive().payload, "x"));
}
