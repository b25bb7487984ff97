//! The protocols hearing each other, over real sockets.

#[path = "../common/mod.rs"]
mod common;

mod clients;
mod flow;
mod msglen;
mod pairs;
mod rules;

use common::Server;
use common::http::count;

/// A relay with every listener, and these rules.
fn relay(reactors: usize, rules: &str) -> Server {
    let listeners = ["astron", "msglen", "amqp", "mvd", "magi", "admin"].map(|name| format!("--{name} 127.0.0.1:0"));
    Server::start(reactors, &format!("{} {rules}", listeners.join(" ")))
}
