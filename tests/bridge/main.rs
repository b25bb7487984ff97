//! The protocols hearing each other, over real sockets.

#[path = "../common/mod.rs"]
mod common;

mod clients;
mod flow;
mod msglen;
mod pairs;
mod rules;

use common::Server;

/// A relay with every listener, and these rules.
fn relay(reactors: usize, rules: &str) -> Server {
    let listeners = ["astron", "msglen", "amqp", "mvd", "magi", "admin"].map(|name| format!("--{name} 127.0.0.1:0"));
    Server::start(reactors, &format!("{} {rules}", listeners.join(" ")))
}

fn count(server: &Server, event: &str) -> f64 {
    common::http::metric(server, "ringfan_events_total", &format!("\"{event}\""))
}
