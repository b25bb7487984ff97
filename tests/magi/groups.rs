//! Group routing, in both dialects through one relay.

use crate::common::on_1_and_4_reactors;
use crate::node::Dialect::{Real, Spec};
use crate::node::{GROUP, Heard, Node, relay};

#[test]
fn each_link_is_told_the_union_of_the_others() {
    on_1_and_4_reactors(|reactors| {
        let server = relay(reactors, "");
        let mut ada = Node::join(&server, "ada", Real, &["a", "shared"]);
        let mut bea = Node::join(&server, "bea", Spec, &["b", "shared"]);
        let mut cy = Node::join(&server, "cy", Real, &[]);
        ada.await_groups(&["b", "shared"]);
        bea.await_groups(&["a", "shared"]);
        cy.await_groups(&["a", "b", "shared"]);

        ada.edit("del", &["shared"]);
        bea.await_groups(&["a"]);
        cy.edit("add", &["123", "c"]);
        bea.await_groups(&["123", "a", "c"]);
        drop(bea);
        ada.await_groups(&["123", "c"]);
        cy.await_groups(&["a"]);
        cy.edit("set", &["z"]);
        ada.await_groups(&["z"]);
    });
}

#[test]
fn a_resend_draws_the_whole_list() {
    on_1_and_4_reactors(|reactors| {
        let server = relay(reactors, "");
        let _member = Node::real(&server, "member", &["g", "h"]);
        for (name, dialect) in [("real", Real), ("spec", Spec)] {
            let mut node = Node::join(&server, name, dialect, &[]);
            node.await_groups(&["g", "h"]);
            node.told.clear();
            node.tell_neighbour("resend: true\n", &[4]);
            node.await_groups(&["g", "h"]);
        }
    });
}

#[test]
fn a_message_goes_once_to_each_other_link_that_wants_any_of_its_groups() {
    on_1_and_4_reactors(|reactors| {
        let server = relay(reactors, "");
        let mut sender = Node::join(&server, "sender", Spec, &["g", "end"]);
        let mut both = Node::join(&server, "both", Real, &["g", "h", "end"]);
        let mut one = Node::join(&server, "one", Spec, &["h", "end"]);
        let mut none = Node::join(&server, "none", Real, &["end"]);
        let sent = [1, 100_000].map(|size| sender.send(&[(GROUP, "g"), (GROUP, "h")], &vec![7; size]));
        let end = none.send(&[(GROUP, "end")], b"");
        assert_eq!(sender.receive(), end);
        let last = sender.send(&[(GROUP, "end")], b"");
        for member in [&mut both, &mut one] {
            let heard = [(); 4].map(|()| member.receive()).into_iter().filter(|message| *message != end);
            assert!(heard.eq(sent.iter().chain([&last]).cloned()));
        }
        assert_eq!(none.receive(), last);
    });
}

#[test]
fn all_goes_to_every_link_and_neighbours_no_further() {
    on_1_and_4_reactors(|reactors| {
        let server = relay(reactors, "");
        let [mut sender, others @ ..] =
            [("a", Real), ("b", Real), ("c", Spec)].map(|(name, dialect)| Node::join(&server, name, dialect, &[]));
        sender.send(&[(GROUP, "__NEIGH__")], b"one hop");
        sender.send(&[], b"no destination");
        let flooded = sender.send(&[(GROUP, "__ALL__")], b"everyone");
        others.into_iter().for_each(|mut node| assert_eq!(node.receive(), flooded));
    });
}

#[test]
fn every_style_of_yaml_is_read() {
    let server = relay(1, "");
    let (mut witness, mut node) = (Node::real(&server, "witness", &[]), Node::real(&server, "node", &[]));
    for (body, groups) in [
        ("checksum: 6422626\ncount: 1\nset:\n- a\n", &["a"][..]),
        ("{set: ['control',\n    \"nodes\"], count: 2, checksum: 557909275}", &["control", "nodes"]),
        ("add: [a]\ndel: [control, nodes]\ncount: 1\nchecksum: 6422626\n", &["a"]),
        ("set:\n- !!binary |\n  Y29udHJvbA==\ncount: 1\nchecksum: 200016642\n", &["control"]),
    ] {
        node.tell_neighbour(body, &[]);
        witness.await_groups(groups);
    }
}

#[test]
fn a_bad_routing_message_draws_a_resend_and_changes_nothing() {
    let (deep, aliased) = ("[".repeat(5000), "a: &a [x, x]\nb: &b [*a, *a]\nset: [*b, *b]\ncount: 0\nchecksum: 1");
    let huge = format!("{{set: [], count: 0, checksum: 1, pad: [{}]}}", "x,".repeat(600_000));
    let yaml = [
        "{set: [a], count: 1, checksum: 2}",
        "{add: [a], count: 7, checksum: 6422626}",
        "{set: a, count: 1, checksum: 6422626}",
        "{set: !!python/object/apply:os.getcwd [], count: 0, checksum: 1}",
        "}{",
        "",
        &deep,
        aliased,
        &huge,
    ];
    let binary: [&[u8]; 4] = [&[], &[9], &[3, 0, 0, 0, 0, 0, 1], &[1, 0, 2, 0, 0, 0, 0, 9, b'a']];
    on_1_and_4_reactors(|reactors| {
        let server = relay(reactors, "");
        let mut sender = Node::real(&server, "sender", &[]);
        for (name, dialect, cases) in [("real", Real, yaml.len()), ("spec", Spec, binary.len())] {
            let mut node = Node::join(&server, name, dialect, &["kept"]);
            for case in 0..cases {
                node.tell_neighbour(yaml[case], binary[case % binary.len()]);
                node.await_heard(&Heard::Resend);
                assert_eq!(sender.send(&[(GROUP, "kept")], b""), node.receive());
            }
        }
        server.await_log("bad_routing_message");
    });
}

#[test]
fn too_many_groups_close_that_link_alone() {
    let server = relay(1, "--max-subscriptions 2");
    let (mut modest, mut greedy) = (Node::real(&server, "modest", &["m"]), Node::real(&server, "greedy", &["a", "b"]));
    modest.await_groups(&["a", "b"]);
    greedy.edit("add", &["c"]);
    server.await_log("subscription_limit");
    modest.await_groups(&[]);
}
