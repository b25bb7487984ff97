//! The MAGI node through real sockets.

#[path = "../common/mod.rs"]
mod common;

mod groups;
mod mesh;
mod node;
mod nodes;
mod wire;
