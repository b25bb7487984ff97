//! Real outside clients and peers against the real binary. Run through `tests/run`, which installs them.

#[path = "../common/mod.rs"]
mod common;

mod admin;
mod amqp;
mod astron;
mod backbone;
mod bench;
mod magi;
mod msglen;
mod mvd;
