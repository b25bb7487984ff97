//! The admin port, over real sockets.

#[path = "../common/mod.rs"]
mod common;

use std::collections::BTreeSet;
use std::io::Write;

use common::astron::{Participant, control, data};
use common::http::{exchange, get, json, metric};
use common::{Server, eventually, on_1_and_4_reactors, read_to_close};
use serde_json::Value;

fn start(reactors: usize, flags: &str) -> Server {
    Server::start(reactors, &format!("--astron 0 --admin 0 --admin-deadline 60s {flags}"))
}

fn named(server: &Server, name: &str, channels: &[u64]) -> Participant {
    let mut participant = Participant::subscribed(server, channels);
    participant.send(&control(9012, &[], &[&(name.len() as u16).to_le_bytes(), name.as_bytes()].concat()));
    participant
}

fn await_row(server: &Server, target: &str, list: &str, is_wanted: impl Fn(&Value) -> bool) -> Value {
    eventually(target, || json(server, target)[list].as_array().unwrap().iter().find(|row| is_wanted(row)).cloned())
}

#[test]
fn metrics_count_what_passed() {
    on_1_and_4_reactors(|reactors| {
        let server = start(reactors, "");
        assert_eq!(get(&server, "/healthz").body, "ok\n");
        let mut subscribers = [(); 2].map(|()| Participant::subscribed(&server, &[4000]));
        let mut publisher = Participant::connect(&server);
        let astron = |name: &str| metric(&server, name, "protocol=\"astron\"");
        eventually("the witnesses to go", || (astron("ringfan_connections") == 3.0).then_some(()));
        // One message behind all of the witnesses' traffic.
        for (from, to) in [(0, 1), (1, 0)] {
            subscribers[from].send(&data(&[4000], b""));
            subscribers[to].receive();
        }
        let names = ["received_messages", "sent_messages", "received_bytes"];
        let read = || names.map(|name| astron(&format!("ringfan_{name}_total")));
        let before = read();

        let frame = data(&[4000], b"hello");
        publisher.send(&frame.repeat(100));
        subscribers.iter_mut().for_each(|subscriber| (0..100).for_each(|_| drop(subscriber.receive())));
        let after = read();
        assert_eq!([0, 1, 2].map(|index| after[index] - before[index]), [100.0, 200.0, 100.0 * frame.len() as f64]);
        assert!(astron("ringfan_sent_bytes_total") >= 100.0 * frame.len() as f64);
        assert_eq!(metric(&server, "ringfan_reactor_up", ""), reactors as f64);
        for name in ["busy_seconds_total", "batch_size_count", "memory_limit_bytes", "ring_enters_total"] {
            assert!(metric(&server, &format!("ringfan_{name}"), "") > 0.0, "{name}");
        }
    });
}

#[test]
fn a_close_is_listed_and_counted_with_its_reason() {
    on_1_and_4_reactors(|reactors| {
        let server = start(reactors, "");
        let name = "<b>\"zone\"\n7</b>";
        let mut client = named(&server, name, &[4000, 4001]);
        let open = await_row(&server, "/connections", "connections", |row| row["name"] == name);
        assert_eq!(open["peer"], client.0.local_addr().unwrap().to_string());
        assert_eq!((&open["protocol"], &open["subscriptions"]), (&"astron".into(), &2.into()));

        client.send(&control(9000, &[], &[1]));
        let closed = await_row(&server, "/connections?limit=1000", "closed", |row| row["id"] == open["id"]);
        assert_eq!((&closed["reason"], &closed["name"]), (&"malformed_frame".into(), &name.into()));
        assert_eq!(metric(&server, "ringfan_closes_total", "reason=\"malformed_frame\""), 1.0);

        (0..20).for_each(|_| drop(server.connect("astron")));
        eventually("the churn to end", || {
            (metric(&server, "ringfan_connections_opened_total", "") == 25.0).then_some(())
        });
        await_row(&server, "/status", "closed", |row| row["id"] == open["id"]);
    });
}

#[test]
fn pages_cover_each_list_once() {
    on_1_and_4_reactors(|reactors| {
        let server = start(reactors, "");
        let _clients: Vec<_> = (0..7).map(|n| Participant::subscribed(&server, &[4000 + n, 5000 + n])).collect();
        for (list, key, total) in [("connections", "id", 7), ("subscriptions", "address", 14)] {
            eventually("the witnesses to go", || (json(&server, &format!("/{list}"))["total"] == total).then_some(()));
            let mut seen = BTreeSet::new();
            for offset in (0..total + 3).step_by(3) {
                let page = json(&server, &format!("/{list}?offset={offset}&limit=3&protocol=astron"));
                assert_eq!(page["total"], total);
                page[list].as_array().unwrap().iter().for_each(|row| assert!(seen.insert(row[key].to_string())));
            }
            assert_eq!(seen.len(), total);
            assert_eq!(json(&server, &format!("/{list}?protocol=amqp"))["total"], 0);
        }
    });
}

#[test]
fn the_slow_subscriber_comes_first() {
    on_1_and_4_reactors(|reactors| {
        let server = start(reactors, "--max-pending 256KiB --send-buffer 16KiB --stall-deadline 5m");
        let _clients = [named(&server, "idle", &[4001]), named(&server, "slow", &[4000])];
        let publisher = Participant::connect(&server);
        let mut writer = publisher.0.try_clone().unwrap();
        std::thread::spawn(move || while writer.write_all(&data(&[4000], &[0; 60_000])).is_ok() {});

        let slow = await_row(&server, "/status", "slowest", |row| row["stalling"] == true);
        assert_eq!(slow["name"], "slow");
        assert_eq!(json(&server, "/connections?sort=backlog&limit=1")["connections"][0]["name"], "slow");
        let held = await_row(&server, "/connections", "connections", |row| row["held"] == true);
        assert_eq!(held["peer"], publisher.0.local_addr().unwrap().to_string());
        assert!(metric(&server, "ringfan_stalls_total", "") >= 1.0);
        assert!(metric(&server, "ringfan_memory_bytes", "queued") >= 128.0 * 1024.0);
    });
}

#[test]
fn bad_requests_are_told_why() {
    let server = start(1, "");
    for (target, status, hint) in [
        ("/nothing", 404, "/metrics"),
        ("/connections?limit=1001", 400, "0 to 1000"),
        ("/connections?offset=-1", 400, "offset"),
        ("/connections?offset=18446744073709551615", 400, "offset"),
        ("/subscriptions?protocol=smtp", 400, "astron"),
        ("/subscriptions?page=2", 400, "offset, limit"),
    ] {
        let reply = get(&server, target);
        assert_eq!((reply.status, reply.body.contains(hint)), (status, true), "{target}: {}", reply.body);
    }
    assert_eq!(exchange(server.connect("admin"), "DELETE /connections", "").status, 405);
    assert_eq!(exchange(server.connect("admin"), "\0\0\0", "").status, 400);
    assert_eq!(exchange(server.connect("admin"), "HEAD /healthz", "").body, "");
}

#[test]
fn the_page_needs_nothing_from_elsewhere() {
    let page = get(&start(1, ""), "/");
    assert!(page.head.contains("content-security-policy: default-src 'none'"));
    assert!(page.body.contains("Who is slow") && !page.body.contains("src=") && !page.body.contains("https:"));
}

#[test]
fn idle_connections_cannot_shut_out_a_health_check() {
    let server = start(1, "--handshake-deadline 5m");
    let mut idle: Vec<_> = (0..100).map(|_| server.connect("admin")).collect();
    assert_eq!(get(&server, "/healthz").status, 200);
    assert_eq!(read_to_close(&mut idle[0]).0, b"");
}

#[test]
fn a_request_that_never_ends_is_closed() {
    let server = start(1, "--handshake-deadline 100ms");
    let mut stream = server.connect("admin");
    stream.write_all(b"GET /healthz HTTP/1.1\r\n").unwrap();
    assert!(!read_to_close(&mut stream).0.starts_with(b"HTTP/1.1 200"));
}
