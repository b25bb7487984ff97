//! One test for each rule of the hub's specification, in its order.

use crate::client::*;
use crate::common::read_to_close;

mod begin_service {
    use super::*;

    #[test]
    fn clients_using_illegal_names_are_disconnected() {
        with_hub("", |hub| {
            for name in ["", "a b", "a*", "1@127.0.0.1", "é"] {
                let mut client = hub.hidden();
                client.send(begin(name, false, false));
                assert_eq!(hub.closes(client, "illegal_service_name"), b"");
            }
            let mut client = hub.hidden();
            client.send(begin(&"x".repeat(129), false, false));
            hub.closes(client, "malformed_frame");
            assert!(hub.hidden().begin(&"aZ9-_xyz".repeat(16), false, false));
        });
    }

    #[test]
    fn the_hidden_name_is_port_at_host() {
        with_hub("", |hub| {
            let mut client = hub.hidden();
            client.send(request(PEEK, "*", 0));
            assert_eq!(client.read().toservice, client.hidden_name);
        });
    }

    #[test]
    fn hidden_names_have_no_begin_or_end_messages() {
        with_hub("", |hub| {
            let (mut viewer, mut hidden) = (hub.viewer("*", 0), hub.viewer("x", 0));
            hidden.stream.shutdown(std::net::Shutdown::Write).unwrap();
            read_to_close(&mut hidden.stream);
            let _fred = hub.service("fred");
            assert_eq!(viewer.heard(), ["fred begins"]);
        });
    }

    #[test]
    fn an_acquired_name_is_unique() {
        with_hub("", |hub| {
            let mut rivals: Vec<_> = (0..12).map(|_| hub.hidden()).collect();
            rivals.iter_mut().for_each(|rival| rival.send(begin("fred", false, false)));
            let (mut winners, mut losers): (Vec<_>, Vec<_>) =
                rivals.into_iter().map(|mut rival| (rival.read().status, rival)).partition(|(status, _)| *status == 1);
            assert_eq!(winners.len(), 1);
            winners[0].1.name = "fred".into();
            winners[0].1.end();
            assert!(losers[0].1.begin("fred", false, false));
        });
    }

    #[test]
    fn a_connection_has_only_one_name() {
        with_hub("", |hub| {
            let (mut fred, mut sender) = (hub.service("fred"), hub.hidden());
            sender.send(data(TEXT, "hello").to(&fred.hidden_name));
            assert_eq!(sender.read().tag, FAIL);
            assert_eq!(fred.heard(), NOTHING);
        });
    }

    #[test]
    fn the_hidden_name_returns_when_the_public_one_is_released() {
        with_hub("", |hub| {
            let (mut fred, mut sender) = (hub.service("fred"), hub.service("sender"));
            fred.end();
            sender.put(data(TEXT, "hello").to(&fred.hidden_name));
            assert_eq!(fred.heard(), ["sender: hello"]);
            sender.send(data(TEXT, "hello").to("fred"));
            assert_eq!(sender.read().tag, FAIL);
        });
    }

    #[test]
    fn hidden_and_public_names_both_take_direct_messages() {
        with_hub("", |hub| {
            let (mut fred, mut hidden, mut viewer) = (hub.service("fred"), hub.hidden(), hub.viewer("*", 0));
            hidden.send(data(TEXT, "question").to("fred"));
            let question = fred.read();
            assert_eq!(question, data(TEXT, "question").to("fred").from(&hidden.name));
            fred.send(data(TEXT, "answer").to(&question.service));
            assert_eq!(hidden.read().summary(), "fred: answer");
            assert_eq!(viewer.heard(), NOTHING);
            assert_eq!(hub.hidden().peek("*", 0, 0), NOTHING);
        });
    }

    #[test]
    fn the_client_must_wait_for_the_acknowledgement_of_its_begin() {
        with_hub("", |hub| {
            let hasty = [begin("fred", false, false).encode(V1), data(TEXT, "early").from("fred").encode(V1)].concat();
            let (mut lucky, mut unlucky) = (hub.hidden(), hub.hidden());
            let mut viewer = hub.viewer("*", TEXT);
            lucky.write(&hasty);
            assert_eq!(viewer.read().summary(), "fred: early");
            unlucky.write(&hasty);
            assert_eq!(unlucky.read().status, 0);
            hub.closes(unlucky, "service_mismatch");
            assert_eq!(viewer.heard(), NOTHING);
        });
    }

    #[test]
    fn a_service_name_mismatch_closes_the_connection() {
        with_hub("", |hub| {
            for (mut client, signature) in [(hub.service("a"), "b"), (hub.service("b"), ""), (hub.hidden(), "c")] {
                client.write(&data(TEXT, "").from(signature).encode(V1));
                assert_eq!(hub.closes(client, "service_mismatch"), b"");
            }
            let mut fred = hub.service("fred");
            fred.send(data(END, "jim"));
            hub.closes(fred, "service_mismatch");
            let mut translated = hub.hidden();
            translated.name = "9@10.0.0.1".into();
            assert!(translated.forward("x", 0));
        });
    }

    #[test]
    fn a_second_begin_closes_the_connection() {
        with_hub("", |hub| {
            let mut fred = hub.service("fred");
            fred.send(begin("jim", false, false));
            hub.closes(fred, "already_public");
            assert!(hub.hidden().begin("jim", false, false) && hub.hidden().begin("fred", false, false));
        });
    }
}

mod end_service {
    use super::*;

    #[test]
    fn an_end_from_a_hidden_connection_closes_it() {
        with_hub("", |hub| {
            let mut client = hub.hidden();
            client.send(data(END, "fred"));
            hub.closes(client, "not_public");
        });
    }

    #[test]
    fn an_end_is_generated_for_a_public_connection_that_closes_without_one() {
        with_hub("", |hub| {
            let mut viewer = hub.viewer("*", END);
            hub.service("polite").end();
            drop(hub.service("abrupt"));
            assert_eq!(viewer.read(), data(END, "polite").from("polite"));
            assert_eq!(viewer.read(), Object { status: 1, ..data(END, "abrupt").from("abrupt") });
            assert_eq!(viewer.heard(), NOTHING);
        });
    }
}

mod forwarding {
    use super::*;

    #[test]
    fn only_public_messages_are_forwarded() {
        with_hub("", |hub| {
            let (mut viewer, mut client) = (hub.viewer("*", 0), hub.hidden());
            client.say(TEXT, "hidden");
            assert!(client.begin("fred", false, false));
            client.say(TEXT, "public");
            client.put(request(ACK_FORWARD, "x", 0));
            assert_eq!(viewer.heard(), ["fred begins", "fred: public"]);
        });
    }

    #[test]
    fn incorrect_requests_are_refused() {
        with_hub("", |hub| {
            let mut client = hub.hidden();
            for pattern in ["", "a b", "*a", "a*b", "a**", "**", "1@127.0.0.1"] {
                assert!(!client.forward(pattern, 0) && !client.ask(request(PEEK, pattern, 0)), "{pattern}");
            }
        });
    }

    #[test]
    fn identical_requests_are_refused() {
        with_hub("", |hub| {
            let mut client = hub.viewer("abc", 300);
            assert!(!client.forward("abc", 300));
            assert!(client.forward("abc*", 300) && client.forward("abc", 0));
            assert!(client.ask(request(FORWARD, "abc", 300).hashed(1)));
            assert!(!client.ask(request(FORWARD, "abc", 300).hashed(1)));
            client.put(request(REMOVE, "abc", 300));
            assert!(client.forward("abc", 300) && client.ask(request(FORWARD, "abc", 300).hashed(1)));
        });
    }

    #[test]
    fn a_message_is_forwarded_only_once_to_a_client() {
        with_hub("", |hub| {
            let (mut fred, mut viewer) = (hub.service("fred"), hub.viewer("*", 0));
            assert!(viewer.forward("fr*", TEXT) && viewer.forward("fred", 0) && viewer.forward("fred", TEXT));
            fred.say(TEXT, "once");
            assert_eq!(viewer.heard(), ["fred: once"]);
        });
    }

    #[test]
    fn nothing_unsolicited_is_sent_without_a_request() {
        with_hub("", |hub| {
            let (mut never, mut removed, mut cleared) = (hub.hidden(), hub.viewer("fred", 0), hub.viewer("f*", TEXT));
            removed.put(request(REMOVE, "fred", 0));
            cleared.put(request(REMOVE, "*", 0));
            assert_eq!(never.peek("*", 0, 0), NOTHING);
            let mut fred = hub.service("fred");
            fred.say(TEXT, "unwanted");
            fred.end();
            assert_eq!([never.heard(), removed.heard(), cleared.heard()], [NOTHING; 3]);
        });
    }

    #[test]
    fn requests_for_services_as_yet_unknown_are_accepted() {
        with_hub("", |hub| {
            let mut viewer = hub.viewer("later", 0);
            let mut later = hub.service("later");
            later.say(TEXT, "here");
            later.end();
            assert_eq!(viewer.heard(), ["later begins", "later: here", "later ends"]);
        });
    }
}

mod stored {
    use super::*;

    #[test]
    fn only_public_messages_are_stored() {
        with_hub("", |hub| {
            let (mut hidden, mut fred) = (hub.hidden(), hub.service("fred"));
            hidden.say(TEXT, "hidden");
            fred.say(TEXT, "public");
            assert_eq!(hub.viewer("*", 0).heard(), ["fred: public"]);
        });
    }

    #[test]
    fn messages_are_delivered_oldest_first() {
        with_hub("", |hub| {
            let mut services = ["a", "b", "c"].map(|name| hub.service(name));
            for (service, tag, text) in [(2, 301, "1"), (0, 301, "2"), (1, 300, "3"), (0, 300, "4"), (2, 301, "5")] {
                services[service].say(tag, text);
            }
            assert_eq!(hub.viewer("*", 0).heard(), ["a: 2", "b: 3", "a: 4", "c: 5"]);
        });
    }

    #[test]
    fn messages_are_removed_on_release_unless_sticky() {
        with_hub("", |hub| {
            for mut service in [hub.service("plain"), hub.sticky("sticky")] {
                service.say(TEXT, "state");
                service.end();
            }
            assert_eq!(hub.hidden().peek("*", 0, 0), ["dead sticky: state"]);
        });
    }

    #[test]
    fn a_stored_message_is_forwarded_only_once_to_a_client() {
        with_hub("", |hub| {
            let (mut fred, mut viewer) = (hub.service("fred"), hub.viewer("fred", 300));
            fred.say(300, "live");
            fred.say(301, "peeked");
            fred.say(302, "replayed");
            assert_eq!(viewer.heard(), ["fred: live"]);
            viewer.put(request(REMOVE, "fred", 300));
            assert_eq!(viewer.peek("*", 301, 0), ["fred: peeked"]);
            assert!(viewer.forward("f*", 0));
            assert_eq!(viewer.heard(), ["fred: replayed"]);

            viewer.put(request(REMOVE, "f*", 0));
            fred.say(300, "revised");
            assert_eq!(viewer.peek("*", 0, 0), ["fred: revised"]);
            viewer.put(request(REMOVE, "*", 0));
            assert_eq!(viewer.peek("*", 0, 0), ["fred: peeked", "fred: replayed", "fred: revised"]);
        });
    }

    #[test]
    fn selection_is_by_name_tag_and_hash() {
        with_hub("", |hub| {
            let cases = [
                ("abc", 0, 0, "1234"),
                ("abc", 300, 0, "123"),
                ("abc*", 0, 0, "12345"),
                ("abc*", 300, 7, "25"),
                ("*", 0, 7, "245"),
                ("*", 301, 0, "46"),
                ("ABC", 0, 0, ""),
                ("ab", 0, 0, "6"),
            ];
            let mut services = ["abc", "abcd", "ab"].map(|name| hub.service(name));
            let mut viewers = cases.map(|_| hub.hidden());
            for (viewer, (pattern, tag, hash, _)) in viewers.iter_mut().zip(cases) {
                assert!(viewer.ask(request(FORWARD, pattern, tag).hashed(hash)));
            }
            let messages = [(0, 300, 0), (0, 300, 7), (0, 300, 8), (0, 301, 7), (1, 300, 7), (2, 301, 0)];
            for ((service, tag, hash), number) in messages.into_iter().zip(1..) {
                services[service].put(data(tag, &format!("{number}")).hashed(hash));
            }
            let numbers = |heard: Vec<String>| heard.iter().filter_map(|line| line.chars().last()).collect::<String>();
            for (viewer, (pattern, tag, hash, expected)) in viewers.iter_mut().zip(cases) {
                assert_eq!(numbers(viewer.heard()), expected, "live: {pattern} {tag} {hash}");
                assert_eq!(numbers(hub.hidden().peek(pattern, tag, hash)), expected, "stored: {pattern} {tag} {hash}");
            }
        });
    }
}

mod sticky {
    use super::*;

    #[test]
    fn the_dead_service_flag_is_set_when_the_name_is_released() {
        with_hub("", |hub| {
            let (mut fred, mut watcher) = (hub.sticky("fred"), hub.viewer("fred", END));
            fred.say(TEXT, "state");
            assert_eq!(hub.hidden().peek("fred", 0, 0), ["fred: state"]);
            drop(fred);
            assert_eq!(watcher.read().summary(), "fred ends");
            assert_eq!(hub.hidden().peek("fred", 0, 0), ["dead fred: state"]);
        });
    }

    #[test]
    fn dead_messages_are_removed_after_any_requested_delivery_when_the_name_is_reassigned() {
        with_hub("", |hub| {
            for (receive, expected) in [(true, &["dead fred: first", "dead fred: second"][..]), (false, &[])] {
                let (mut fred, mut heir) = (hub.sticky("fred"), hub.hidden());
                fred.say(301, "first");
                fred.say(300, "second");
                fred.end();
                assert!(heir.begin("fred", true, receive));
                assert_eq!(heir.heard(), expected);
                assert_eq!(hub.hidden().peek("*", 0, 0), NOTHING);
                heir.end();
            }
        });
    }
}

mod direct_delivery {
    use super::*;

    #[test]
    fn a_message_to_no_service_returns_piggybacked_on_a_failure() {
        with_hub("", |hub| {
            let mut fred = hub.service("fred");
            let (first, second) = (data(TEXT, "first").to("nobody").from("fred"), data(BYTES, "second"));
            fred.send(Object { further: vec![second.clone()], ..first.clone() });
            assert_eq!(fred.read(), Object { further: vec![first, second], ..data(FAIL, "nobody").to("fred") });

            let private_arm = object(999, words(&[77, 78])).to("nobody").from("fred").encode(V1);
            fred.write(&private_arm.repeat(2));
            for notice in [fred.read(), fred.read()] {
                assert_eq!((notice.tag, notice.further.len()), (FAIL, 1));
                assert_eq!((notice.further[0].tag, &notice.further[0].arm), (BYTES, &opaque(&private_arm)));
            }
        });
    }
}

mod disconnection {
    use super::*;

    #[test]
    fn a_blocked_connection_is_closed() {
        with_hub("--max-pending 64KiB --stall-deadline 100ms", |hub| {
            let (blocked, mut fred) = (hub.viewer("fred", TEXT), hub.service("fred"));
            let page = "x".repeat(1 << 20);
            while !hub.0.log().contains("slow_subscriber") {
                fred.say(TEXT, &page);
            }
            hub.closes(blocked, "slow_subscriber");
        });
    }

    #[test]
    fn a_crash_of_the_hub_closes_the_connection() {
        with_hub("", |hub| {
            let mut fred = hub.service("fred");
            hub.0.signal(rustix::process::Signal::KILL);
            assert_eq!(read_to_close(&mut fred.stream).0, b"");
        });
    }
}
