//! Every ordered pair of protocols.

use crate::clients::Protocol;
use crate::common::on_1_and_4_reactors;
use crate::relay;

/// Each pair, with an address of its own at either end.
fn pairs() -> impl Iterator<Item = ((Protocol, u32), (Protocol, u32))> {
    let pairs = Protocol::ALL.into_iter().flat_map(|from| Protocol::ALL.map(|to| (from, to)));
    pairs.zip(0..).map(|((from, to), n)| ((from, 1000 + n), (to, 2000 + n)))
}

/// Of every length that padding can tell apart, and not text.
fn payloads() -> impl Iterator<Item = Vec<u8>> {
    (1..40).chain([20_000, 1]).map(|length| (0..length).map(|n| (n * 255 + length) as u8).collect())
}

/// `rules` makes the flags that join one topic to another.
fn check_every_pair(rules: impl Fn(String, String) -> String) {
    let flags: Vec<_> = pairs().map(|((from, here), (to, there))| rules(from.topic(here), to.topic(there))).collect();
    on_1_and_4_reactors(|reactors| {
        let server = relay(reactors, &flags.join(" "));
        for ((from, here), (to, there)) in pairs() {
            eprintln!("{from:?} to {to:?}");
            let mut subscribers = [from.subscriber(&server, here), to.subscriber(&server, there)];
            let mut publish = from.publisher(&server, here);
            payloads().for_each(|payload| publish(&payload));
            for receive in &mut subscribers {
                payloads().for_each(|payload| assert_eq!(receive(), payload));
            }
        }
    });
}

#[test]
fn a_route_carries_payloads_unchanged_and_in_order() {
    check_every_pair(|from, to| format!("--route {from}={to}"));
}

#[test]
fn rules_that_form_loops_deliver_once() {
    check_every_pair(|from, to| format!("--route {from}={to},{to}={from} --export {from},{to} --import {from},{to}"));
}

#[test]
fn each_protocol_exports_and_imports_under_its_own_topics() {
    on_1_and_4_reactors(|reactors| {
        let server = relay(reactors, "--export # --import #");
        for protocol in Protocol::ALL {
            eprintln!("{protocol:?}");
            let topic = protocol.topic(4000);
            let mut native = protocol.subscriber(&server, 4000);
            let mut outsider = crate::msglen::Client::subscribed(&server, &topic);
            let mut publish = protocol.publisher(&server, 4000);
            for _ in 0..2 {
                publish(b"out");
                assert_eq!((outsider.receive_text(), native()), ("out".into(), b"out".into()));
                outsider.publish(&topic, "in");
                assert_eq!(native(), b"in");
            }
        }
    });
}
