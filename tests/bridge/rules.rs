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
    assert_eq!(count(&server, "crossed"), 1.0);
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
    let server = relay(4, "--import astron.#");
    let (mut native, mut outsider) = (Protocol::Astron.subscriber(&server, 5), Client::connect(&server));
    for (topic, length, event) in
        [("astron.5", 70_000, "too_long"), ("astron.five", 1, "illegal_name"), ("astron.1", 1, "control_channel")]
    {
        outsider.publish(topic, vec![0; length]);
        assert!(server.await_log(event).contains(topic));
        eventually(event, || (count(&server, event) == 1.0).then_some(()));
    }
    outsider.publish("astron.5", "fits");
    assert_eq!(native(), b"fits");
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
