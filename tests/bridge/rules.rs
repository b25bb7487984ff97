//! What crosses, in what form, and what does not.

use lapin::BasicProperties;
use ringfan::dripline::Message;
use serde_json::json;

use crate::clients::{Amqp, Protocol, contains, magi_member, magi_receive};
use crate::common::astron::{self, Participant};
use crate::common::{eventually, on_1_and_4_reactors, ringfan};
use crate::msglen::Client;
use crate::{count, relay};

#[test]
fn nothing_crosses_without_a_rule_that_matches() {
    for rules in ["", "--export astron.1,amqp.other.# --import mvd.other.* --route magi.node.*=a.*"] {
        let server = relay(4, rules);
        let mut outsider = Client::subscribed(&server, "#");
        for protocol in Protocol::ALL.into_iter().filter(|&protocol| protocol != Protocol::MsgLen) {
            let mut native = protocol.subscriber(&server, 4000);
            outsider.publish(&protocol.topic(4000), "in");
            assert_eq!(outsider.drain(), [""; 0]);
            let mut publish = protocol.publisher(&server, 4000);
            publish(b"native");
            assert_eq!((native(), outsider.drain()), (b"native".into(), vec![]));
        }
    }
}

#[test]
fn an_export_makes_no_crossing_while_nobody_listens() {
    let server = relay(4, "--export astron.#");
    let (mut native, mut publish) = (Protocol::Astron.subscriber(&server, 7), Protocol::Astron.publisher(&server, 7));
    let mut outsider = Client::subscribed(&server, "elsewhere.#");
    for (command, heard) in [("flush", 0), ("subscribe", 1), ("unsubscribe", 0)] {
        outsider.ask(json!({command: "astron.*"}));
        publish(b"hello");
        assert_eq!((native(), outsider.drain().len()), (b"hello".into(), heard));
    }
    assert_eq!(count(&server, "crossed"), 1);
}

#[test]
fn the_envelope_travels_as_meta() {
    let server = relay(4, "--export astron.# --import astron.# --route astron.5=astron.6");
    let (mut outsider, mut inside) = (Client::subscribed(&server, "astron.5"), Participant::subscribed(&server, &[6]));
    let mut sender = Participant::connect(&server);
    sender.send(&astron::data(&[5], b"out"));
    assert_eq!(outsider.receive().0, json!({"topic": "astron.5", "sender": 4321, "msgtype": 1337}));
    assert_eq!(inside.receive(), astron::data(&[6], b"out"));
    outsider.send(json!({"topic": "astron.6", "sender": 4321, "msgtype": 1337}), "in");
    assert_eq!(inside.receive(), astron::data(&[6], b"in"));
}

#[test]
fn a_chunked_dripline_alert_reaches_a_magi_group_whole() {
    on_1_and_4_reactors(|reactors| {
        let server = relay(reactors, "--route amqp.alerts.#=magi.group.# --export amqp.#");
        let (mut member, mut outsider) =
            (magi_member(&server, "sensor_value.oven"), Client::subscribed(&server, "amqp.#"));
        let (amqp, alert) = (Amqp::connect(&server), Message::alert("").with_payload(json!("€".repeat(9000))));
        for (properties, chunk) in alert.to_chunks(10_000).unwrap() {
            amqp.publish("sensor_value.oven", properties, &chunk);
        }
        let (meta, payload) = outsider.receive();
        assert_eq!(
            (&meta["topic"], &payload),
            (&json!("amqp.alerts.sensor_value.oven"), &alert.payload.to_string().into())
        );
        let mut frames = std::iter::repeat_with(|| magi_receive(&mut member));
        assert_eq!(frames.find(|(header, _)| !contains(header, "__NEIGH__")).unwrap().1, payload);
    });
}

#[test]
fn names_with_dots_and_wildcards_are_escaped_reversibly() {
    let server = relay(4, "--export # --import #");
    let (mut member, mut outsider) = (magi_member(&server, "a.b"), Client::subscribed(&server, "amqp.#"));
    outsider.publish("magi.group.a%2Eb", "dotted");
    assert!(std::iter::repeat_with(|| magi_receive(&mut member)).any(|(_, data)| data == b"dotted"));
    let amqp = Amqp::connect(&server);
    amqp.publish("a.*.#.50%", BasicProperties::default(), b"wild");
    assert_eq!(outsider.receive().0["topic"], "amqp.alerts.a.%2A.%23.50%25");
}

#[test]
fn what_the_target_cannot_hold_is_counted_and_logged() {
    use Protocol::{Amqp, Astron, Magi, Mvd};
    let long_name = format!("amqp.alerts.{}", "k".repeat(256));
    for (target, meta, length, event) in [
        (Astron, json!({"topic": "astron.5"}), 70_000, "too_long"),
        (Astron, json!({"topic": "astron.five"}), 1, "illegal_name"),
        (Astron, json!({"topic": "astron.1"}), 1, "control_channel"),
        (Amqp, json!({"topic": long_name}), 1, "illegal_name"),
        (Mvd, json!({"topic": "mvd.s5.3"}), 1, "control_tag"),
        (Mvd, json!({"topic": "mvd.s@5.1000"}), 1, "illegal_name"),
        (Magi, json!({"topic": format!("magi.group.{}", "g".repeat(256))}), 1, "illegal_name"),
        (Magi, json!({"topic": "magi.group.g5", "dock": "__GROUPS__"}), 1, "routing_dock"),
        (Magi, json!({"topic": "magi.group.g5", "docks": ["a", "__NODES__"]}), 1, "routing_dock"),
        (Magi, json!({"topic": "magi.group.g5", "content_type": 7}), 1, "pickle"),
        (Magi, json!({"topic": "magi.group.g5", "content_type": "application/x-Pickle"}), 1, "pickle"),
    ] {
        let server = relay(4, "--import #");
        let (mut native, mut outsider) = (target.subscriber(&server, 5), Client::connect(&server));
        outsider.send(meta.clone(), vec![0; length]);
        assert!(server.await_log(event).contains(&meta["topic"].as_str().unwrap()[..8]));
        eventually(event, || (count(&server, event) == 1).then_some(()));
        outsider.publish(&target.topic(5), "fits");
        assert_eq!(native(), b"fits");
    }
}

#[test]
fn a_magi_node_is_reached_by_its_name() {
    on_1_and_4_reactors(|reactors| {
        let server = relay(reactors, "--route orders.*=magi.node.*");
        let mut node = magi_member(&server, "g");
        Client::connect(&server).send(json!({"topic": "orders.member-g", "dock": "kitchen"}), "soup");
        let mut frames = std::iter::repeat_with(|| magi_receive(&mut node));
        assert_eq!(frames.find(|(header, _)| contains(header, "kitchen")).unwrap().1, b"soup");
    });
}

#[test]
fn a_bad_rule_exits_2_and_an_idle_one_draws_a_warning() {
    for (flag, value, cause) in [
        ("--export", "astron..5", "single dots"),
        ("--import", "astron.5*", "not a wildcard"),
        ("--route", "a.#", "FROM=TO"),
        ("--route", "a=b.*", "more wildcards"),
        ("--backbone", "http://me:sesame@127.0.0.1:1", "scheme"),
    ] {
        let output = ringfan().args(["serve", "--check", "--msglen", "127.0.0.1:0", flag, value]).output().unwrap();
        let stderr = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.code(), Some(2), "{stderr}");
        assert!(stderr.contains(flag) && stderr.contains(cause) && !stderr.contains("sesame"), "{stderr}");
    }
    relay(1, "--export astorn.#").await_log("--export does nothing with astorn.#");
}
