//! The MAGI node through real sockets.

#[path = "../common/mod.rs"]
mod common;
#[path = "../admin/http.rs"]
mod http;

mod groups;
mod mesh;
mod node;
mod nodes;
mod wire;
