//! Relays joined by real NATS servers.

#[path = "../../bridge/msglen.rs"]
mod msglen;

mod access;
mod faults;
mod nats;
mod sharing;

use std::sync::atomic::{AtomicU64, Ordering};

use crate::common::http::count;
use crate::common::{Server, eventually};
use msglen::Client;

fn start_relay(reactors: usize, flags: &str) -> Server {
    Server::start(reactors, &format!("--msglen 127.0.0.1:0 --astron 127.0.0.1:0 --admin 127.0.0.1:0 {flags}"))
}

/// Returns once it is connected.
fn relay(reactors: usize, node: &nats::Node, flags: &str) -> Server {
    let server = start_relay(reactors, &format!("--backbone {} {flags}", node.url()));
    server.await_log("backbone connected");
    server
}

/// Returns once the subscriptions made so far at `to` are known where `from` publishes.
fn await_path(from: &Server, to: &Server) {
    let mut prober = Client::connect(from);
    await_interest(to, |topic| prober.publish(topic, "probe"));
}

fn await_interest(server: &Server, mut probe: impl FnMut(&str)) {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    let topic = format!("probe{}", NEXT.fetch_add(1, Ordering::Relaxed));
    let witness = Client::subscribed(server, &topic).0.into_inner();
    witness.set_nonblocking(true).unwrap();
    eventually("a probe to cross", || {
        probe(&topic);
        witness.peek(&mut [0]).ok()
    });
}

fn member(server: &Server, pattern: &str) -> Client {
    let mut client = Client::connect(server);
    client.ask(serde_json::json!({"subscribe": pattern, "group": "night shift"}));
    client
}
