//! Node routing and acknowledgements.

use crate::common::on_1_and_4_reactors;
use crate::node::Dialect::{Real, Spec};
use crate::node::{DOCK, GROUP, Heard, Message, NODE, Node, SEQUENCE, SOURCE_DOCK, relay};

#[test]
fn a_neighbour_is_reached_by_name() {
    on_1_and_4_reactors(|reactors| {
        let server = relay(reactors, "");
        let [mut ada, mut bea, mut cy] = ["ada", "bea", "cy"].map(|name| Node::real(&server, name, &[]));
        assert_eq!(ada.send(&[(NODE, "bea")], b"private"), bea.receive());
        let shared = ada.send(&[(NODE, "bea"), (NODE, "cy")], b"shared");
        assert_eq!([bea.receive(), cy.receive()], [shared.clone(), shared]);
    });
}

#[test]
fn messages_wait_in_order_for_a_route_which_is_forgotten_with_its_link() {
    on_1_and_4_reactors(|reactors| {
        let server = relay(reactors, "");
        let mut sender = Node::real(&server, "sender", &[]);
        for (name, dialect, first_id) in [("first", Spec, 100), ("second", Real, 200)] {
            let mut gateway = Node::join(&server, name, dialect, &["up"]);
            sender.await_groups(&["up"]);
            let held = [b"1", b"2", b"3"].map(|data| sender.send(&[(NODE, "far")], data));
            gateway.await_heard(&Heard::Request("far".into()));
            gateway.last_id = first_id;
            gateway.answer_for("far");
            assert_eq!([(); 3].map(|()| gateway.receive()), held);
            assert_eq!(sender.send(&[(NODE, "far")], b"4"), gateway.receive());
            drop(gateway);
            sender.await_groups(&[]);
        }
    });
}

#[test]
fn requests_and_responses_cross_between_dialects() {
    on_1_and_4_reactors(|reactors| {
        let server = relay(reactors, "");
        let (mut real, mut spec) = (Node::join(&server, "real", Real, &[]), Node::join(&server, "spec", Spec, &[]));
        real.ask_for("spec");
        spec.await_heard(&Heard::Request("spec".into()));
        spec.answer_for("spec");
        real.await_heard(&Heard::Response("spec".into()));
        spec.ask_for("relay");
        spec.await_heard(&Heard::Response("relay".into()));
    });
}

#[test]
fn a_sequence_is_not_overtaken_while_part_of_it_waits_for_a_route() {
    on_1_and_4_reactors(|reactors| {
        let server = relay(reactors, "");
        let (mut sender, mut gateway) = (Node::real(&server, "sender", &[]), Node::real(&server, "gateway", &["g"]));
        let first = sender.send(&[(SEQUENCE, "\0\0\0\x01"), (NODE, "far")], b"");
        let second = sender.send(&[(SEQUENCE, "\0\0\0\x02"), (GROUP, "g")], b"");
        assert_eq!(sender.send(&[(GROUP, "g")], b"unsequenced"), gateway.receive());
        gateway.answer_for("far");
        assert_eq!([gateway.receive(), gateway.receive()], [first, second]);
    });
}

#[test]
fn holding_is_bounded_in_time_and_bytes() {
    let server = relay(1, "--magi-hold-time 200ms --magi-max-held 16KiB");
    let (mut sender, mut gateway) = (Node::real(&server, "sender", &[]), Node::real(&server, "gateway", &[]));
    for dock in ["a", "b", "c"] {
        sender.send(&[(NODE, "far"), (DOCK, dock)], &[0; 9000]);
    }
    server.await_log("hold_limit");
    assert!(server.await_log("no_route").contains("far"));
    gateway.answer_for("far");
    assert_eq!(sender.send(&[(NODE, "far")], b"fresh"), gateway.receive());
}

#[test]
fn an_acknowledgement_travels_back_and_a_repeat_does_not_travel() {
    on_1_and_4_reactors(|reactors| {
        let server = relay(reactors, "");
        let (mut sender, mut member) =
            (Node::real(&server, "sender", &[]), Node::join(&server, "member", Spec, &["g"]));
        let wanted = Message { flags: 4, ..sender.compose(&[(GROUP, "g")], b"") };
        (0..3).for_each(|_| sender.repeat(&wanted));
        assert_eq!(member.receive(), wanted);
        let ack = Message { flags: 1, content: 0, ..member.compose(&[(NODE, "sender")], b",g") };
        member.repeat(&ack);
        assert_eq!(sender.receive(), ack);
        assert_eq!(sender.send(&[(GROUP, "g")], b"next"), member.receive());
    });
}

#[test]
fn the_relay_acknowledges_what_names_it() {
    let server = relay(4, "--magi-join g");
    let mut sender = Node::real(&server, "sender", &[]);
    let options = [(NODE, "relay"), (GROUP, "g"), (GROUP, "other"), (SOURCE_DOCK, "desk")];
    let wanted = Message { id: 678, flags: 4, ..sender.compose(&options, b"") };
    sender.repeat(&wanted);
    let ack = sender.receive();
    assert_eq!((ack.flags, ack.option(NODE), ack.option(DOCK)), (1, Some("sender"), Some("desk")));
    assert_eq!(ack.data, b"678,relay,g");
}
