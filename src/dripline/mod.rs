//! Dripline messages.

pub mod chunks;
