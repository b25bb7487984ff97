//! The MVD hub, over real sockets.

#[path = "../common/mod.rs"]
mod common;

mod client;
mod rules;
mod wire;
