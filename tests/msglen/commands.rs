//! The format's control fields.

use serde_json::{Value, json};

use crate::common::on_1_and_4_reactors;
use crate::peer::{Peer, relay};

#[test]
fn the_cache_is_a_union_that_holds_no_command() {
    let server = relay(1, "");
    let mut peer = Peer::new(&server, "msgd");
    peer.send(json!({"a": 1, "b": 1, "c": 1, "set-flags-map": ["f"], "name": "n", "msg": "m", "comment": "c"}), "");
    let answer = peer.ask(json!({"b": [2], "c": null, "subscribe": "s", "flush": "mark"}));
    assert_eq!(answer, json!({"subscribed": "s", "flushed": "mark"}));
    assert_eq!(peer.ask(json!({"get-options": {}})), json!({"a": 1, "b": [2], "set-flags-map": ["f"]}));
    assert_eq!(peer.ask(json!({"reset-meta": 1, "get-options": 1})), json!({"set-flags-map": ["f"]}));
    peer.send(json!({"reset-options": true}), "");
    assert_eq!(peer.ask(json!({"get-options": true})), json!({}));
}

#[test]
fn flush_counts_refusals_until_reset() {
    let server = relay(1, "");
    let mut peer = Peer::new(&server, "msgl");
    assert_eq!(peer.ask(json!({"topic": 1, "flush": 7}))["flushed"], 7);
    assert_eq!(peer.ask(json!({"flush": 8})), json!({"flushed": 8, "errors": 1}));
    assert_eq!(peer.ask(json!({"flush": 9, "reset": true})), json!({"flushed": 9}));
}

#[test]
fn version_is_answered_and_complaints_are_logged() {
    let server = relay(1, "");
    let mut peer = Peer::new(&server, "msgl");
    peer.send(json!({"error": "out of\npaper", "warning": "low on ink"}), "");
    assert_eq!(peer.ask(json!({"version": "25.5"}))["version"], concat!("ringfan ", env!("CARGO_PKG_VERSION")));
    assert!(server.await_log("out of").contains("paper"));
    server.await_log("low on ink");
}

#[test]
fn restart_resets_one_client_only() {
    on_1_and_4_reactors(|reactors| {
        let server = relay(reactors, "");
        let [mut restarted, mut other] = [(); 2].map(|()| Peer::subscribed(&server, "t"));
        let mut publisher = Peer::new(&server, "msgl");
        publisher.send(json!({"topic": "t"}), "");
        restarted.send(json!({"topic": "mine", "echo": true}), "");
        assert_eq!(restarted.ask(json!({"restart": true, "get-options": true})), json!({}));
        publisher.send(Value::Null, "x");
        publisher.flush();
        other.expect(json!({"topic": "t"}), "x");
        restarted.flush();
    });
}

#[test]
fn a_clients_name_is_in_the_log_of_its_close() {
    let server = relay(1, "");
    let mut peer = Peer::new(&server, "msgl");
    peer.send(json!({"name": "thermometer"}), "");
    peer.write(b"oops");
    assert!(server.await_log("malformed_frame").contains("thermometer"));
}
